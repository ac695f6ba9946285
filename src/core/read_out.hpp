// The pipeline's last stages: from its answer to the LLRs and the decisions. See general/plans.py.
#pragma once

#include "pipeline.hpp"

namespace l2box::L2BOX_VARIANT {

// The second opinion beside the list's, in the noise that the answer shows.
inline void Pipeline::estimate_again() {
    const bool is_full = qam.users >= normal.antennas;
    const Pack noise =
        normal.noisier((answer.paths > 0) | (is_full ? ~Mask{} : Mask{}) ? answer.best.residual : linear_.residual);
    if (!is_learned()) refined_.repeat(linear_, normal, noise);
    if (is_learned() && (is_full || !decides_by_refining())) refine(normal, linear_, noise, weights_, refined_);
    demap(qam, refined_.equalised, refined_.precision, normal.prior_or_null(), blend_.sources[kRefined]);
}

// The LLRs of the layers alone, with LMMSE's where their answer may be wrong. See linear/hedge.py.
inline void Pipeline::hedged_read_out() {
    Pack *own = blend_.sources[kLayers], *safe = blend_.sources[kLinear];
    equalise(true);
    demap(qam, linear_.equalised, linear_.precision, nullptr, safe);
    layers_.read_out(normal, own);
    for (int bit = 0; bit < qam.users * qam.bits; ++bit)
        own[bit] = abs(own[bit]) > abs(safe[bit]) ? own[bit] : safe[bit];
    layers_.decided.measure(normal);
    Pack odds = (layers_.decided.residual - linear_.residual) / normal.noise - linear_.capacity();
    for (int u = 0; u < qam.users; ++u) odds += 2 * kLn2 * Real(qam.axis[2 * u].planes);
    const Real charge = 2 * std::log(std::max(Real(qam.users) / 2, Real(1)));
    odds = max(odds, best_pair(normal, layers_.decided, normal.noise) - charge);
    with_fallback(own, safe, odds, qam, llr);
}

inline void Pipeline::read_out() {
    const Pack* prior = normal.prior_or_null();
    beliefs_.llrs(prior, blend_.sources[kList]);
    if (!model_.blends || (plan.is_few && plan.paths > 0)) {
        const Pack pruned_odds = plan.paths > 0 ? answer.pruned_odds : evidence().pruned_odds;
        const bool is_guided = plan.has_layers && !plan.is_few;
        const Pack odds = is_guided ? -evidence().lead : evidence_.dropped_odds(qam, pruned_odds, answer.paths);
        if (any(odds > -kMargin)) estimate_again();
        return with_fallback(blend_.sources[kList], blend_.sources[kRefined], odds, qam, llr);
    }
    estimate_again();
    demap(qam, linear_.equalised, linear_.precision, prior, blend_.sources[kLinear]);
    if (plan.has_layers) {
        layers_.read_out(normal, blend_.sources[kLayers]);
        blend_.combine<true>(weights_, evidence(), llr);
    } else {
        blend_.combine<false>(weights_, evidence(), llr);
    }
    if (qam.users > normal.antennas)
        with_fallback(llr, blend_.sources[plan.paths > 0 ? kRefined : kLinear], -evidence().lead, qam, llr);
}

// The estimate stays the start's where the search agrees with it, and is otherwise the decisions.
inline void Pipeline::decide() const {
    Complex* decisions = answer.best.symbols;
    for (int a = 0; plan.is_bitwise && a < 2 * qam.users; ++a) {
        const Pack* weights = beliefs_.weights + a * qam.side;
        const Pack likelier = qam.axis[a].point(only(weights[1] >= weights[0], splat(Real(qam.axis[a].count - 1))));
        axes(decisions)[a] = answer.paths > 0 ? likelier : axes(decisions)[a];
    }
    for (int a = 0; any(by_bit_) && a < 2 * qam.users; ++a)
        axes(decisions)[a] = by_bit_ ? point_of_signs(qam, a, llr, normal.prior_or_null()) : axes(decisions)[a];
    const bool has_start = model_.kind == Kind::kLayers;
    if (has_start) qam.slice(estimate, leaf_.symbols);
    const Mask is_changed = has_start ? qam.differ(leaf_.symbols, decisions) : ~Mask{};
    for (int u = 0; u < qam.users; ++u) estimate[u] = choose(is_changed, decisions[u], estimate[u]);
}

}  // namespace l2box::L2BOX_VARIANT
