// Raises a stated noise that y refutes. See general/noise.py.
#pragma once

#include "linear.hpp"

namespace l2box::L2BOX_VARIANT {

inline Mask is_refuted(const NormalEquations& normal, const Linear& linear) {
    const Pack ratio = max(linear.residual / (normal.noise * Real(normal.antennas)), 1);
    return Real(normal.antennas) * (ratio - 1 - log(ratio)) > -std::log(kFailureOdds);
}

// In the lanes that are `rising`. `plain` is room for the estimate without a prior.
inline void raise_noise(NormalEquations& normal, Mask rising, Linear& plain) {
    const auto antennas = Real(normal.antennas);
    std::fill_n(plain.mean, plain.users, Complex{});
    std::fill_n(plain.variance, plain.users, splat(1));
    for (int step = 0; step < kNoiseRounds && any(rising); ++step) {
        plain.estimate(normal, normal.noise);
        const Pack misfit = plain.residual / normal.noise;
        rising &= step > 0 ? misfit > antennas + std::sqrt(antennas) : is_refuted(normal, plain);
        const Pack slope = max(1 - energy_of(plain.shift, plain.users) / misfit, 1 / kMostNoiseStep);
        normal.noise = rising ? normal.noise * (1 + (misfit / antennas - 1) / slope) : normal.noise;
    }
}

}  // namespace l2box::L2BOX_VARIANT
