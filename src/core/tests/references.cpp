#include "references.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

namespace {

const Complex* channel_of(const Link& link, int vector) {
    return &link.h[vector / link.vectors * link.antennas * link.users];
}

// (H^H H + n0 I)^-1, by Gauss and Jordan. It also finds the channel's capacity in bits.
std::vector<Complex> regularised_inverse(const Link& link, const Complex* h, double* capacity = nullptr) {
    const int n = link.users;
    std::vector<Complex> a(n * n);
    for (int i = 0; i < n * n; ++i) {
        a[i] = i / n == i % n ? link.n0 : 0;
        for (int b = 0; b < link.antennas; ++b) a[i] += std::conj(h[b * n + i / n]) * h[b * n + i % n];
    }
    for (int pivot = 0; pivot < n; ++pivot) {
        const Complex divisor = std::exchange(a[pivot * n + pivot], 1);
        if (capacity != nullptr) *capacity += std::log2(divisor.real() / link.n0);
        for (int j = 0; j < n; ++j) a[pivot * n + j] /= divisor;
        for (int i = 0; i < n; ++i) {
            const Complex multiple = i == pivot ? 0 : std::exchange(a[i * n + pivot], 0);
            for (int j = 0; j < n; ++j) a[i * n + j] -= multiple * a[pivot * n + j];
        }
    }
    return a;
}

}  // namespace

std::vector<double> clipped(std::vector<double> llrs) {
    constexpr double kCertain = 30;
    for (double& llr : llrs) llr = std::clamp(llr, -kCertain, kCertain);
    return llrs;
}

Exact by_brute_force(const Link& link) {
    int all_bits = 0;
    for (const int own : link.orders) all_bits += own;
    const int places = link.users * link.bits;
    Exact exact{link.sent, std::vector<double>(link.count() * places)};
    std::vector<Complex> symbols(link.users);
    std::vector<int> bits(places);
    for (int i = 0; i < link.count(); ++i) {
        const Complex *y = &link.y[i * link.antennas], *h = channel_of(link, i);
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

std::vector<double> textbook_mmse(const Link& link) {
    std::vector<double> llrs(link.count() * link.users * link.bits);
    for (int i = 0; i < link.count(); ++i) {
        const Complex *y = &link.y[i * link.antennas], *h = channel_of(link, i);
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

std::vector<double> textbook_variances(const Link& link) {
    std::vector<double> variances;
    for (int i = 0; i < link.count(); ++i) {
        const std::vector<Complex> inverse = regularised_inverse(link, channel_of(link, i));
        for (int u = 0; u < link.users; ++u)
            variances.push_back(1 / (1 - link.n0 * inverse[u * link.users + u].real()) - 1);
    }
    return variances;
}

bool carries_its_bits(const Link& link, int vector) {
    double capacity = 0;
    regularised_inverse(link, channel_of(link, vector), &capacity);
    return capacity > std::accumulate(link.orders.begin(), link.orders.end(), 0);
}

std::vector<Complex> decisions(const Link& link, std::vector<Complex> likeliest, const std::vector<double>& llrs) {
    for (int symbol = 0; symbol < link.count() * link.users; ++symbol) {
        if (carries_its_bits(link, symbol / link.users)) continue;
        unsigned label = 0;
        for (int bit = 0, place = symbol * link.bits; bit < link.bits; ++bit, ++place)
            label |= unsigned{llrs[place] + (link.prior.empty() ? 0 : link.prior[place]) > 0} << bit;
        likeliest[symbol] = point(link.orders[symbol % link.users], label);
    }
    return likeliest;
}
