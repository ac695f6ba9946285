// The turns of one pooled list: which user each decides, and how it weighs that user's levels. See search/pooled.py.
//
// Symbols are measured in steps between their user's levels, which are then odd multiples of 1/2. Weights are
// logarithms to base 2, and leave out the factor that all the leaves share.
#pragma once

#include "small_linear.hpp"

namespace l2box::L2BOX_VARIANT {

struct Turn {
    Pack user, digit;                      // the second is kMaxSide^user: see `Leaf::codes`
    Complex root, link[kPooledUsers - 1];  // its estimate is the root, plus each earlier turn's error times its link
    Complex edge;                          // the highest level of each axis
    Pack sharpness, flatness;              // 1 / the variance of that estimate, and 1 / that of the user's Gaussian
    Pack curvature, stretch;               // their difference, and what takes the estimate to the likeliest level
    // What the points that an unseen node stands for add to its weight. In the last turn, how many times the weight
    // of the leaves that it has seen is unseen.
    Pack plausible;
};

// Each lane's own user's value.
template <int Users>
L2BOX_INLINE Pack of_user(Pack user, const Pack* values) {
    Pack found = values[0];
    L2BOX_UNROLL
    for (int u = 1; u < Users; ++u) found = user == Real(u) ? values[u] : found;
    return found;
}
template <int Users>
L2BOX_INLINE Complex of_user(Pack user, const Complex* values) {
    Complex found = values[0];
    L2BOX_UNROLL
    for (int u = 1; u < Users; ++u)
        found = {user == Real(u) ? values[u].re : found.re, user == Real(u) ? values[u].im : found.im};
    return found;
}

// Plans every list: its head comes first, and then always the user of least variance given the earlier ones.
template <int Users>
void plan_turns(const NormalEquations& normal, const SmallLinear& linear, bool weighs_heads,
                Turn (*lists)[kPooledUsers]) {
    const Axis* axis = normal.qam.axis;
    L2BOX_UNSET(covariance, Complex[Users][Users]);
    Complex root[Users], edge[Users];
    Pack least[Users], flatness[Users], digits[Users];
    L2BOX_UNROLL
    for (int u = 0; u < Users; ++u) {
        const Real steps = axis[2 * u].scale / 2;
        const Pack noise = linear.noise * (steps * steps);
        root[u] = (linear.mean[u] + linear.shift[u]) * steps;
        edge[u] = {splat(Real(axis[2 * u].count - 1) / 2), splat(Real(axis[2 * u + 1].count - 1) / 2)};
        digits[u] = splat(Real(1 << kMaxPlanes * u));
        least[u] = noise / (normal.gram[u][u].re + linear.ridge[u]);  // only rounding goes below this
        flatness[u] = kLog2E / (steps * steps) / linear.variance[u];
        covariance[u][u] = {linear.own[u] * noise, Pack{}};
        L2BOX_UNROLL
        for (int v = 0; v < u; ++v) {
            covariance[u][v] = linear.covariance<Users>(u, v) * (linear.noise * (steps * axis[2 * v].scale / 2));
            covariance[v][u] = conj(covariance[u][v]);
        }
    }

    // All the lists take each turn together, since each alone would only wait for its own results.
    L2BOX_UNSET(columns, Complex[Users][Users][Users]);  // [list][turn][user] what each error adds to each estimate
    Pack left[Users][Users], variances[Users][Users];    // [list][user] and [list][turn]
    L2BOX_UNROLL
    for (int p = 0; p < Users; ++p) {
        for (int head = 0; head < Users; ++head) {
            Turn& turn = lists[head][p];
            const bool is_known = p == 0 || Users == 2;  // which user it is, and the same in every lane
            const int known = p == 0 ? head : 1 - head;
            Pack own[Users], user = splat(Real(is_known ? known : Users - 1)), smallest = splat(kLargest);
            L2BOX_UNROLL
            for (int u = 0; u < Users; ++u)
                smallest = min(own[u] = max(p == 0 ? covariance[u][u].re : left[head][u], least[u]), smallest);
            L2BOX_UNROLL
            for (int u = Users - 2; u >= 0; --u)
                user = !is_known && own[u] <= (1 + kTie) * smallest ? splat(Real(u)) : user;
            const auto pick = [&](const auto* values) {
                return is_known ? values[known] : of_user<Users>(user, values);
            };

            const Pack variance = variances[head][p] = pick(own), inverse = 1 / variance;
            turn.user = user;
            turn.digit = pick(digits);
            turn.root = pick(root);
            turn.edge = pick(edge);
            turn.sharpness = kLog2E * inverse;
            turn.flatness = pick(flatness);
            L2BOX_UNSET(links, Complex[Users]);
            L2BOX_UNROLL
            for (int q = 0; q < p; ++q) {
                turn.link[q] = links[q] = pick(columns[head][q]);
                links[q] = links[q] * variances[head][q];
            }
            L2BOX_UNROLL
            for (int u = 0; u < Users; ++u) {
                if (p + 1 == Users) continue;
                Complex shared = pick(covariance[u]);
                L2BOX_UNROLL
                for (int q = 0; q < p; ++q) shared = take_inner(shared, links[q], columns[head][q][u]);
                columns[head][p][u] = shared * inverse;
                left[head][u] = user == Real(u) ? splat(kExcluded) : fms(norm(shared), inverse, own[u]);
            }
        }
    }
    for (int head = 0; head < Users; ++head) {
        Pack points = splat(1);  // of the later users, that lie within their variances
        lists[head][Users - 1].plausible = max(1.5_r * variances[head][Users - 1] - 1, 0);
        L2BOX_UNROLL
        for (int p = Users - 1; p > 0; --p) {
            Turn& turn = lists[head][p];
            turn.curvature = max(turn.sharpness - turn.flatness, kEpsilon * turn.flatness);
            turn.stretch = turn.sharpness / turn.curvature;
            points *= (2 * turn.edge.re + 1) * (2 * turn.edge.im + 1) * (variances[head][p] * turn.flatness * kLn2);
            const Pack stands_for = p > 1 ? 3 * variances[head][p - 1] * points : points;
            if (p > 1 || weighs_heads) lists[head][p - 1].plausible = kLog2E * log_ratio(stands_for, splat(1));
        }
    }
}

// What a turn decides on one axis: the likeliest level. `gap` is the weight of the runner-up, over that level's.
struct Decision {
    Pack level, error, gap;
    Pack weight;  // with a prior
};

// Without a prior, those two levels lie on either side of the nearest boundary.
class EqualLevels {
  public:
    L2BOX_INLINE EqualLevels(const Turn& turn, const Pack* /*own*/, int /*side*/, int /*users*/)
        : sharpness_(turn.sharpness), flatness_(turn.flatness), stretch_(turn.stretch), slope_(2 * turn.curvature) {
        for (int part = 0; part < 2; ++part) {
            const Pack edge = axes(&turn.edge)[part];
            half_[part] = min(edge, 0.5);
            last_[part] = edge - half_[part];
            lone_[part] = (2 * half_[part] - 1) * kExcluded;
        }
    }

