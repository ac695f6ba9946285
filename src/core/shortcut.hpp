// What the pooled lists give for two users in a whole window, at a fraction of their cost. Either list then holds every
// leaf, so the first gives the beliefs of both users. Weights are logarithms to base 2.
#pragma once

#include "lists.hpp"
#include "small_linear.hpp"

namespace l2box::L2BOX_VARIANT {

// With any orders and any prior.
template <int Planes>
class OneList {
  public:
    L2BOX_INLINE explicit OneList(const NormalEquations& normal) : normal_(normal), axis_(normal.qam.axis) {}

    // At the noise of `normal`.
    L2BOX_INLINE void find_best(Complex* symbols) {
        weigh_levels();
        Pack most = splat(-kLargest);
        Complex first;
        for (int x = 0; x < kSide; ++x) {
            for (int y = 0; y < kSide; ++y) {
                const Complex pull = pulls_[0][x] + pulls_[1][y];
                const Pack weight = own_[0][x] + own_[1][y] + top(2, pull.re) + top(3, pull.im);
                first = choose(weight > most, {points_[0][x], points_[1][y]}, first);
                most = max(weight, most);
            }
        }
        most_ = most;
        if (symbols == nullptr) return;
        symbols[0] = first;
        const Complex pull = take_product(normal_.target[1], normal_.gram[1][0], first) * (2 * kLog2E / normal_.noise);
        for (int a = 2; a < 4; ++a) {
            Pack best = splat(-kLargest), point{};
            for (int l = 0; l < kSide; ++l) {
                const Pack weight = level_weight(a, l, axes(&pull)[a % 2]);
                point = weight > best ? points_[a][l] : point;
                best = max(weight, best);
            }
            axes(symbols)[a] = point;
        }
    }

    // After `find_best`, at the same noise.
    L2BOX_INLINE void weigh(const Beliefs& beliefs) const {
        Pack sums[4][kSide] = {};
        for (int x = 0; x < kSide; ++x) {
            for (int y = 0; y < kSide; ++y) {
                const Complex pull = pulls_[0][x] + pulls_[1][y];
                Pack given[2][kSide], totals[2] = {}, weight = own_[0][x] + own_[1][y] - most_;
                L2BOX_UNROLL
                for (int part = 0; part < 2; ++part) {
                    const Pack best = top(2 + part, axes(&pull)[part]);
                    weight += best;
                    L2BOX_UNROLL
                    for (int l = 0; l < kSide; ++l)
                        totals[part] += given[part][l] = exp2(level_weight(2 + part, l, axes(&pull)[part]) - best);
                }
                const Pack scale = exp2(weight), shares[] = {scale * totals[1], scale * totals[0]};
                sums[0][x] = fma(shares[0], totals[0], sums[0][x]);
                sums[1][y] = fma(shares[0], totals[0], sums[1][y]);
                L2BOX_UNROLL
                for (int l = 0; l < kSide; ++l) {
                    sums[2][l] = fma(shares[0], given[0][l], sums[2][l]);
                    sums[3][l] = fma(shares[1], given[1][l], sums[3][l]);
                }
            }
        }
        std::copy_n(sums[0], 4 * kSide, beliefs.weights);
    }

  private:
    static constexpr int kSide = 1 << Planes;
    const NormalEquations& normal_;
    const Axis* axis_;
    Pack most_, points_[4][kSide];
    Pack own_[4][kSide];       // each level's weight, but for what couples the two users
    Complex pulls_[2][kSide];  // on the second user, as a sum over the first one's axes

    L2BOX_INLINE void weigh_levels() {
        const Pack slope = 2 * kLog2E / normal_.noise;
        for (int a = 0; a < 4; ++a) {
            const Pack curvature = normal_.gram[a / 2][a / 2].re * slope / 2;
            const Pack pull = a < 2 ? axes(normal_.target)[a] * slope : Pack{};
            for (int l = 0; l < kSide; ++l) {
                const Pack point = points_[a][l] = splat(axis_[a].point(l));
                const Pack weight = fma(point, fms(curvature, point, pull), kLog2E * normal_.log_prior[a * kSide + l]);
                own_[a][l] = l < axis_[a].count ? weight : splat(-kExcluded);
            }
        }
        const Complex coupling = normal_.gram[1][0] * slope, target = normal_.target[1] * slope;
        for (int l = 0; l < kSide; ++l) {
            pulls_[0][l] = target - coupling * points_[0][l];
            pulls_[1][l] = {coupling.im * points_[1][l], -coupling.re * points_[1][l]};
        }
    }

