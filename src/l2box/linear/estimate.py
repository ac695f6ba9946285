"""The unbiased linear estimate of each user, with a Gaussian of its own in place of every other user's constellation.

With the Gaussians' means m and variances v:

    C    = (G + diag(n0 / v))^-1
    gain = diag(C G)
    equalised = m + C (b - G m) / gain,  in noise of precision gain / (n0 diag(C))

m = 0 and v = 1 give LMMSE, and a prior's moments give MMSE-PIC.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from l2box.constants import LEAST_BELIEF, LEAST_VARIANCE, MARGIN
from l2box.detector.tensors import is_known
from l2box.linear.equations import NormalEquations

LIMIT = -math.log(LEAST_BELIEF)


class Gaussians(NamedTuple):
    """What stands in for each user's constellation. Both are (C, M, U)."""

    mean: Tensor
    variance: Tensor

    @classmethod
    def fitted(cls, normal: NormalEquations, logits: Tensor, least: Tensor | float = LEAST_VARIANCE) -> "Gaussians":
        """With the moments of the levels under the log-weights (C, M, U, 2, side)."""
        mean, variance = normal.qam.axis_moments(logits)
        return cls(torch.view_as_complex(mean), variance.sum(-1).clamp(min=least))

    @classmethod
    def standard(cls, normal: NormalEquations) -> "Gaussians":
        """Of unit energy, as without a prior."""
        return cls(torch.zeros_like(normal.target), torch.ones_like(normal.target.real))

    def distance(self, symbols: Tensor) -> Tensor:
        """(C, M) sum |s - m|^2 / v."""
        return ((symbols - self.mean).abs().square() / self.variance).sum(-1)


class Linear(NamedTuple):
    """What the linear estimate says."""

    gaussians: Gaussians
    equalised: Tensor  # (C, M, U)
    precision: Tensor  # (C, M, U)
    capacity: Tensor  # (C, M) ln det(I + G diag(v) / n0): the nats that the channel could carry
    misfit: Tensor  # (C, M) the least ||y - Hs||^2 / n0 + sum |s - m|^2 / v. Its mean is B if n0 is right.
    cancelled: Tensor  # (C, M, U) the precision of each user once the later ones are known and cancelled
    distance: Tensor  # (C, M) the part of `misfit` that is the sum over users

    def llr(self, normal: NormalEquations) -> Tensor:
        """(C, M, U, bits per symbol) extrinsic LLRs."""
        return normal.qam.demap(self.equalised, self.precision, normal.prior)


def equalise(normal: NormalEquations, gaussians: Gaussians) -> Linear:
    (mean, variance), gram, noise = gaussians, normal.gram[:, None], normal.noise[..., None]
    ridge = noise / variance
    is_shared = not ridge.requires_grad and is_known((ridge == ridge[:, :1]).all())
    factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(ridge[:, :1] if is_shared else ridge))[0]
    inverse, gradient = torch.cholesky_inverse(factor), normal.gradient(mean[:, :, None])[:, :, 0]
    own, shift = inverse.diagonal(dim1=-2, dim2=-1).real, torch.einsum("cmuv,cmv->cmu", inverse, gradient)
    gain = 1 - own * ridge
    gain = gain.where(gain > 0.1, (inverse * gram.mT).real.sum(-1)).clamp_min(0)  # the first form cancels near 0
    equalised = mean + shift / gain.masked_fill(gain < 1e-28, torch.inf)
    pivots = factor.diagonal(dim1=-2, dim2=-1).real.square()
    capacity, cancelled = (pivots / ridge).log().sum(-1), (pivots - ridge).clamp_min(0) / noise
    misfit = (normal.misfit(mean) - (gradient.conj() * shift).real.sum(-1) / normal.noise).clamp_min(0)
    return Linear(
        gaussians, equalised, gain / (noise * own), capacity, misfit, cancelled, gaussians.distance(mean + shift)
    )


def with_fallback(listed: Tensor, others: Tensor, odds: Tensor) -> Tensor:
    """The LLRs of a list, or of one answer, mixed with `others` by the log-odds (C, M) that it lacks the truth.

    Beyond the margin those bits count as unknown, which spares the core the work of finding the `others`.
    """
    others = others.where(odds[..., None, None] > -MARGIN, 0)
    dropped, held = (each.sigmoid()[..., None, None] for each in (odds, -odds))
    listed, others = listed.clamp(-LIMIT, LIMIT), others.clamp(-LIMIT, LIMIT)
    one, zero = (held * (sign * listed).sigmoid() + dropped * (sign * others).sigmoid() for sign in (1, -1))
    return one.log() - zero.log()
