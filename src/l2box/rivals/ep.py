"""Expectation propagation (Cespedes, Olmos, Sanchez-Fernandez and Perez-Cruz, 2014)."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from l2box import checks
from l2box.qam import Qam
from l2box.rivals.base import iteration_count, normal_equations
from l2box.rivals.posterior import MessagePassing
from l2box.rivals.ridge import accurate_gain, divide, positive_inverse

LEAST_VARIANCE = 1e-6  # on the unit-energy grid


class Ep(MessagePassing):
    """A Gaussian stands in for the constellation on each real axis, and is refitted after each inversion.

    `smoothing` is the share of the old Gaussian that an update keeps. `initial_variance` is in units of the
    constellation's: Sionna starts from side / (side - 1), and a wider start helps on square channels. Each
    vector has its own variances, so vectors on one channel share no factorisation.
    """

    name = "ep"
    tunable: ClassVar = {"smoothing": (0.5, 0.99), "initial_variance": (0.25, 100.0)}

    def __init__(
        self, qam: int | str | Qam = 16, *, iterations: int = 10, smoothing: float = 0.9, initial_variance: float = 1.0
    ) -> None:
        super().__init__(qam)
        self.iterations = iteration_count(iterations)
        self.smoothing = checks.number("smoothing", smoothing, 0, 1)
        self.initial_variance = checks.number("initial_variance", initial_variance, 0.01, 100)

    def solve(self, y: Tensor, h: Tensor, n0: Any) -> Tensor:
        return self._symbols(self._extrinsic(y, h, n0)[0], y)

    def _extrinsic(self, y: Tensor, h: Tensor, n0: Tensor) -> tuple[Tensor, Tensor]:
        problem = normal_equations(y, h, n0)
        gram = _real_form(problem.gram)
        target = torch.view_as_real(problem.target).flatten(-2) * self.qam.scale
        noise = problem.ridge[..., None] * (self.qam.energy / 2)
        least = problem.least[..., None] / noise

        prior_mean, prior = torch.zeros_like(target), torch.full_like(target, 2 / self.qam.energy)
        prior = (prior / self.initial_variance).maximum(least)
        for _ in range(self.iterations):
            mean, precision = _cavity(gram, target, noise, prior_mean, prior)
            centre, variance = self._moments(mean, precision)
            posterior = variance.clamp_min(LEAST_VARIANCE * self.qam.energy).reciprocal()
            # An axis whose new precision is not positive keeps its old Gaussian.
            step = (1 - self.smoothing) * (posterior - precision > least).to(prior.dtype)
            weighted = torch.lerp(prior * prior_mean, posterior * centre - precision * mean, step)
            prior = torch.lerp(prior, posterior - precision, step)
            prior_mean = weighted / prior
        return mean.unflatten(-1, (-1, 2)), precision.unflatten(-1, (-1, 2))

    def _cost(self, antennas: int, users: int) -> tuple[int, int]:
        return antennas * users + 6 * users * users, antennas + 16 * users * users + 8 * users * self.qam.side


def _cavity(gram: Tensor, target: Tensor, noise: Tensor, mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """(C, M, 2U) what the model and the other axes' Gaussians say about each axis: a mean and a precision.

    The textbook form, 1 / variance - precision, cancels to nothing once an axis is nearly certain.
    """
    ridge = noise * precision
    shifted = gram[:, None].repeat(1, target.shape[1], 1, 1)
    shifted.diagonal(dim1=-2, dim2=-1).add_(ridge)
    inverse = positive_inverse(shifted).mT
    own = inverse.diagonal(dim1=-2, dim2=-1)
    gain = accurate_gain(1 - ridge * own, (inverse * gram[:, None]).sum(-1))
    shift = ((target - mean @ gram)[..., None, :] @ inverse)[..., 0, :]
    return mean + divide(shift, gain), gain / (noise * own)


def _real_form(gram: Tensor) -> Tensor:
    """(C, 2U, 2U) for vectors whose real and imaginary parts alternate."""
    rows = torch.stack([torch.view_as_real(gram.conj().resolve_conj()), torch.view_as_real(gram).flip(-1)], dim=-3)
    return rows.flatten(-2).flatten(-3, -2)