    L2BOX_INLINE Pack level_weight(int a, int l, Pack pull) const { return fma(pull, points_[a][l], own_[a][l]); }

    L2BOX_INLINE Pack top(int a, Pack pull) const {
        Pack best = level_weight(a, 0, pull);
        L2BOX_UNROLL
        for (int l = 1; l < kSide; ++l) best = max(level_weight(a, l, pull), best);
        return best;
    }
};

// For two users of one order, from 16-QAM up, without a prior. The second user's axes are then folded at 0, where they
// need half the exponentials, and the weights at any noise are multiples of the same numbers: what each leaf takes off
// ||y - Hs||^2. Symbols are on the odd integers.
template <int Planes>
class FoldedList {
  public:
    Pack most_saving;

    L2BOX_INLINE void walk(const Sums& normal, Real unit) {
        const Real square = unit * unit;
        const Complex coupling = normal.gram[1][0] * (4 * square), target = normal.target[1] * (4 * unit);
        const Complex own = normal.target[0] * (2 * unit);
        const Pack first = normal.gram[0][0].re * square, second = normal.gram[1][1].re * square;
        Pack owns[2][kSide];
        L2BOX_UNROLL
        for (int l = 0; l < kSide; ++l) {
            const Pack point = splat(Real(2 * l + 1 - kSide));
            owns[0][l] =
                fms(second, splat(2 + 8 * kHalf * (kHalf - 1)), point * fms(first, point, own.re));  // with the bounds
            owns[1][l] = point * fms(first, point, own.im);
            pulls_[0][l][0] = fms(coupling.re, point, target.re);
            pulls_[0][l][1] = fms(coupling.im, point, target.im);
            pulls_[1][l][0] = coupling.im * point;
            pulls_[1][l][1] = -coupling.re * point;
        }
        L2BOX_UNROLL
        for (int i = 1; i < kHalf; ++i) bounds_[i - 1] = Real(8 * i) * second;

        Pack most = splat(-kLargest);
        for (int x = 0; x < kSide; ++x) {
            L2BOX_UNROLL
            for (int y = 0; y < kSide; ++y) {
                const Pack re = abs(pulls_[0][x][0] + pulls_[1][y][0]), im = abs(pulls_[0][x][1] + pulls_[1][y][1]);
                Pack saving = fma(re + im, splat(0.5), owns[0][x] + owns[1][y]);
                L2BOX_UNROLL
                for (const Pack bound : bounds_) saving += max(re, bound) + max(im, bound);
                most = max(savings_[x][y] = saving, most);
            }
        }
        most_saving = most;
    }

    void find_best(const Sums& normal, const Axis& axis, Complex* symbols) const {
        Complex first;
        for (int i = kSide * kSide - 1; i >= 0; --i) {
            const Complex point{splat(axis.point(i / kSide)), splat(axis.point(i % kSide))};
            first = choose(savings_[i / kSide][i % kSide] == most_saving, point, first);
        }
        const Complex second = take_product(normal.target[1], normal.gram[1][0], first) * (1 / normal.gram[1][1].re);
        symbols[0] = first;
        symbols[1] = {axis.slice(second.re), axis.slice(second.im)};
    }

