// Each user's constellation as two real axes, with the Gray labels of 3GPP TS 38.211.
#pragma once

#include <cmath>

#include "functions.hpp"
#include "matrices.hpp"
#include "model.hpp"

namespace l2box::L2BOX_VARIANT {

// 2^planes levels, in ascending order. The imaginary axis of BPSK has no plane, and its one level is 0.
struct Axis {
    int planes, count;
    Real scale;  // takes the levels to the odd integers
    Real unit;   // 1 / scale, which is half the distance between two levels

    Real point(int level) const { return Real(2 * level + 1 - count) * unit; }
    Pack point(Pack level) const { return (2 * level + Real(1 - count)) * unit; }
    Pack level(Pack x) const { return truncate(min(max(x * (scale / 2) + Real(count) / 2, 0), Real(count - 1))); }
    Pack slice(Pack x) const { return point(level(x)); }
};

// The bit that a level has in a plane. Plane 0 is the sign.
constexpr bool label(int planes, int level, int plane) {
    const int half = 1 << planes >> 1, ring = level < half ? half - 1 - level : level - half;
    const int gray = (ring ^ ring >> 1 ^ (half - 1) >> 1) + (level < half ? half : 0);
    return (gray >> (planes - 1 - plane) & 1) != 0;
}

// Calls `use` with the number of planes as a constant, so that loops over the levels unroll into registers.
template <int Least = 0, class Use>
L2BOX_INLINE void with_planes(int planes, Use use) {
    if constexpr (Least < kMaxPlanes) {
        if (planes > Least) return with_planes<Least + 1>(planes, use);
    }
    use(std::integral_constant<int, Least>());
}

struct Qam {
    int users, bits, planes, side;  // the last three are the highest order's
    Axis* axis;                     // [2 users], the real and the imaginary by turns
    bool is_mixed = false;          // whether the users' orders differ

    Qam(Arena& arena, const l2box_model& model, int user_count)
        : users(user_count),
          bits(model.bits),
          planes(model.planes),
          side(1 << planes),
          axis(arena.take<Axis>(2 * users)) {}

    void set_orders(const uint8_t* bits_per_symbol) {
        for (int a = 0; a < 2 * users; ++a) {
            const int own = bits_per_symbol == nullptr ? bits : bits_per_symbol[a / 2],
                      own_planes = (own + 1 - a % 2) / 2;
            is_mixed = is_mixed || own != bits;
            present_ |= 1U << own_planes;
            const double energy = own == 1 ? 1 : 2 * ((1 << own) - 1) / 3.0;
            axis[a] = {own_planes, 1 << own_planes, static_cast<Real>(std::sqrt(energy)),
                       static_cast<Real>(1 / std::sqrt(energy))};
        }
    }

    // Where the LLR of an axis's first plane lies among [users][bits]. Each further plane's lies two places on.
    int first_bit(int a) const { return a / 2 * bits + a % 2; }

    // Calls `use(planes, a)` for each axis, with its planes as a constant. Each order has a tight loop of its own.
    template <class Use>
    L2BOX_INLINE void for_axes(Use use) const {
        for (unsigned left = present_; left != 0; left &= left - 1)
            with_planes(__builtin_ctz(left), [&](auto constant) { for_axes_of(constant, use); });
    }

    void slice(const Complex* estimate, Complex* symbols) const {
        for (int a = 0; a < 2 * users; ++a) axes(symbols)[a] = axis[a].slice(axes(estimate)[a]);
    }

    // For the caller: each point is rounded just as Python does it, in the precision of the output.
    void slice_exactly(const Complex* estimate, bool is_double, Complex* symbols) const {
        for (int a = 0; a < 2 * users; ++a) {
            const Real scale = is_double ? axis[a].scale : static_cast<float>(axis[a].scale);
            axes(symbols)[a] = (2 * axis[a].level(axes(estimate)[a]) + Real(1 - axis[a].count)) / scale;
        }
    }

    // Whether two vectors of constellation points differ.
    Mask differ(const Complex* first, const Complex* second) const {
        Mask found{};
        for (int a = 0; a < 2 * users; ++a) found |= abs(axes(first)[a] - axes(second)[a]) > axis[a].unit;
        return found;
    }

  private:
    unsigned present_ = 0;  // a bit for each number of planes that some axis has

    template <class Planes, class Use>
    [[gnu::noinline, gnu::flatten]] void for_axes_of(Planes constant, Use use) const {
        const int count = 2 * users;
        for (int a = 0; a < count; ++a) {
            if (axis[a].planes == constant) use(constant, a);
        }
    }
};

// Replaces log-weights by weights whose largest is 1, and returns their sum. `top` gets the largest log-weight.
template <int Count>
L2BOX_INLINE Pack exponentiate(Pack (&logits)[Count], Pack& top) {
    top = logits[0];
    L2BOX_UNROLL
    for (int l = 1; l < Count; ++l) top = max(logits[l], top);
    Pack total{};
    L2BOX_UNROLL
    for (int l = 0; l < Count; ++l) total += logits[l] = exp2((logits[l] - top) * kLog2E);
    return total;
}

// The log-weights of an axis's levels when it is seen in complex noise of variance 1 / precision.
template <int Count>
L2BOX_INLINE void log_likelihood(const Axis& axis, Pack equalised, Pack precision, Pack (&logits)[Count]) {
    const Pack on_grid = equalised * axis.scale, curvature = -axis.unit * axis.unit * precision;
    L2BOX_UNROLL
    for (int l = 0; l < Count; ++l) {
        const Pack away = Real(2 * l + 1 - Count) - on_grid;
        logits[l] = curvature * away * away;
    }
}

// Combines `values` over the levels whose bit in a plane is 0, and over those where it is 1.
template <int Planes, class Combine>
L2BOX_INLINE void by_bit(const Pack* values, int plane, Pack start, Combine combine, Pack (&result)[2]) {
    result[0] = result[1] = start;
    L2BOX_UNROLL
    for (int l = 0; l < 1 << Planes; ++l)
        result[label(Planes, l, plane)] = combine(values[l], result[label(Planes, l, plane)]);
}

}  // namespace l2box::L2BOX_VARIANT
