// Expectation propagation: each user's Gaussian is refitted to its posterior. See general/refine.py.
#pragma once

#include "linear.hpp"

namespace l2box::L2BOX_VARIANT {

// From `first`, which was found at the stated noise, to `refined` at the given one.
template <class Estimate>
void refine(const NormalEquations& normal, const Estimate& first, Pack noise, const Weights<Real>& weights,
            Estimate& refined) {
    const Qam& qam = normal.qam;
    for (int round = 0; round < kRefinements; ++round) {
        const Estimate& last = round == 0 ? first : refined;
        const Pack caution = round == 0 ? normal.noise / noise : splat(1);
        // The posteriors go where the last round's shifts and ridges were.
        Complex* centres = refined.shift;
        Pack* spreads = refined.ridge;
        std::fill_n(spreads, normal.users, Pack{});
        qam.for_axes([&](auto planes, int a) {
            constexpr int kCount = 1 << planes;
            Pack logits[kCount];
            log_likelihood(qam.axis[a], axes(last.equalised)[a], last.precision[a / 2] * caution, logits);
            if (normal.has_prior) {
                L2BOX_UNROLL
                for (int l = 0; l < kCount; ++l) logits[l] += normal.log_prior[a * qam.side + l];
            }
            moments(qam.axis[a], logits, axes(centres)[a], spreads[a / 2]);
        });
        for (int u = 0; u < normal.users; ++u) {
            const Pack precision = last.precision[u] * caution, spread = spreads[u];
            const Complex centre = centres[u];
            const Pack least = max(weights.least_share * precision, 1 / kMostVariance);
            const Pack variance = 1 / max(1 / max(spread, kLeastVariance) - precision, least);
            const Complex mean = centre + (centre - last.equalised[u]) * (precision * variance);
            refined.mean[u] = last.mean[u] + (mean - last.mean[u]) * weights.damping[round];
            refined.variance[u] = last.variance[u] + (variance - last.variance[u]) * weights.damping[round];
        }
        refined.estimate(normal, noise);
    }
}

}  // namespace l2box::L2BOX_VARIANT
