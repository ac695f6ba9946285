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
        for (int own = 0; own <= planes; ++own) {
            if (!(present_ >> own & 1)) continue;
            with_planes(own, [&](auto constant) { for_axes_of(constant, use); });
        }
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
    for (int l = 0; l < Count; ++l) total += logits[l] = exp(logits[l] - top);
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

// The LLR of one bit, with each side scaled by its own largest weight.
template <int Planes>
L2BOX_INLINE Pack bit_llr(const Pack* logits, int plane) {
    Pack weights[1 << Planes], best[2], sum[2];
    by_bit<Planes>(
        logits, plane, splat(-kLargest), [](Pack a, Pack b) { return max(a, b); }, best);
    L2BOX_UNROLL
    for (int l = 0; l < 1 << Planes; ++l) weights[l] = exp(logits[l] - best[label(Planes, l, plane)]);
    by_bit<Planes>(
        weights, plane, Pack{}, [](Pack a, Pack b) { return a + b; }, sum);
    return clip(best[1] - best[0] + log(sum[1] / sum[0]), kMaxLlr);
}

// The LLRs of an axis's bits, from the log-weights of its levels. They go to every other place of `llr`.
template <int Planes>
L2BOX_INLINE void marginalise(const Pack* logits, Pack* llr) {
    Pack weights[1 << Planes], top;
    std::copy_n(logits, 1 << Planes, weights);
    if (Planes > 1) exponentiate(weights, top);
    L2BOX_UNROLL
    for (int plane = 0; plane < Planes; ++plane) {
        Pack best[2], sum[2];
        by_bit<Planes>(
            logits, plane, splat(-kLargest), [](Pack a, Pack b) { return max(a, b); }, best);
        by_bit<Planes>(
            weights, plane, Pack{}, [](Pack a, Pack b) { return a + b; }, sum);
        // Where a sum would underflow, it is taken from its largest term.
        const Pack rough = best[1] - best[0];
        const Mask is_one = rough > kExpRange - 20, is_zero = rough < 20 - kExpRange;
        const Pack ratio = (is_zero ? splat(1) : sum[1]) / (is_one ? splat(1) : sum[0]);
        llr[2 * plane] = clip(Planes > 1 ? log(ratio) + only(is_one | is_zero, rough) : rough, kMaxLlr);
        if (plane == 0 || !any(is_one | is_zero)) continue;
        // Any bit but the sign has unlikely levels on both sides, and seldom they nearly tie.
        constexpr Real kNegligible = kIsSingle ? 12 : 36;
        Mask close[2] = {};
        L2BOX_UNROLL
        for (int l = 0; l < 1 << Planes; ++l)
            close[label(Planes, l, plane)] -= logits[l] > best[label(Planes, l, plane)] - kNegligible;
        const Mask ties = (is_one & (close[0] > 1)) | (is_zero & (close[1] > 1));
        if (any(ties)) llr[2 * plane] = ties ? bit_llr<Planes>(logits, plane) : llr[2 * plane];
    }
}

// Extrinsic LLRs [users][bits] of symbols seen in noise of variance 1 / precision. The prior may be null.
inline void demap(const Qam& qam, const Complex* equalised, const Pack* precision, const Pack* prior, Pack* llr) {
    qam.for_axes([&](auto planes, int a) {
        constexpr int kPlanes = planes, kCount = 1 << kPlanes;
        Pack logits[kCount], informed[kCount];
        log_likelihood(qam.axis[a], axes(equalised)[a], precision[a / 2], logits);
        if (prior == nullptr || kPlanes < 2) return marginalise<kPlanes>(logits, llr + qam.first_bit(a));
        for (int plane = 0; plane < kPlanes; ++plane) {  // each bit is given the prior of the others
            std::copy_n(logits, kCount, informed);
            for (int other = 0; other < kPlanes; ++other) {
                if (other == plane) continue;
                const Pack own = prior[qam.first_bit(a) + 2 * other], of_one = min(own, 0), of_zero = min(-own, 0);
                for (int l = 0; l < kCount; ++l) informed[l] += label(kPlanes, l, other) ? of_one : of_zero;
            }
            llr[qam.first_bit(a) + 2 * plane] = bit_llr<kPlanes>(informed, plane);
        }
    });
}

}  // namespace l2box::L2BOX_VARIANT
