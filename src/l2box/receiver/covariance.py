"""The covariance of noise and interference, from residuals."""

from typing import NamedTuple

import torch
from torch import Tensor

from l2box.detector.tensors import widest

FLOOR = 1e-7  # of the largest eigenvalue, so that single precision can still whiten
TINY = 1e-30  # stands in for no noise at all


class Noise(NamedTuple):
    """A covariance E[n n^H]."""

    values: Tensor  # (..., B) its eigenvalues
    whitening: Tensor  # (..., B, B) which whitens row vectors

    def covariance(self) -> Tensor:
        return scatter_of((self.whitening * self.values[..., None, :]).mH)

    def root(self) -> Tensor:
        """The whitening that is Hermitian, and so changes little where the covariance does."""
        return (self.whitening * self.values.sqrt()[..., None, :]) @ self.whitening.mH


def estimate_covariance(residuals: Tensor) -> Tensor:
    """(..., B, B) E[n n^H] from (..., samples, B) residuals. It is positive definite, however few they are.

    >>> noise = torch.randn(40, 8, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    >>> covariance = estimate_covariance(noise)
    >>> torch.allclose(covariance, noise.abs().square().mean() * torch.eye(8) + 0j, atol=1e-5)
    True
    """
    samples = widest(residuals.real.new_tensor(residuals.shape[-2]))
    return noise_of(scatter_of(widest(residuals)), samples).covariance().to(residuals.dtype)


def scatter_of(vectors: Tensor) -> Tensor:
    """(..., B, B) the sum of v v^H over (..., samples, B)."""
    return vectors.mT @ vectors.conj()


def noise_of(scatter: Tensor, samples: Tensor, floor: Tensor | float = 0) -> Noise:
    """The noise that gave `scatter` (..., B, B), the sum of n n^H over (...) `samples`.

    A sample's eigenvalues spread even where the true ones are equal. So the longest run of them that white noise
    could explain is replaced by its mean, and the others are kept.
    """
    sample = scatter / samples[..., None, None]
    # The strongest come first. Repeated eigenvalues have no gradient.
    vectors = torch.linalg.eigh(sample.detach())[1].flip(-1)
    values = (vectors.conj() * (sample @ vectors)).sum(-2).real.clamp_min(0)
    place = torch.arange(values.shape[-1], device=values.device)
    samples = samples.detach()[..., None].clamp_min(1)
    # Each stronger direction was fitted to these very samples, and has used up one of them.
    left = (samples - place).clamp_min(1)

    # A run is (first, last), on the last two axes.
    length = (place - place[:, None] + 1).clamp_min(1)
    mean = (values[..., None, :] * (place >= place[:, None])).cumsum(-1) / length
    edge = (length / left[..., None]).sqrt()  # Marchenko and Pastur's limits are (1 +- edge)^2
    slack = left[..., None] ** (-2 / 3)  # and by Tracy and Widom's law, chance passes them by about this much
    white = (values[..., :, None] <= mean * (1 + edge + slack) ** 2) & (place >= place[:, None])
    white &= values[..., None, :] >= mean * (1 - edge - slack).clamp_min(0) ** 2
    # With few samples for each antenna, the run must hold the directions in which little or nothing was seen.
    seen = samples[..., None] - place[:, None]
    is_last = (white | (seen < 2)) & (seen >= 1) & (place == place[-1])
    white = white.where(samples[..., None] >= 2 * len(place), is_last)
    best = (length * white).flatten(-2).argmax(-1, keepdim=True)
    first, last = best // len(place), best % len(place)

    inside = (place >= first) & (place <= last)
    values = mean.flatten(-2).gather(-1, best).where(inside, values)
    # Fitting the stronger directions took a share of this one's power, and their error leaks as much again into it.
    unfitted = left.expand_as(values).gather(-1, first.where(inside, place)) / samples
    values = values / unfitted**2
    values = values + FLOOR * values.amax(-1, keepdim=True) + TINY
    values = values * (floor / values.mean(-1, keepdim=True)).clamp_min(1)
    return Noise(values, vectors.conj() * values.rsqrt()[..., None, :])
