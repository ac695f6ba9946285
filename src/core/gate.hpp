// Which vectors a further search is spent on. See general/gate.py.
#pragma once

#include "evidence.hpp"

namespace l2box::L2BOX_VARIANT {

enum Purpose { kFirst, kWider, kRestart };

// The logarithm of what a further search is expected to gain.
inline Pack expected_gain(const Weights<Real>& weights, const Evidence& evidence, Purpose purpose) {
    const auto& network = weights.gate[purpose];
    Pack gain = splat(network.output_bias[0]);
    for (int i = 0; i < kHidden; ++i) {
        Pack unit = splat(network.hidden_bias[i]);
        L2BOX_UNROLL
        for (int f = 0; f < kFeatures; ++f) unit += network.hidden[i][f] * evidence.features[f];
        gain += network.output[0][i] * max(unit, 0);
    }
    if (purpose == kFirst) return gain;
    const Pack beyond = max(evidence.distance, 0), log_odds = beyond * beyond / 2;
    gain += evidence.union_bound;
    if (purpose == kRestart) return gain - softplus(-std::log(kFailureOdds) - log_odds);
    return gain - softplus(-evidence.pruned_odds - log_odds) - softplus(-kLogisticScale * evidence.distance);
}

}  // namespace l2box::L2BOX_VARIANT
