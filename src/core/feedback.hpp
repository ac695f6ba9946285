// Each lane's own scalars, from its progress. See admm/feedback.py.
#pragma once

#include "iteration.hpp"

namespace l2box::L2BOX_VARIANT {

inline Pack bounded(Pack input) { return 4 * squash(input, 4); }

// The first three of the network's inputs. `to_grid` takes a user's sum of planes to its own odd integers.
template <int Planes>
void measure_progress(const Iteration& iteration, const Pack* to_grid, Pack* inputs) {
    constexpr Real kWhole = 1 << 20;  // past this, single precision has lost the place between two levels anyway
    Pack sizes[3] = {};
    for (int a = 0; a < iteration.width; ++a) {
        const Iteration::State* planes = iteration.state + a * Planes;
        Pack x{};
        L2BOX_UNROLL
        for (int q = 0; q < Planes; ++q) x += Real(1 << q) * planes[q].x;
        const Pack place = min(abs(x * to_grid[a / 2]), kWhole), off_grid = place - 2 * truncate(place / 2) - 1;
        const Pack outside = x - iteration.in_box[a], dual = planes[0].dual_box + planes[0].dual_sphere;
        if (iteration.is_active(a, Planes - 1)) sizes[0] += off_grid * off_grid;
        sizes[1] += outside * outside;
        sizes[2] += dual * dual;
    }
    for (int i = 0; i < 3; ++i)
        inputs[i] = bounded(log(min(sizes[i] / Real(iteration.width) + kSettled, kExcluded) / std::sqrt(kSettled)));
}

template <int Planes>
void adjust(const Feedback<Real>& network, int layer, const Pack* inputs, const Row<Real>* rows, Scalars<Pack>* own) {
    Pack units[kHidden];
    for (int i = 0; i < kHidden; ++i) {
        Pack unit = splat(network.hidden_bias[layer * kHidden + i]);
        L2BOX_UNROLL
        for (int f = 0; f < kFeedbackInputs; ++f) unit += network.hidden[i][f] * inputs[f];
        units[i] = max(unit, 0);
    }
    for (int q = 0; q < Planes; ++q) {
        Pack offset[kScalars] = {};
        for (int i = 0; i < kHidden; ++i) {
            L2BOX_UNROLL
            for (int k = 0; k < kScalars; ++k) offset[k] += network.output[k * Planes + q][i] * units[i];
        }
        const auto factor = [&](int k) { return exp(min(offset[k], kExpRange)); };
        const Scalars<Real>& s = rows[q].scalars;
        own[q] = {s.rho_box * factor(0),      s.rho_sphere * factor(1), s.slope * factor(2),
                  s.radius * factor(3),       s.step_box * factor(4),   s.step_sphere * factor(5),
                  s.dual_gain * factor(6),    s.dual_decay * factor(7), s.relax_box + offset[8],
                  s.relax_sphere + offset[9], s.carry + offset[10],     s.look_ahead + offset[11]};
    }
}

}  // namespace l2box::L2BOX_VARIANT
