"""Vector approximate message passing."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.qam import Qam
from l2box.rivals.base import iteration_count, normal_equations
from l2box.rivals.posterior import MessagePassing
from l2box.rivals.ridge import Spectrum, divide

# Both are on the odd-integer grid.
LEAST_VARIANCE = 1e-6
LEAST_PRECISION = 1e-3


class _Last(NamedTuple):
    """The last iteration. The tensors are (C, M, U, 2), but for the noise."""

    estimate: Tensor  # the posterior mean
    prior_mean: Tensor
    shift: Tensor  # the linear estimate, less the prior mean
    noise: Tensor  # (C, M, 1)
    spectrum: Spectrum


class Vamp(MessagePassing):
    """EP with one variance for all axes, so that one eigendecomposition serves every iteration and vector.

    `damping` is the share of the new message that an update takes.
    """

    name = "vamp"
    tunable: ClassVar = {"damping": (0.05, 1.0)}

    def __init__(self, qam: int | str | Qam = 16, *, iterations: int = 30, damping: float = 0.7) -> None:
        super().__init__(qam)
        self.iterations = iteration_count(iterations)
        self.damping = checks.positive("damping", damping, 1)

    def solve(self, y: Tensor, h: Tensor, n0: Any) -> Tensor:
        return self._symbols(self._iterate(y, h, n0).estimate, y)

    def _extrinsic(self, y: Tensor, h: Tensor, n0: Tensor) -> tuple[Tensor, Tensor]:
        # Each user gets its own variance here: the shared one would make a weak user's LLRs far too sure.
        last = self._iterate(y, h, n0)
        own, gain = last.spectrum.diagonals()
        return last.prior_mean + divide(last.shift, gain[..., None]), (gain / (last.noise * own))[..., None]

    def _iterate(self, y: Tensor, h: Tensor, n0: Tensor) -> _Last:
        problem = normal_equations(y, h, n0)
        spectrum = Spectrum(problem)
        target = spectrum.to_eigenbasis(problem.target) * (self.qam.scale * (spectrum.values > 0).to(spectrum.values))
        noise = problem.ridge[..., None] * (self.qam.energy / 2)
        # Means are taken over the users who are heard: a silent one would keep the shared variance high for ever.
        users = problem.heard.to(noise) / problem.heard.sum(-1, keepdim=True).clamp_min(1)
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

            centre, variances = self._moments(mean, precision[..., None])
            last = _Last(centre, prior_mean, shift, noise, spectrum)
            # The floor must stay below the message's own variance, or the update breaks down without noise.
            floor = (1e-3 / precision).clamp_max(LEAST_VARIANCE)
            variance = (variances.mean(-1) @ users.mT).maximum(floor)
            fitted = 1 / variance - precision
            # As in EP, a message with next to no precision is dropped. Flooring it instead gives a huge mean,
            # after which the decisions depend on rounding.
            step = self.damping * (fitted > LEAST_PRECISION).to(fitted)
            fitted = fitted.clamp_min(LEAST_PRECISION)
            fitted_mean = (centre / variance[..., None] - precision[..., None] * mean) / fitted[..., None]
            prior_mean = torch.lerp(prior_mean, fitted_mean, step[..., None])
            prior_variance = torch.lerp(prior_variance, 1 / fitted, step)
        return last

    def _cost(self, antennas: int, users: int) -> tuple[int, int]:
        return antennas * users + 8 * users * users, antennas + users * (16 + 8 * self.qam.side)
