"""Vector approximate message passing."""

from typing import ClassVar

import torch

from l2box import checks
from l2box.baselines.base import Baseline, iteration_count, ridge_system
from l2box.baselines.posterior import level_logits, level_moments
from l2box.baselines.ridge import EigenSolver, divide
from l2box.problem import Detection, Problem
from l2box.qam import Orders

# Both are on the odd-integer grid.
LEAST_VARIANCE = 1e-6
LEAST_PRECISION = 1e-3


class Vamp(Baseline):
    """EP with one precision p for all axes, so that one eigendecomposition serves every iteration and vector.

        C = (G / n0 + p I)^-1,  x = C (b / n0 + p m)         in the real model
        q = 1 / mean(C_uu) - p,  t = ((q + p) x - p m) / q
        e, v = the levels' means given N(t, 1 / q), and their average variance
        p = 1 / v - q,  m = (e / v - q t) / p                damped, and skipped if p would not be positive

    Args:
        qam: One order for all users.
        iterations: How many times the four steps run.
        damping: The share of the new message that an update takes.

    >>> Vamp(qam=4).bits([1 - 1j, -1 + 1j], [[1, 0.2], [0.2, 1]], 0.1).tolist()
    [[0, 1], [1, 0]]
    """

    name = "vamp"
    needs_n0 = has_llr = True
    tunable: ClassVar = {"damping": (0.05, 1.0)}

    def __init__(self, qam: Orders = 16, *, iterations: int = 30, damping: float = 0.7) -> None:
        super().__init__(qam)
        self.iterations = iteration_count(iterations)
        self.damping = checks.positive("damping", damping, 1)

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        equations = ridge_system(*problem[:3])
        spectrum = EigenSolver(equations)
        target = spectrum.to_eigenbasis(equations.target) * (self.qam.scale * (spectrum.values > 0).to(spectrum.values))
        noise = equations.ridge[..., None] * (self.qam.energy / 2)
        # Means are taken over the active users: a silent one would keep the shared variance high for ever.
        users = equations.active.to(noise) / equations.active.sum(-1, keepdim=True).clamp_min(1)
        directions = users @ spectrum.shares().mT

        prior_mean = noise.new_zeros(*target.shape, 2)
        prior_variance = torch.full_like(noise, self.qam.energy / 2)
        for _ in range(self.iterations):
            spectrum.ridge = noise / prior_variance
            inverse = (spectrum.values + spectrum.ridge).reciprocal()
            misfit = target - spectrum.values * spectrum.to_eigenbasis(torch.view_as_complex(prior_mean))
            shift = torch.view_as_real(spectrum.from_eigenbasis(inverse * misfit))
            gain = (spectrum.values * inverse) @ directions.mT
            mean = prior_mean + divide(shift, gain[..., None])
            precision = divide(gain / noise, inverse @ directions.mT)

            centre, variances = level_moments(self.qam.levels(mean), mean, precision[..., None])
            # The floor must stay below the message's own variance, or the update breaks down without noise.
            floor = (1e-3 / precision).clamp_max(LEAST_VARIANCE)
            variance = (variances.mean(-1) @ users.mT).maximum(floor)
            fitted = 1 / variance - precision
            # As in EP, a message with next to no precision is dropped. Flooring it instead gives a huge mean,
            # after which the decisions depend on rounding.
            step = self.damping * (fitted > LEAST_PRECISION).to(fitted)
            fitted = fitted.clamp_min(LEAST_PRECISION)
            fitted_mean = (centre / variance[..., None] - precision[..., None] * mean) / fitted[..., None]
            last_prior, prior_mean = prior_mean, torch.lerp(prior_mean, fitted_mean, step[..., None])
            prior_variance = torch.lerp(prior_variance, 1 / fitted, step)

        estimate = torch.view_as_complex(centre / self.qam.scale).to(problem.y.dtype)
        if not soft:
            return Detection(estimate)
        # Each user gets its own variance here: the shared one would make a weak user's LLRs far too sure.
        own, gain = spectrum.diagonals()
        mean, precision = last_prior + divide(shift, gain[..., None]), gain / (noise * own)
        logits = level_logits(self.qam.levels(mean), mean, precision[..., None])
        return Detection(estimate, self.qam.marginalise(logits).to(problem.n0.dtype))

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return antennas * users + 8 * users * users, antennas + users * (16 + 8 * self.qam.side)
