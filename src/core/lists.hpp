// LLRs from a list of candidates. See search/lists.py.
#pragma once

#include "equations.hpp"

namespace l2box::L2BOX_VARIANT {

// The probability of each level of each axis, up to a factor.
struct Beliefs {
    const Qam& qam;
    Pack* weights;  // [2 users][side]

    Beliefs(Arena& arena, const Qam& orders) : qam(orders), weights(arena.take<Pack>(2 * qam.users * qam.side)) {}

    int count() const { return 2 * qam.users * qam.side; }
    void clear() const { std::fill_n(weights, count(), Pack{}); }

    // Extrinsic LLRs [users][bits]. The prior may be null.
    void llrs(const Pack* prior, Pack* llr) const {
        qam.for_axes([&](auto planes, int a) { belief_llrs<planes>(weights + a * qam.side, llr + qam.first_bit(a)); });
        for (int bit = 0; prior != nullptr && bit < qam.users * qam.bits; ++bit) llr[bit] -= prior[bit];
    }
};

// A candidate in each lane, with what its comparisons need.
struct Candidate {
    Complex *symbols, *gradient;
    Pack residual{}, neg_log_prior{};

    Candidate(Arena& arena, int users)
        : symbols(arena.take<Complex>(users)), gradient(arena.take<Complex>(even(users))) {}

    // Once the symbols are set.
    void measure(const NormalEquations& normal) {
        normal.gradient(symbols, gradient);
        residual = normal.residual(symbols, gradient);
        neg_log_prior = normal.neg_log_prior(symbols);
    }

    // Becomes `other` in some lanes.
    void take(const Candidate& other, Mask where, int users) {
        for (int u = 0; u < users; ++u) {
            symbols[u] = choose(where, other.symbols[u], symbols[u]);
            gradient[u] = choose(where, other.gradient[u], gradient[u]);
        }
        residual = where ? other.residual : residual;
        neg_log_prior = where ? other.neg_log_prior : neg_log_prior;
    }

    // Its cost over another's: exactly 0 where they are equal.
    Pack excess(const NormalEquations& normal, const Candidate& other, Pack noise) const {
        return normal.rise(symbols, gradient, other.symbols, other.gradient) / noise +
               (neg_log_prior - other.neg_log_prior);
    }
};

struct Move {
    Pack odds;  // their logarithm
    Pack axis, point;
};

// The likeliest change to one axis of a candidate.
inline Move best_move(const NormalEquations& normal, const Candidate& candidate, Pack noise) {
    Move best{splat(-1e30_r), Pack{}, Pack{}};
    const Pack precision = 1 / noise;
    normal.qam.for_axes([&](auto planes, int a) {
        constexpr int kCount = 1 << planes;
        const Axis& axis = normal.qam.axis[a];
        const Pack symbol = axes(candidate.symbols)[a];
        Pack logits[kCount], own{}, other = splat(-1e30_r), point{};
        normal.moves(a, symbol, axes(candidate.gradient)[a], precision, logits);
        L2BOX_UNROLL
        for (int l = 0; l < kCount; ++l) {
            const Mask is_own = abs(axis.point(l) - symbol) < axis.unit, is_better = ~is_own & (logits[l] > other);
            own = is_own ? logits[l] : own;
            other = is_better ? logits[l] : other;
            point = is_better ? splat(axis.point(l)) : point;
        }
        const Mask is_best = other - own > best.odds;
        best = {max(other - own, best.odds), is_best ? splat(Real(a)) : best.axis, is_best ? point : best.point};
    });
    return best;
}

// The log-odds of moving an axis by one level.
struct Steps {
    Pack up, down;

