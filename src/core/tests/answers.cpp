// The answers are right: held to what was sent, to trying every vector of symbols, and to the textbook's MMSE.
#include <algorithm>
#include <cmath>

#include "references.hpp"

namespace {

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
    const int sizes[][3] = {{1, 1, 2}, {4, 1, 8}, {3, 2, 4}, {5, 3, 10}, {4, 4, 6}, {4, 7, 4}, {23, 18, 6}};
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

TEST(one_or_two_users_get_their_exact_llrs) {
    const int cases[][3] = {{1, 1, 1}, {1, 4, 4}, {1, 10, 10}, {2, 1, 1}, {2, 2, 2},  // the users, and their bits
                            {2, 4, 1}, {2, 4, 2}, {2, 4, 4},   {2, 2, 6}, {2, 6, 6}};
    for (const auto& [users, first, second] : cases) {
        for (const bool has_prior : {false, true}) {
            const int bits = std::max(first, second);
            Link link(bits > 4 ? 2 : 5, 3, 3, users, 4.0 / (1 << bits), {first, second});
            link.add_noise_of(link.n0 / 10);  // or else the detector may raise the stated noise to what it sees
            if (has_prior) link.draw_prior();
            const Exact exact = by_brute_force(link);
            for (const int type : kTypes) {
                about("%d users, %d and %d bits, prior %d, type %d", users, first, second, has_prior, type);
                Call call(link, type);
                call.run({"general", load(few_users_file(bits))});
                CHECK(distance(clipped(call.llr), clipped(exact.llr)) < tolerance(type));
                CHECK(symbol_errors(call.symbols, decisions(link, exact.symbols, exact.llr)) == 0);
            }
        }
    }
}

TEST(each_users_variance_is_the_textbooks_with_every_model) {
    for (const int users : {1, 2, 3, 4, 7}) {
        Link link(17, 1, 5, users, 0.3);
        for (int b = 0; b < link.antennas; ++b) link.h[b * users] = 0;
        link.add_noise_of(10 * link.n0);  // the stated noise counts, even where y refutes it
        std::vector<double> right = textbook_variances(link);
        right[0] = 1e9;  // the silent user gets the limit
        for (const Detector& detector : all_detectors()) {
            for (const int type : kTypes) {
                about("%s, %d users, type %d", detector.name, users, type);
                std::vector<double> found(right.size(), NAN);
                Call call(link, type);
                call.batch.llr.data = call.batch.symbols.data = call.batch.work.data = nullptr;
                call.batch.variance = {found.data(), L2BOX_FLOAT64, {users, 0, 1}, 0, right[0]};
                CHECK(call.run(detector).all_detected() && distance(found, right) < tolerance(type));
            }
        }
    }
}

TEST(the_searches_find_the_likeliest_vector) {
    const Link link(50, 3, 3, 3, 0.2, {4, 2, 4});
    const Exact exact = by_brute_force(link);
    // MMSE's errors count only in the vectors that `general` does not decide bit by bit.
    const std::vector<Complex> mmse = Call(link, L2BOX_FLOAT32).run({"mmse", load(mmse_file(4))}).symbols;
    const int linear = symbol_errors(decisions(link, mmse, exact.llr), decisions(link, exact.symbols, exact.llr));
    CHECK(linear >= 20);  // the link is hard enough to tell
    for (const int type : kTypes) {
        about("type %d", type);
        CHECK(symbol_errors(Call(link, type).run({"search", load(search_file(4, 1024))}).symbols, exact.symbols) == 0);
        Call call(link, type);
        call.run({"general", load(general_file())});
        CHECK(symbol_errors(call.symbols, decisions(link, exact.symbols, call.llr)) <= linear / 10);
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
    const int sizes[][2] = {{2, 2}, {2, 3}, {4, 4}, {2, 5}, {6, 6}, {9, 17}};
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
