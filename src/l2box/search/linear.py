"""The unbiased linear estimate of each user, with a Gaussian of its own in place of every other user's constellation.

With the Gaussians' means m and variances v:

    C    = (G + diag(n0 / v))^-1
    gain = diag(C G)
    seen = m + C (b - G m) / gain,  in noise of precision gain / (n0 diag(C))

m = 0 and v = 1 give LMMSE, and a prior's moments give MMSE-PIC. A round of refinement refits each Gaussian to its
user's posterior, as expectation propagation does.
"""

import torch
from torch import Tensor

from l2box.kernel import launcher
from l2box.problem import Detection, Problem
from l2box.qam import Qam
from l2box.search.precision import in_double, least_noise, with_enough_precision
from l2box.tensors import column_energy

STEP = 0.8  # the share of the way to the refitted Gaussian
LEAST_VARIANCE, MOST_VARIANCE = 1e-6, 2.0
LEAST_SHARE = 0.05  # of the precision of what is seen: the least that a refitted Gaussian has


def linear_estimate(problem: Problem, qam: Qam, *, soft: bool, rounds: int = 0) -> Detection:
    """What is seen of each user after `rounds` of refinement, and its extrinsic LLRs if `soft`."""

    def fused(part: Problem) -> tuple[Tensor, Tensor | None, Tensor]:
        floor, constants = (
            least_noise(part.h.shape[-1], part.y.dtype),
            (STEP, LEAST_VARIANCE, LEAST_SHARE, MOST_VARIANCE),
        )
        return launcher("linear").launch(part, qam, soft, rounds, floor, constants)

    if problem.fused:
        return Detection(*with_enough_precision(fused, problem))
    wide = in_double(problem)
    seen, precision = _refine(wide, qam, rounds)
    llr = qam.demap(seen, precision, wide.prior).to(problem.y.dtype.to_real()) if soft else None
    return Detection(seen.to(problem.y.dtype), llr)


def level_moments(logits: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of `levels` under the log-weights (..., side)."""
    weights = logits.softmax(-1)
    mean = (weights * levels).sum(-1)
    return mean, (weights * (levels - mean[..., None]).square()).sum(-1)


def _refine(problem: Problem, qam: Qam, rounds: int) -> tuple[Tensor, Tensor]:
    y, h, n0, prior = problem[:4]
    assert n0 is not None
    floor = least_noise(h.shape[-1], y.dtype) * column_energy(h.detach()).amax(-1, keepdim=True).clamp_min(1e-3)
    gram, target, noise = (h.mH @ h)[:, None], y @ h.conj(), n0.maximum(floor)[..., None]
    log_prior = qam.log_prior(prior, y)

    def posterior(logits: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = qam.axis_moments(logits)
        return torch.view_as_complex(mean), variance.sum(-1).clamp_min(LEAST_VARIANCE)

    def equalise(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram + torch.diag_embed(noise / variance)))
        own = inverse.diagonal(dim1=-2, dim2=-1).real
        gain = 1 - own * noise / variance
        gain = gain.where(gain > 0.1, (inverse * gram.mT).real.sum(-1)).clamp_min(0)  # the first form cancels near 0
        shift = (inverse @ (target - mean @ gram[:, 0].mT)[..., None])[..., 0]
        return mean + shift / gain.masked_fill(gain < 1e-28, torch.inf), gain / (noise * own)

    mean, variance = (torch.zeros_like(target), torch.ones_like(target.real)) if prior is None else posterior(log_prior)
    seen, precision = equalise(mean, variance)
    for _ in range(rounds):
        centre, spread = posterior(qam.log_likelihood(seen, precision) + log_prior)
        fitted = 1 / (1 / spread - precision).maximum(LEAST_SHARE * precision).clamp_min(1 / MOST_VARIANCE)
        mean = mean + STEP * (centre + (centre - seen) * precision * fitted - mean)
        variance = variance + STEP * (fitted - variance)
        seen, precision = equalise(mean, variance)
    return seen, precision
