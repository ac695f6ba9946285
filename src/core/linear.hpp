// The unbiased linear estimate of each user, with a Gaussian in place of every other. See linear/estimate.py.
#pragma once

#include "cholesky.hpp"
#include "equations.hpp"

namespace l2box::L2BOX_VARIANT {

// Finds the mean of an axis's levels under these log-weights, and adds their variance to its user's.
template <int Count>
L2BOX_INLINE void moments(const Axis& axis, Pack (&logits)[Count], Pack& mean, Pack& variance) {
    Pack top = logits[0], total{}, first{}, second{};
    L2BOX_UNROLL
    for (int l = 1; l < Count; ++l) top = max(top, logits[l]);
    L2BOX_UNROLL
    for (int l = 0; l < Count; ++l) total += logits[l] = exp(logits[l] - top);  // large LLRs need all its digits
    const Pack share = 1 / total;
    L2BOX_UNROLL
    for (int l = 0; l < Count; ++l) first = fma(logits[l], splat(Real(2 * l + 1 - Count)), first);
    first *= share;
    L2BOX_UNROLL
    for (int l = 0; l < Count; ++l) {
        const Pack away = Real(2 * l + 1 - Count) - first;
        second = fma(logits[l] * away, away, second);
    }
    mean = first * axis.unit;
    variance += second * (share * (axis.unit * axis.unit));
}

// Gaussians with the prior's moments.
inline void prior_moments(const NormalEquations& normal, bool for_search, Complex* mean, Pack* variance) {
    std::fill_n(variance, normal.users, Pack{});
    normal.qam.for_axes([&](auto planes, int a) {
        Pack logits[1 << planes];
        std::copy_n(normal.log_prior + a * normal.qam.side, 1 << planes, logits);
        moments(normal.qam.axis[a], logits, axes(mean)[a], variance[a / 2]);
    });
    for (int u = 0; u < normal.users; ++u) {
        const Real unit = normal.qam.axis[2 * u].unit;
        variance[u] = max(variance[u], for_search ? kLeastSpread * unit * unit : kLeastVariance);
    }
}

struct Linear {
    int users, size;
    Complex* mean;  // of the Gaussians
    Pack *variance, *ridge;
    bool is_centred = false;  // whether all the means are 0
    Cholesky factor;
    Pack *unbias, *precision;  // 1 / gain, and the precision of the equalised symbols
    Complex* shift;            // L^-1 (b - G m) after `fit`, and C (b - G m) after `unbiased_estimate`
    Complex* equalised;
    Pack residual{};  // the least ||y - Hs||^2 + n0 sum |s - m|^2 / v

    Linear(Arena& arena, int user_count)
        : users(user_count),
          size(even(users)),
          mean(arena.take<Complex>(size)),
          variance(arena.take<Pack>(size)),
          ridge(arena.take<Pack>(size)),
          factor(arena, size),
          unbias(arena.take<Pack>(size)),
          precision(arena.take<Pack>(size)),
          shift(arena.take<Complex>(size)),
          equalised(arena.take<Complex>(size)) {}

    void follow_prior(const NormalEquations& normal, bool for_search) {
        is_centred = !normal.has_prior;
        if (!is_centred) return prior_moments(normal, for_search, mean, variance);
        std::fill_n(mean, users, Complex{});
        std::fill_n(variance, users, splat(1));
    }

    // These two depend on the channel, the noise and the variances alone, so vectors can share them.
    void factorise(const Matrix& gram, Pack noise) const {
        for (int u = 0; u < size; ++u) ridge[u] = u < users ? noise / variance[u] : noise;
        factor.factorise(gram, ridge);
    }

    void invert(Pack noise) const {
        factor.invert();
        for (int u = 0; u < users; ++u) {
            const Pack own = factor.scale[u] * factor.scale[u];
            const Pack others = energy_of(factor.inverse[u] + u + 1, size - u - 1);
            const Pack gain = max(factor.excess[u] * own - ridge[u] * others, 0);  // 1 - ridge C_uu would cancel
            unbias[u] = only(gain > 1e-28_r, 1 / gain);
            precision[u] = gain / (noise * (own + others));
        }
    }

    void fit(const NormalEquations& normal) {
        if (is_centred) {
            std::copy_n(normal.target, size, shift);
            residual = normal.energy;
        } else {
            normal.gradient(mean, shift);
            residual = normal.residual(mean, shift);
        }
        factor.solve_lower(shift);
        residual = max(residual - energy_of(shift, users), 0);
    }

    // After `invert` and `fit`.
    void unbiased_estimate() const {
        factor.solve_upper(shift);
        for (int u = 0; u < users; ++u) equalised[u] = mean[u] + shift[u] * unbias[u];
    }

    // The whole estimate with these Gaussians, at this noise.
    void estimate(const NormalEquations& normal, Pack noise) {
        factorise(normal.gram, noise);
        invert(noise);
        fit(normal);
        unbiased_estimate();
    }

    // The same with another estimate's Gaussians.
    void repeat(const Linear& other, const NormalEquations& normal, Pack noise) {
        std::copy_n(other.mean, users, mean);
        std::copy_n(other.variance, users, variance);
        estimate(normal, noise);
    }

    // ln det(I + G diag(v) / n0)
    Pack capacity() const {
        Pack total{};
        for (int u = 0; u < users; ++u) total += log(1 + factor.excess[u] / ridge[u]);
        return total;
    }

    // sum |s - m|^2 / v
    Pack distance(const Complex* symbols) const {
        Pack total{};
        for (int u = 0; u < users; ++u) total += norm(symbols[u] - mean[u]) / variance[u];
        return total;
    }
};

}  // namespace l2box::L2BOX_VARIANT