    L2BOX_INLINE Decision decide(int part, Pack estimate) const {
        const Pack unbiased = estimate * stretch_, boundary = nearest_whole(clip(unbiased, last_[part]));
        const Pack beyond = unbiased - boundary, level = boundary + with_sign(half_[part], beyond),
                   error = level - estimate;
        return {level, error, fms(slope_, abs(beyond), lone_[part]), Pack{}};
    }

    // A path's weight after this turn.
    L2BOX_INLINE Pack extend(Pack weight, const Decision& re, const Decision& im) const {
        return fms(sharpness_, norm({re.error, im.error}), fma(flatness_, norm({re.level, im.level}), weight));
    }

  private:
    Pack sharpness_, flatness_, stretch_, slope_;
    Pack half_[2], last_[2],
        lone_[2];  // 1/2, the highest boundary and 0; or 0, 0 and no weight for an axis of one level
};

// With a prior, every level is weighed.
class PriorLevels {
  public:
    // `own` is [2 users][side]: each level's weight under the prior, over that under its user's Gaussian.
    PriorLevels(const Turn& turn, const Pack* own, int side, int users) : turn_(turn), side_(side) {
        for (int i = 0; i < 2 * side; ++i) {
            own_[i] = own[i];
            for (int u = 1; u < users; ++u) own_[i] = turn.user == Real(u) ? own[2 * u * side + i] : own_[i];
        }
    }

    L2BOX_INLINE Decision decide(int part, Pack estimate) const {
        Pack level = -axes(&turn_.edge)[part], best_level = level, best = splat(-kExcluded), second = best;
        for (int l = 0; l < side_; ++l, level += 1) {
            const Pack error = level - estimate, weight = fms(turn_.sharpness * error, error, own_[part * side_ + l]);
            best_level = weight > best ? level : best_level;
            second = max(min(weight, best), second);
            best = max(weight, best);
        }
        return {best_level, best_level - estimate, second - best, best};
    }

    L2BOX_INLINE static Pack extend(Pack weight, const Decision& re, const Decision& im) {
        return weight + re.weight + im.weight;
    }

  private:
    const Turn& turn_;
    int side_;
    Pack own_[2 * kMaxSide];
};

}  // namespace l2box::L2BOX_VARIANT
