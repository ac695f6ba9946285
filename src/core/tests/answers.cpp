// The answers are right: held to what was sent, to trying every vector of symbols, and to the textbook's MMSE.
#include <algorithm>
#include <cmath>
#include <utility>

#include "support.hpp"

namespace {

constexpr int kTypes[] = {L2BOX_FLOAT32, L2BOX_FLOAT64};
constexpr double kCertain = 30;  // LLRs are compared up to here

double tolerance(int type) { return type == L2BOX_FLOAT32 ? 2e-3 : 1e-6; }

std::vector<double> clipped(std::vector<double> llrs) {
    for (double& llr : llrs) llr = std::clamp(llr, -kCertain, kCertain);
    return llrs;
}

int symbol_errors(const std::vector<Complex>& found, const std::vector<Complex>& right) {
    int errors = 0;
    for (size_t i = 0; i < right.size(); ++i) errors += !(std::abs(found[i] - right[i]) < 1e-6);
    return errors;
}

// The LLRs that have the wrong sign, or are not 0 past a user's bits.
int bit_errors(const Link& link, const std::vector<double>& llrs) {
    int errors = 0;
    for (int i = 0; i < link.count() * link.users * link.bits; ++i) {
        const int symbol = i / link.bits, bit = i % link.bits;
        const bool is_one = (link.labels[symbol] >> bit & 1) != 0, is_used = bit < link.orders[symbol % link.users];
        errors += !(is_used ? (is_one ? llrs[i] > 0 : llrs[i] < 0) : llrs[i] == 0);
    }
    return errors;
}

struct Exact {
    std::vector<Complex> symbols;  // the likeliest
    std::vector<double> llr;       // extrinsic
};

Exact by_brute_force(const Link& link) {
    int all_bits = 0;
    for (const int own : link.orders) all_bits += own;
    const int places = link.users * link.bits;
    Exact exact{link.sent, std::vector<double>(link.count() * places)};
    std::vector<Complex> symbols(link.users);
    std::vector<int> bits(places);
    for (int i = 0; i < link.count(); ++i) {
        const Complex *y = &link.y[i * link.antennas], *h = &link.h[i / link.vectors * link.antennas * link.users];
        std::vector<double> prior(places), sums(2 * places);
        if (!link.prior.empty()) std::copy_n(&link.prior[i * places], places, prior.begin());
        double most = -INFINITY;
        for (unsigned all = 0; all < 1U << all_bits; ++all) {
            double log_weight = 0;
            unsigned rest = all;
            for (int u = 0; u < link.users; rest >>= link.orders[u++]) {
                symbols[u] = point(link.orders[u], rest);
                for (int bit = 0; bit < link.orders[u]; ++bit) bits[u * link.bits + bit] = (rest >> bit & 1) != 0;
            }
            for (int place = 0; place < places; ++place) log_weight += bits[place] * prior[place];
            for (int b = 0; b < link.antennas; ++b) {
                Complex misfit = y[b];
                for (int u = 0; u < link.users; ++u) misfit -= h[b * link.users + u] * symbols[u];
                log_weight -= std::norm(misfit) / link.n0;
            }
            if (log_weight > most) std::copy_n(symbols.begin(), link.users, &exact.symbols[i * link.users]);
            most = std::max(most, log_weight);
            for (int place = 0; place < places; ++place) sums[2 * place + bits[place]] += std::exp(log_weight);
        }
        for (int place = 0; place < places; ++place) {
            if (place % link.bits >= link.orders[place / link.bits]) continue;
            exact.llr[i * places + place] = std::log(sums[2 * place + 1] / sums[2 * place]) - prior[place];
        }
    }
    return exact;
}

// (H^H H + n0 I)^-1, by Gauss and Jordan.
std::vector<Complex> regularised_inverse(const Link& link, const Complex* h) {
    const int n = link.users;
    std::vector<Complex> a(n * n);
    for (int i = 0; i < n * n; ++i) {
        a[i] = i / n == i % n ? link.n0 : 0;
        for (int b = 0; b < link.antennas; ++b) a[i] += std::conj(h[b * n + i / n]) * h[b * n + i % n];
    }
    for (int pivot = 0; pivot < n; ++pivot) {
        const Complex divisor = std::exchange(a[pivot * n + pivot], 1);
        for (int j = 0; j < n; ++j) a[pivot * n + j] /= divisor;
        for (int i = 0; i < n; ++i) {
            const Complex multiple = i == pivot ? 0 : std::exchange(a[i * n + pivot], 0);
            for (int j = 0; j < n; ++j) a[i * n + j] -= multiple * a[pivot * n + j];
        }
    }
    return a;
}

// Each user's unbiased estimate is demapped as if the rest were Gaussian noise.
std::vector<double> textbook_mmse(const Link& link) {
    std::vector<double> llrs(link.count() * link.users * link.bits);
    for (int i = 0; i < link.count(); ++i) {
        const Complex *y = &link.y[i * link.antennas], *h = &link.h[i / link.vectors * link.antennas * link.users];
        const std::vector<Complex> inverse = regularised_inverse(link, h);
        for (int u = 0; u < link.users; ++u) {
            Complex estimate = 0;
            for (int k = 0; k < link.antennas * link.users; ++k) {
                estimate += inverse[u * link.users + k % link.users] * std::conj(h[k]) * y[k / link.users];
            }
            const double gain = 1 - link.n0 * inverse[u * link.users + u].real();
            double sums[10][2] = {};
            for (unsigned label = 0; label < 1U << link.orders[u]; ++label) {
                const double weight =
                    std::exp(-std::norm(estimate / gain - point(link.orders[u], label)) / (1 / gain - 1));
                for (int bit = 0; bit < link.orders[u]; ++bit) sums[bit][label >> bit & 1] += weight;
            }
            for (int bit = 0; bit < link.orders[u]; ++bit) {
                llrs[(i * link.users + u) * link.bits + bit] = std::log(sums[bit][1] / sums[bit][0]);
            }
        }
    }
    return llrs;
}

}  // namespace

