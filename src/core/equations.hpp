// The normal equations of one vector in each lane, with its prior. Costs are in nats.
#pragma once

#include "demap.hpp"

namespace l2box::L2BOX_VARIANT {

struct NormalEquations {
    const Qam& qam;
    int antennas, users, size;  // `size` counts the silent user that pads an odd number
    bool has_prior;
    bool is_exact = false;  // whether the stated noise holds, whatever a residual shows
    Matrix gram;            // G = H^H H
    Complex* target;        // b = H^H y
    Pack* prior;            // [users][bits] LLRs
    Pack* log_prior;        // [2 users][side] the log-probability of each level
    Pack energy{};          // ||y||^2
    Pack noise{};

    NormalEquations(Arena& arena, const Qam& orders, const l2box_batch& batch, bool needed = true)
        : qam(orders),
          antennas(batch.antennas),
          users(needed ? batch.users : 0),
          size(even(users)),
          has_prior(batch.prior.data != nullptr),
          gram(arena, size, size),
          target(arena.take<Complex>(size)),
          prior(arena.take<Pack>(users * qam.bits)),
          log_prior(arena.take<Pack>(2 * users * qam.side)) {}

    const Pack* prior_or_null() const { return has_prior ? prior : nullptr; }

    // Fills `log_prior`, from `prior` if there is one.
    void weigh_levels() const {
        for (int a = 0; a < 2 * users; ++a) {
            const Axis& axis = qam.axis[a];
            Pack* own = log_prior + a * qam.side;
            std::fill_n(own, qam.side, splat(has_prior ? 0 : -kLn2 * Real(axis.planes)));
            for (int plane = 0; has_prior && plane < axis.planes; ++plane) {
                const Pack llr = prior[qam.first_bit(a) + 2 * plane], shared = softplus(-abs(llr));
                const Pack of_one = min(llr, 0) - shared, of_zero = min(-llr, 0) - shared;
                for (int l = 0; l < axis.count; ++l) own[l] += label(axis.planes, l, plane) ? of_one : of_zero;
            }
        }
    }

    // Takes the problem in one lane of `other` into all of its own.
    void spread_from(const NormalEquations& other, int lane) {
        spread(other.gram, lane, size, gram);
        spread(axes(other.target), lane, 2 * size, axes(target));
        spread(other.log_prior, lane, 2 * users * qam.side, log_prior);
        energy = splat(other.energy[lane]);
        noise = splat(other.noise[lane]);
        is_exact = other.is_exact;
    }

    // b - G s, with `size` entries
    void gradient(const Complex* symbols, Complex* out) const {
        int u = 0;
        for (; u + 4 <= size; u += 4) {
            const auto t = tile<4, 1, false>(gram[u], gram.stride, symbols, 0, 0, users);
            L2BOX_UNROLL
            for (int r = 0; r < 4; ++r) out[u + r] = target[u + r] - t.sum[r][0];
        }
        if (u < size) {
            const auto t = tile<2, 1, false>(gram[u], gram.stride, symbols, 0, 0, users);
            out[u] = target[u] - t.sum[0][0];
            out[u + 1] = target[u + 1] - t.sum[1][0];
        }
    }

    // ||y - Hs||^2, from s and its gradient
    Pack residual(const Complex* symbols, const Complex* own_gradient) const {
        Pack explained{};
        for (int u = 0; u < users; ++u) explained += dot(symbols[u], target[u] + own_gradient[u]);
        return max(energy - explained, 0);
    }

    // The residual of one candidate over another's: exactly 0 where they are equal.
    Pack rise(const Complex* symbols, const Complex* own_gradient, const Complex* other,
              const Complex* other_gradient) const {
        Pack total{};
        for (int u = 0; u < users; ++u) total += dot(other[u] - symbols[u], own_gradient[u] + other_gradient[u]);
        return total;
    }

    // The noise, raised to what a residual shows. The stated noise often leaves out the error of h.
    Pack noisier(Pack own_residual) const { return is_exact ? noise : max(own_residual / Real(antennas), noise); }

    // -ln P(s) under the prior
    Pack neg_log_prior(const Complex* symbols) const {
        Pack total{};
        for (int a = 0; a < 2 * users; ++a) {
            const Pack* own = log_prior + a * qam.side;
            total -= has_prior ? gather(own, to_ints(qam.axis[a].level(axes(symbols)[a]))) : own[0];
        }
        return total;
    }

    // The log-weight of each level of axis `a`, while the candidate's other axes stay.
    template <int Count>
    L2BOX_INLINE void moves(int a, Pack symbol, Pack own_gradient, Pack precision, Pack (&logits)[Count]) const {
        const Pack curvature = gram[a / 2][a / 2].re * precision, pull = 2 * own_gradient * precision;
        L2BOX_UNROLL
        for (int l = 0; l < Count; ++l) {
            const Pack move = Real(2 * l + 1 - Count) * qam.axis[a].unit - symbol;
            logits[l] = fma(move, fms(curvature, move, pull), log_prior[a * qam.side + l]);
        }
    }
};

}  // namespace l2box::L2BOX_VARIANT