    L2BOX_INLINE void find_llrs(Pack noise, Pack* llr) const {
        const Pack precision = kLog2E / noise, top = most_saving * precision;
        Pack bounds[kHalf - 1];
        L2BOX_UNROLL
        for (int i = 0; i + 1 < kHalf; ++i) bounds[i] = bounds_[i] * precision;
        Pack first[2][kSide] = {}, rings[2][kHalf] = {}, signs[2][2] = {};
        for (int x = 0; x < kSide; ++x) {
            Pack row{};
            L2BOX_UNROLL
            for (int y = 0; y < kSide; ++y) {
                const Complex pull{fma(pulls_[1][y][0], precision, pulls_[0][x][0] * precision),
                                   fma(pulls_[1][y][1], precision, pulls_[0][x][1] * precision)};
                const Folded folded[] = {fold(pull.re, bounds), fold(pull.im, bounds)};
                const Pack scale = exp2(fma(savings_[x][y], precision, -top));
                L2BOX_UNROLL
                for (int part = 0; part < 2; ++part) {
                    const Folded& own = folded[part];
                    const Pack share = scale * (folded[1 - part].near + folded[1 - part].far);
                    const Mask is_negative = axes(&pull)[part] < 0;
                    signs[part][0] = fma(share, is_negative ? own.far : own.near, signs[part][0]);
                    signs[part][1] = fma(share, is_negative ? own.near : own.far, signs[part][1]);
                    L2BOX_UNROLL
                    for (int i = 0; i < kHalf; ++i) rings[part][i] = fma(share, own.rings[i], rings[part][i]);
                    if (part > 0) continue;
                    row = fma(share, own.near + own.far, row);
                    first[1][y] = fma(share, own.near + own.far, first[1][y]);
                }
            }
            first[0][x] = row;
        }
        L2BOX_UNROLL
        for (int part = 0; part < 2; ++part) {
            belief_llrs<Planes>(first[part], llr + part);
            Pack* second = llr + 2 * Planes + part;
            second[0] = limited_llr(signs[part][1], signs[part][0]);
            L2BOX_UNROLL
            for (int plane = 1; plane < Planes; ++plane) {
                Pack sum[] = {-Pack{}, -Pack{}};
                L2BOX_UNROLL
                for (int i = 0; i < kHalf; ++i) sum[label(Planes, kHalf + i, plane)] += rings[part][i];
                second[2 * plane] = limited_llr(sum[1], sum[0]);
            }
        }
    }

  private:
    static constexpr int kSide = 1 << Planes, kHalf = kSide / 2;
    Pack savings_[kSide][kSide];
    Pack pulls_[2][kSide][2];  // what the second user saves by a step from -1 to 1, as a sum over the first one's axes
    Pack bounds_[kHalf - 1];   // by how much less it saves by each further step

    // The weights of an axis's levels over the best one's, summed by their sizes and by their signs.
    struct Folded {
        Pack rings[kHalf], near, far;
    };

    L2BOX_INLINE static Folded fold(Pack pull, const Pack* bounds) {
        // Each step outwards lowers the weights beyond it, or else those before it.
        const Pack less = minus_abs(pull);
        Pack inner[kHalf], outer[kHalf];
        outer[0] = inner[kHalf - 1] = splat(1);
        L2BOX_UNROLL
        for (int i = 1; i < kHalf; ++i) {
            const Pack loss = less + bounds[i - 1], ratio = exp2(minus_abs(loss));
            inner[i - 1] = loss < 0 ? ratio : splat(1);
            outer[i] = loss < 0 ? splat(1) : ratio;
            if (i > 1) outer[i] *= outer[i - 1];
        }
        L2BOX_UNROLL
        for (int i = kHalf - 3; i >= 0; --i) inner[i] *= inner[i + 1];

        Folded found;
        Pack mirror = exp2(less);
        const Pack further = mirror * mirror;
        L2BOX_UNROLL
        for (int i = 0; i < kHalf; ++i, mirror *= further) {
            const Pack weight = i == 0 ? inner[i] : i + 1 == kHalf ? outer[i] : inner[i] * outer[i];
            found.rings[i] = fma(weight, mirror, weight);
            found.near = i == 0 ? weight : found.near + weight;
            found.far = i == 0 ? weight * mirror : fma(weight, mirror, found.far);
        }
        return found;
    }
};

}  // namespace l2box::L2BOX_VARIANT