TEST(vectors_without_noise_are_recovered) {
    const int sizes[][2] = {{1, 1}, {3, 2}, {7, 3}, {19, 7}, {33, 16}, {41, 17}};
    for (const auto& [antennas, users] : sizes) {
        for (const Detector& detector : all_detectors()) {
            // The first is so little that single precision hands the work to double.
            for (const double n0 : {0.0, 0.01}) {
                about("%s, %dx%d, n0 %g", detector.name, antennas, users, n0);
                Link link(2, 3, antennas, users, n0, {4, 2, 4, 1});
                link.add_noise_of(0);
                Call call(link, L2BOX_FLOAT32);
                CHECK(call.run(detector).all_detected());
                CHECK(symbol_errors(call.symbols, link.sent) == 0);
                CHECK(bit_errors(link, call.llr) == 0);
            }
        }
    }
}

TEST(every_order_has_the_labels_of_the_standard) {
    for (const int bits : {1, 2, 4, 6, 8, 10}) {
        const Link link(3, 11, 9, 3, 1e-9, {bits, 1, std::min(bits, 6)});
        for (const Detector& detector :
             {Detector{"mmse", load(mmse_file(bits))}, {"search", load(search_file(bits, 8))}}) {
            about("%s, %d bits", detector.name, bits);
            Call call(link, L2BOX_FLOAT64);
            CHECK(symbol_errors(call.run(detector).symbols, link.sent) == 0);
            CHECK(bit_errors(link, call.llr) == 0);
        }
    }
}

TEST(mmse_is_the_textbooks) {
    const int sizes[][3] = {{1, 1, 2}, {5, 3, 10}, {4, 7, 4}, {23, 18, 6}};
    for (const auto& [antennas, users, bits] : sizes) {
        const Link link(3, 2, antennas, users, 0.3, {bits, 1, 2});
        const std::vector<double> right = clipped(textbook_mmse(link));
        for (const int type : kTypes) {
            about("%dx%d, type %d", antennas, users, type);
            CHECK(distance(clipped(Call(link, type).run({"mmse", load(mmse_file(bits))}).llr), right) <
                  tolerance(type));
        }
    }
}

TEST(two_users_get_their_exact_llrs) {
    for (const int second : {1, 2, 4}) {
        for (const bool has_prior : {false, true}) {
            Link link(5, 3, 3, 2, 0.5, {4, second});
            link.add_noise_of(0.05);  // or else the detector may raise the stated noise to what it sees
            if (has_prior) link.draw_prior();
            const Exact exact = by_brute_force(link);
            for (const int type : kTypes) {
                about("%d bits, prior %d, type %d", second, has_prior, type);
                Call call(link, type);
                CHECK(distance(clipped(call.run({"general", load(general_file())}).llr), clipped(exact.llr)) <
                      tolerance(type));
                CHECK(symbol_errors(call.symbols, exact.symbols) == 0);
            }
        }
    }
}