    // Keeps the likeliest step of a partner for each of its own. Stepping the same way costs `coupling` more.
    L2BOX_INLINE void join(const Steps& partner, Pack coupling) {
        up = max(max(partner.up - coupling, partner.down + coupling), up);
        down = max(max(partner.up + coupling, partner.down - coupling), down);
    }
};

// The log-odds of the likeliest change of two axes, each by one level up or down.
inline Pack best_pair(const NormalEquations& normal, const Candidate& candidate, Pack noise) {
    const Pack precision = 1 / noise, none = splat(-1e30_r);
    Steps steps[2 * L2BOX_MAX_USERS];
    normal.qam.for_axes([&](auto planes, int a) {
        constexpr int kCount = 1 << planes;
        const Pack symbol = axes(candidate.symbols)[a], level = normal.qam.axis[a].level(symbol);
        Pack logits[kCount];
        normal.moves(a, symbol, axes(candidate.gradient)[a], precision, logits);
        steps[a] = {none, none};
        L2BOX_UNROLL
        for (int l = 1; l < kCount; ++l) {
            steps[a].up = level == Real(l - 1) ? logits[l] - logits[l - 1] : steps[a].up;
            steps[a].down = level == Real(l) ? logits[l - 1] - logits[l] : steps[a].down;
        }
    });
    Pack best = none;
    for (int u = 0; u < normal.users; ++u) {
        const Steps &re = steps[2 * u], &im = steps[2 * u + 1];
        const Pack scale = 8 * normal.qam.axis[2 * u].unit * precision;
        Steps with_re{none, none}, with_im{none, none};
        with_re.join(im, Pack{});
        for (int v = 0; v < u; ++v) {
            const Complex coupling = normal.gram[u][v] * (scale * normal.qam.axis[2 * v].unit);
            with_re.join(steps[2 * v], coupling.re);
            with_re.join(steps[2 * v + 1], -coupling.im);
            with_im.join(steps[2 * v], coupling.im);
            with_im.join(steps[2 * v + 1], coupling.re);
        }
        best = max(max(re.up + with_re.up, re.down + with_re.down), best);
        best = max(max(im.up + with_im.up, im.down + with_im.down), best);
    }
    return best;
}

// Adds a candidate of this weight: it gives each axis the exact distribution of its level given the other axes.
inline void add_candidate(const NormalEquations& normal, const Candidate& candidate, Pack weight, Pack noise,
                          const Beliefs& beliefs) {
    const Pack precision = 1 / noise;
    normal.qam.for_axes([&](auto planes, int a) {
        constexpr int kCount = 1 << planes;
        Pack logits[kCount], top;
        normal.moves(a, axes(candidate.symbols)[a], axes(candidate.gradient)[a], precision, logits);
        const Pack share = weight / exponentiate(logits, top);
        Pack* own = beliefs.weights + a * normal.qam.side;
        L2BOX_UNROLL
        for (int l = 0; l < kCount; ++l) own[l] = fma(logits[l], share, own[l]);
    });
}

// Adds a leaf in the lanes where it is `alive`, with its weight relative to the best candidate's.
inline void add_leaf(const NormalEquations& normal, Candidate& leaf, Mask alive, const Candidate& best,
                     const Beliefs& beliefs) {
    constexpr Real kMostLead = 60;  // at the raised noise, a prior may favour a leaf over the best by this much
    const Pack noise = normal.noisier(best.residual);
    leaf.measure(normal);
    add_candidate(normal, leaf, only(alive, exp(min(-leaf.excess(normal, best, noise), kMostLead))), noise, beliefs);
}

// The list's LLRs for the probability that it holds, and the `others` for the odds that it dropped.
// Beyond the margin the `others` are not worth finding, and the dropped bits count as unknown.
inline void with_fallback(const Pack* listed, const Pack* others, Pack odds, const Qam& qam, Pack* llr) {
    const Pack dropped = only(odds > -kExpRange, sigmoid(odds)), held = sigmoid(-odds);
    for (int bit = 0; bit < qam.users * qam.bits; ++bit) {
        const Pack other = only(odds > -kMargin, others[bit]);
        const Pack first = exp(clip(listed[bit], kListLimit)), second = exp(clip(other, kListLimit));
        const Pack first_zero = 1 / (1 + first), second_zero = 1 / (1 + second);
        const Pack one = held * (first * first_zero) + dropped * (second * second_zero);
        llr[bit] = only((listed[bit] != 0) | (other != 0), log(one / (held * first_zero + dropped * second_zero)));
    }
}

}  // namespace l2box::L2BOX_VARIANT
