// What a model file holds. l2box/bridge/model_file.py writes it, and describes the format.
#pragma once

#include <cstddef>

#include "constants.hpp"
#include "l2box.h"

namespace l2box {

constexpr int kMaxPlanes = 5, kMaxSide = 1 << kMaxPlanes;
constexpr int kSources = 4, kBitInputs = 2 * kSources;

enum class Kind { kMmse, kSearch, kLayers };

// One plane's scalars in one layer, as in admm/schedule.py.
template <class Real>
struct Scalars {
    Real rho_box, rho_sphere, slope, radius, step_box, step_sphere, dual_gain, dual_decay;
    Real relax_box, relax_sphere, carry, look_ahead;
};

// Their number, and how the option `by_precision` makes two of them depend on each user's weight.
constexpr int kScalars = 12;
template <class Real>
struct Row {
    Scalars<Real> scalars;
    Real slope_tilt, gain_tilt;
};

// See admm/feedback.py.
template <class Real>
struct Feedback {
    Real hidden[kHidden][kFeedbackInputs], output[kScalars * kMaxPlanes][kHidden];
    const Real* hidden_bias;  // [layer][unit]
};

template <class Real, int Inputs, int Outputs>
struct Network {
    Real hidden[kHidden][Inputs], hidden_bias[kHidden], output[Outputs][kHidden], output_bias[Outputs];
};

template <class Real>
struct Weights {
    Real readout[5];
    Real damping[kRefinements], least_share;
    Real trust[3], growth, perturbation;
    Network<Real, kFeatures, 1> gate[3];  // for the first search, a wider one and a restart
    Network<Real, 2 * kBitInputs + kFeatures, kSources> blend;
};

template <class Real>
struct Numbers {
    Weights<Real> weights;
    Feedback<Real> feedback;
    const Row<Real>* table;  // [branch][layer][plane]
};

struct Effort {
    int paths, restarts;
    double price;
};

}  // namespace l2box

struct l2box_model {
    l2box::Kind kind;
    int bits, planes;  // of the highest order
    int layers, branches, shallow;
    bool equilibrate, by_precision, has_tilts, has_feedback, guard, searches, skips_layers, blends;
    double tolerance;
    int effort;
    l2box::Effort efforts[3];  // fast, normal and best
    l2box::Numbers<float> in_single;
    l2box::Numbers<double> in_double;
};