TEST(the_searches_find_the_likeliest_vector) {
    const Link link(20, 3, 3, 3, 0.2, {4, 2, 4});
    const Exact exact = by_brute_force(link);
    const int linear =
        symbol_errors(Call(link, L2BOX_FLOAT32).run({"mmse", load(mmse_file(4))}).symbols, exact.symbols);
    CHECK(linear >= 20);  // the link is hard enough to tell
    for (const int type : kTypes) {
        about("type %d", type);
        CHECK(symbol_errors(Call(link, type).run({"search", load(search_file(4, 1024))}).symbols, exact.symbols) == 0);
        Call call(link, type);
        CHECK(symbol_errors(call.run({"general", load(general_file())}).symbols, exact.symbols) <= linear / 10);
    }
}

TEST(many_users_get_far_fewer_errors_than_with_mmse) {
    const Link link(6, 2, 20, 20, 0.15);
    const int linear = symbol_errors(Call(link, L2BOX_FLOAT32).run({"mmse", load(mmse_file(4))}).symbols, link.sent);
    const int own = symbol_errors(Call(link, L2BOX_FLOAT32).run({"general", load(general_file())}).symbols, link.sent);
    about("%d errors against %d", own, linear);
    CHECK(linear >= 20 && own <= linear / 4);
}

// The noise is coloured by C = diag(d) (I + v v^H), for which the covariance and the whitener can be written down.
TEST(coloured_noise_gives_what_the_whitened_problem_does) {
    constexpr int kAntennas = 5, kUsers = 3, kGroup = 2, kChannels = 5;
    const Link white(kChannels, 2, kAntennas, kUsers, 1);
    for (const int kind : {L2BOX_VARIANCES, L2BOX_COVARIANCE, L2BOX_WHITENER}) {
        Link coloured = white;
        std::vector<Complex> matrices;
        std::vector<double> variances;
        for (int first = 0; first < kChannels; first += kGroup) {
            Complex v[kAntennas];
            double d[kAntennas], length = 0;
            for (int b = 0; b < kAntennas; ++b) {
                length += std::norm(v[b] = kind == L2BOX_VARIANCES ? 0 : gaussian());
                d[b] = 0.5 + std::abs(gaussian());
                variances.push_back(d[b] * d[b]);
            }
            for (int k = 0; k < kAntennas * kAntennas; ++k) {
                const int i = k / kAntennas, j = k % kAntennas;
                const Complex outer = v[i] * std::conj(v[j]), identity = i == j;
                matrices.push_back(kind == L2BOX_WHITENER ? (identity - outer / (1 + length)) / d[j]
                                                          : d[i] * d[j] * (identity + (2 + length) * outer));
            }
            const auto colour = [&](Complex* column, ptrdiff_t stride) {
                Complex along = 0;
                for (int b = 0; b < kAntennas; ++b) along += std::conj(v[b]) * column[b * stride];
                for (int b = 0; b < kAntennas; ++b) column[b * stride] = d[b] * (column[b * stride] + v[b] * along);
            };
            for (int c = first; c < std::min(first + kGroup, kChannels); ++c) {
                for (int u = 0; u < kUsers; ++u) colour(&coloured.h[c * kAntennas * kUsers + u], kUsers);
                for (int m = 0; m < white.vectors; ++m) colour(&coloured.y[(c * white.vectors + m) * kAntennas], 1);
            }
        }
        for (const Detector& detector : all_detectors()) {
            for (const int type : kTypes) {
                about("%s, noise kind %d, type %d", detector.name, kind, type);
                Call call(coloured, type);
                call.batch.noise_kind = kind;
                call.batch.channels_per_group = kGroup;
                call.batch.noise = {matrices.data(), L2BOX_FLOAT64, {kAntennas * kAntennas, kAntennas, 1}, 0};
                if (kind == L2BOX_VARIANCES) call.batch.noise = {variances.data(), L2BOX_FLOAT64, {kAntennas, 1}, 0};
                CHECK(distance(call.run(detector).llr, Call(white, type).run(detector).llr) < tolerance(type));
            }
        }
    }
}

TEST(singular_zero_and_overloaded_channels_give_finite_llrs) {
    const int sizes[][2] = {{2, 2}, {2, 5}, {6, 6}, {9, 17}};
    for (const auto& [antennas, users] : sizes) {
        Link link(3, 1, antennas, users, 0.05);
        const int entries = antennas * users;
        std::fill_n(link.h.begin(), entries, 0);
        for (int row = entries; row < 2 * entries; row += users) link.h[row + 1] = link.h[row];
        link.add_noise_of(link.n0);
        for (const Detector& detector : all_detectors()) {
            about("%s, %dx%d", detector.name, antennas, users);
            Call call(link, L2BOX_FLOAT32);
            CHECK(call.run(detector).all_detected());
            CHECK(distance(call.llr, call.llr) == 0);
        }
    }
}
