"""Expectation propagation (Cespedes, Olmos, Sanchez-Fernandez and Perez-Cruz, 2014)."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from l2box import checks
from l2box.baselines.base import Baseline, RidgeSystem, iteration_count, ridge_system
from l2box.baselines.posterior import level_logits, level_moments
from l2box.baselines.ridge import accurate_gain, divide, positive_inverse
from l2box.checks.syntax import ALL_ORDERS
from l2box.detector.tensors import real_form
from l2box.problem import Detection, Problem
from l2box.qam import BPSK, Orders

LEAST_VARIANCE = 1e-6  # on the unit-energy grid


class Ep(Baseline):
    """Expectation propagation: a Gaussian (mean m, precision p) stands in for the constellation on each real axis.

        C = (G / n0 + diag(p))^-1,  x = C (b / n0 + p m)     in the real model
        q = 1 / C_uu - p,  t = (x / C_uu - p m) / q          what the others say of axis u
        e, v = the mean and variance of the levels, given N(t, 1 / q) and the prior
        p = 1 / v - q,  p m = e / v - q t                    smoothed, and skipped if p would not be positive

    The estimate is the last t, and the LLRs come from the last t and q. Each vector has its own variances, so
    vectors on one channel share no factorisation.

    Args:
        qam: One order, or one for each user.
        iterations: How many times the four steps run.
        smoothing: The share of the old Gaussian that an update keeps.
        initial_variance: In units of the constellation's, or the prior's. Sionna starts from side / (side - 1), and
            a wider start helps on square channels.

    >>> Ep(qam=[4, 16]).bits([1 - 1j, -1 + 1j], [[1, 0.2], [0.2, 1]], 0.1).tolist()
    [[0, 1, 0, 0], [1, 0, 1, 1]]
    """

    name = "ep"
    needs_n0 = has_llr = takes_prior = takes_mixed_orders = True
    takes_orders = ALL_ORDERS
    tunable: ClassVar = {"smoothing": (0.5, 0.99), "initial_variance": (0.25, 100.0)}

    def __init__(
        self, qam: Orders = 16, *, iterations: int = 10, smoothing: float = 0.9, initial_variance: float = 1.0
    ) -> None:
        super().__init__(qam)
        self.iterations = iteration_count(iterations)
        self.smoothing = checks.number("smoothing", smoothing, 0, 1)
        self.initial_variance = checks.number("initial_variance", initial_variance, 0.01, 100)

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        (y, h, n0), qam = problem[:3], self.qam
        if qam.mixed:  # puts each user's levels on the odd integers
            h = h * (qam.scale / qam.scales(h))
        mean, precision = self._iterate(ridge_system(y, h, n0), problem.prior)
        scale: Any = qam.scales(mean)[:, None] if qam.mixed else qam.scale
        estimate = torch.view_as_complex(mean * qam.axes(mean) / scale).to(y.dtype)
        if not soft:
            return Detection(estimate)
        logits = level_logits(qam.levels(mean), mean, precision)
        return Detection(estimate, qam.marginalise(logits, problem.prior).to(n0.dtype))

    def _iterate(self, equations: RidgeSystem, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        """(C, M, U, 2) the mean and precision of the last message to each axis, on the odd-integer grid."""
        gram = real_form(equations.gram)
        target = torch.view_as_real(equations.target).flatten(-2) * self.qam.scale
        if BPSK in self.qam.for_users(equations.gram.shape[-1]):  # the imaginary axis sends nothing
            used = self.qam.axes(gram).expand(equations.gram.shape[-1], 2).flatten()
            gram, target = gram * used * used[:, None], target * used
        noise = equations.ridge[..., None] * (self.qam.energy / 2)
        least = equations.least_ridge[..., None] / noise
        levels, log_prior = self.qam.levels(target), self._log_prior(prior, target)
        least_variance = LEAST_VARIANCE * self.qam.energy

        zero = torch.zeros_like(target)
        fitted_mean, variance = level_moments(levels, zero, zero, log_prior)
        fitted = (variance.clamp_min(least_variance).reciprocal() / self.initial_variance).maximum(least)
        for _ in range(self.iterations):
            mean, precision = _cavity(gram, target, noise, fitted_mean, fitted)
            centre, variance = level_moments(levels, mean, precision, log_prior)
            posterior = variance.clamp_min(least_variance).reciprocal()
            # An axis whose new precision is not positive keeps its old Gaussian.
            step = (1 - self.smoothing) * (posterior - precision > least).to(fitted.dtype)
            weighted = torch.lerp(fitted * fitted_mean, posterior * centre - precision * mean, step)
            fitted = torch.lerp(fitted, posterior - precision, step)
            fitted_mean = weighted / fitted
        return mean.unflatten(-1, (-1, 2)), precision.unflatten(-1, (-1, 2))

    def _log_prior(self, prior: Tensor | None, like: Tensor) -> Tensor | None:
        """(side, C, M, 2U) the levels' log-weights, if they differ. The largest is 0, so a zero prior adds nothing."""
        if prior is None and not self.qam.mixed:
            return None
        weights = self.qam.log_prior(prior, like).flatten(-3, -2)
        return (weights - weights.amax(-1, keepdim=True)).expand(*like.shape, -1).movedim(-1, 0).contiguous()

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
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
