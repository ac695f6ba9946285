// Exact LLRs of symbols that are seen in Gaussian noise.
#pragma once

#include "qam.hpp"

namespace l2box::L2BOX_VARIANT {

constexpr Real kListLimit = 69.0775528_r;  // the LLR that kLeastBelief stands for

// From the weights of a bit's two values. It ends at kListLimit.
L2BOX_INLINE Pack limited_llr(Pack one, Pack zero) {
    const Pack floor = fma(one + zero, splat(kLeastBelief), splat(kTiny));
    return log_ratio(one + floor, zero + floor);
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

// A bit whose other value is so unlikely that its weight has underflowed. Only the nearest level of that value on each
// side counts then. `level` is the likeliest, `offset` the distance from it, and `own` the weight of its value.
template <int Planes>
L2BOX_INLINE Pack certain_llr(int plane, Pack level, Pack offset, Pack curvature, Pack own) {
    constexpr Real kSide = 1 << Planes;
    const Real run = kSide / Real(1 << plane);  // of levels with one value
    const Pack up = (floor(level * (1 / run) + 0.5_r) + 0.5_r) * run - level, down = run + 1 - up;
    const Pack above = level + up < kSide ? curvature * up * (up - 2 * offset) : splat(kLargest);
    const Pack below = level >= down ? curvature * down * (down + 2 * offset) : splat(kLargest);
    return fma(min(above, below), splat(kLn2), log_ratio(own, 1 + exp2(minus_abs(above - below))));
}

// The LLRs of one axis without a prior, to every other place of `llr`. Unless `is_unlimited`, they end at kListLimit.
// The axis is folded at 0, and measured in steps between levels. A level's mirror image costs no exponential.
template <int Planes>
L2BOX_INLINE void demap_axis(const Axis& axis, Pack equalised, Pack precision, bool is_unlimited, Pack* llr) {
    if constexpr (Planes == 1) {
        const Pack own = clip(equalised * precision * (-4 * axis.unit), kMaxLlr), size = abs(own);
        constexpr Real kNegligible = kIsSingle ? 20 : 36;  // so far from kListLimit, the limit changes no digit
        const Mask is_limited = is_unlimited ? Mask{} : size > kListLimit - kNegligible;
        llr[0] = any(is_limited) ? (is_limited ? with_sign(limited_llr(splat(1), exp(-size)), own) : own) : own;
    } else if constexpr (Planes > 1) {
        constexpr int kHalf = 1 << (Planes - 1);
        constexpr Real kFloor = kIsSingle ? kLeastBelief : kTiny;
        const Pack size = abs(equalised) * (axis.scale / 2),
                   curvature = precision * (4 * kLog2E * axis.unit * axis.unit);
        const Pack ring = floor(min(size, Real(kHalf - 1))), offset = size - 0.5_r - ring,
                   pull = 2 * curvature * offset;
        Pack mirror = exp2(-2 * curvature * size), sums[Planes][2];
        const Pack further = mirror * mirror;
        bool has_sum[Planes][2] = {};
        const auto add = [&](int plane, bool bit, Pack weight) {
            sums[plane][bit] = has_sum[plane][bit] ? sums[plane][bit] + weight : weight;
            has_sum[plane][bit] = true;
        };
        L2BOX_UNROLL
        for (int i = 0; i < kHalf; ++i) {
            const Pack away = Real(i) - ring, near = exp2(away * fms(curvature, away, pull)), far = near * mirror;
            mirror *= further;
            add(0, false, near);
            add(0, true, far);
            L2BOX_UNROLL
            for (int plane = 1; plane < Planes; ++plane) add(plane, label(Planes, kHalf + i, plane), near + far);
        }
        L2BOX_UNROLL
        for (int plane = 0; plane < Planes; ++plane) {
            const Pack zero = sums[plane][0], one = sums[plane][1];
            Pack own = is_unlimited ? log_ratio(max(one, kFloor), max(zero, kFloor)) : limited_llr(one, zero);
            if (const Mask is_certain = min(zero, one) < kFloor; is_unlimited && any(is_certain)) {
                const Pack certain = certain_llr<Planes>(plane, ring + Real(kHalf), offset, curvature, max(zero, one));
                own = is_certain ? with_sign(min(certain, kMaxLlr), own) : own;
            }
            llr[2 * plane] = plane == 0 ? with_bits(bits_of(own) ^ bits_of(with_sign(Pack{}, equalised))) : own;
        }
    }
}

// `count` symbols of one order. Their LLRs lie `bits` apart.
template <int Planes>
[[gnu::noinline]] void demap_run(const Axis* both, const Complex* equalised, const Pack* precision, int count, int bits,
                                 bool is_unlimited, Pack* llr) {
    const Axis axis = both[0];
    const int parts = both[1].planes > 0 ? 2 : 1;
    for (int part = 0; part < parts; ++part) {
        for (int i = 0; i < count; ++i)
            demap_axis<Planes>(axis, axes(equalised + i)[part], precision[i], is_unlimited, llr + i * bits + part);
    }
}

// The LLRs [packs][users][bits] of symbols [packs][users] without a prior.
inline void demap_packs(const Qam& qam, const Complex* equalised, const Pack* precision, int packs, bool is_unlimited,
                        Pack* llr) {
    const int count = packs * qam.users, run = qam.is_mixed ? 1 : count;
    for (int i = 0; i < count; i += run) {
        const Axis* both = qam.axis + (qam.is_mixed ? i % qam.users * 2 : 0);
        with_planes<1>(both->planes, [&](auto planes) {
            demap_run<planes>(both, equalised + i, precision + i, run, qam.bits, is_unlimited, llr + i * qam.bits);
        });
    }
}

// Extrinsic LLRs [users][bits] of symbols seen in noise of variance 1 / precision. The prior may be null.
inline void demap(const Qam& qam, const Complex* equalised, const Pack* precision, const Pack* prior, Pack* llr) {
    if (prior == nullptr) return demap_packs(qam, equalised, precision, 1, true, llr);
    qam.for_axes([&](auto planes, int a) {
        constexpr int kPlanes = planes, kCount = 1 << kPlanes;
        if constexpr (kPlanes < 2)
            return demap_axis<kPlanes>(qam.axis[a], axes(equalised)[a], precision[a / 2], true, llr + qam.first_bit(a));
        Pack logits[kCount], informed[kCount];
        log_likelihood(qam.axis[a], axes(equalised)[a], precision[a / 2], logits);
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

// The LLRs of an axis's bits, from the weights of its levels. They go to every other place of `llr`.
template <int Planes>
L2BOX_INLINE void belief_llrs(const Pack* weights, Pack* llr) {
    L2BOX_UNROLL
    for (int plane = 0; plane < Planes; ++plane) {
        Pack sum[2];
        by_bit<Planes>(
            weights, plane, -Pack{}, [](Pack x, Pack y) { return x + y; }, sum);  // adding -0 costs nothing
        llr[2 * plane] = limited_llr(sum[1], sum[0]);
    }
}

// The point of an axis whose label has the likelier value of each bit. The prior may be null.
inline Pack point_of_signs(const Qam& qam, int a, const Pack* llr, const Pack* prior) {
    const Axis& axis = qam.axis[a];
    Pack level{};
    for (int plane = axis.planes - 1; plane >= 0; --plane) {
        const int bit = qam.first_bit(a) + 2 * plane;
        const Pack size = Real(1 << (axis.planes - 1 - plane)) - level;
        level = llr[bit] + (prior == nullptr ? Pack{} : prior[bit]) > 0 ? -size : size;
    }
    return level * axis.unit;
}

}  // namespace l2box::L2BOX_VARIANT
