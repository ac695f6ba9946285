// The exact answer for one or two users: given each point of the first, the second's two axes are independent.
#pragma once

#include "lists.hpp"

namespace l2box::L2BOX_VARIANT {

class Pair {
  public:
    Pair(Arena& arena, const Qam& qam, bool needed)
        : qam_(qam),
          points_(arena.take<Point>(needed ? qam.side * qam.side : 0)),
          given_(arena.take<Pack>(needed ? 2 * qam.side * qam.side * qam.side : 0)) {}

    void solve(const NormalEquations& normal, Complex* symbols, const Beliefs& beliefs) const {
        const int side = qam_.side, across = qam_.axis[1].count, count = qam_.axis[0].count * across;
        const int last_axis = 2 * normal.users;
        const Pack curvature = normal.gram[1][1].re;

        // The noise is judged without the prior, which would otherwise reach its own LLR.
        Pack most = splat(-kLargest);
        const Pack inverse = only(curvature > 1e-28_r, 1 / curvature);
        for (int p = 0; p < count; ++p) {
            Point& point = points_[p];
            const Complex first{splat(qam_.axis[0].point(p / across)), splat(qam_.axis[1].point(p % across))};
            point.log_weight = 2 * dot(first, normal.target[0]) - normal.gram[0][0].re * norm(first);
            point.gradient = take_product(normal.target[1], normal.gram[1][0], first);
            Pack saving = point.log_weight;
            for (int a = 2; a < last_axis; ++a) {
                const Pack gradient = axes(&point.gradient)[a % 2], nearest = qam_.axis[a].slice(gradient * inverse);
                saving += nearest * (2 * gradient - curvature * nearest);
            }
            most = max(saving, most);
        }
        const Pack precision = 1 / normal.noisier(normal.energy - most);

        Pack best = splat(-kLargest);
        std::fill_n(symbols, normal.users, Complex{});
        for (int p = 0; p < count; ++p) {
            Point& point = points_[p];
            Pack own[4] = {splat(qam_.axis[0].point(p / across)), splat(qam_.axis[1].point(p % across))};
            point.log_weight =
                point.log_weight * precision + normal.log_prior[p / across] + normal.log_prior[side + p % across];
            point.total[0] = point.total[1] = splat(1);
            for (int a = 2; a < last_axis; ++a) {
                with_planes(qam_.axis[a].planes, [&](auto planes) {
                    if constexpr (planes <= kMaxPairPlanes) {
                        constexpr int kCount = 1 << planes;
                        Pack logits[kCount], top;
                        normal.moves(a, Pack{}, axes(&point.gradient)[a % 2], precision, logits);
                        point.total[a % 2] = exponentiate(logits, top);
                        point.log_weight += top;
                        L2BOX_UNROLL
                        for (int l = kCount - 1; l >= 0; --l) {
                            given_[(2 * p + a % 2) * side + l] = logits[l];
                            own[a] = logits[l] == 1 ? splat(qam_.axis[a].point(l)) : own[a];
                        }
                    }
                });
            }
            const Mask is_better = point.log_weight > best;
            best = max(point.log_weight, best);
            for (int a = 0; a < last_axis; ++a) axes(symbols)[a] = is_better ? own[a] : axes(symbols)[a];
        }

        beliefs.clear();
        for (int p = 0; p < count; ++p) {
            const Point& point = points_[p];
            const Pack scale = exp(point.log_weight - best), weight = scale * point.total[0] * point.total[1];
            beliefs.weights[p / across] += weight;
            beliefs.weights[side + p % across] += weight;
            for (int a = 2; a < last_axis; ++a) {
                const Pack share = scale * point.total[1 - a % 2];
                const Pack* given = given_ + (2 * p + a % 2) * side;
                for (int l = 0; l < qam_.axis[a].count; ++l) beliefs.weights[a * side + l] += share * given[l];
            }
        }
    }

  private:
    // One point of the first user.
    struct Point {
        Complex gradient;  // what it leaves of the second user's b
        Pack log_weight;   // with the second user's best levels
        Pack total[2];     // of `given_`, on each axis
    };

    const Qam& qam_;
    Point* points_;
    Pack* given_;  // [point][axis][level] the weights of the second user's levels, over the best one's
};

}  // namespace l2box::L2BOX_VARIANT
