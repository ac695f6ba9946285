// Which vectors a further search is spent on. See general/gate.py.
#pragma once

#include "evidence.hpp"

namespace l2box::L2BOX_VARIANT {

constexpr Real kLogisticScale = 1.7_r;                  // sigmoid(1.7 z) is within 0.01 of the normal distribution
constexpr Real kLogFailureOdds = -6.907755278982137_r;  // ln 1e-3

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
    const Pack beyond = max(evidence.distance, 0), surprise = beyond * beyond / 2;
    gain += evidence.hazard;
    if (purpose == kRestart) return gain - softplus(-kLogFailureOdds - surprise);
    return gain - softplus(-evidence.doubt - surprise) - softplus(-kLogisticScale * evidence.distance);
}

}  // namespace l2box::L2BOX_VARIANT
