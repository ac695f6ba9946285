"""A few of a file's vectors, from which to judge whether it was read rightly."""

import math
from typing import Any, NamedTuple

import numpy as np

MAX_VECTORS = 512
MAX_WORK = 2**27  # in multiplications, for the factorisations of a sample
ROUNDING = 1e-10  # the share of a vector's power that single precision can leave unexplained
CONFIDENCE = 4.5  # the drop in log-likelihood that is three standard errors
BELIEVED = 3  # n0 may be this many times the noise that y shows, which is that of only some directions


class Sample(NamedTuple):
    """In double precision, and scaled so that each channel has norm 1. Vectors with a zero channel are left out."""

    y: np.ndarray  # (count, antennas)
    h: np.ndarray  # (count, antennas, users)
    n0: Any  # (count,), or None
    gain: np.ndarray  # (count,) the norms that the channels had
    places: tuple[np.ndarray, ...]  # an index into (1, *batch)
    live: np.ndarray  # the indices of the antennas that are not dead, and so are kept

    @property
    def spare(self) -> int:
        """The dimensions of one vector that lie outside the range of its channel."""
        return max(self.h.shape[1] - self.h.shape[2], 0)

    def outside(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of each vector that no symbols explain, which is noise; and the bases of the channels' ranges."""
        basis = np.linalg.qr(self.h).Q
        return self.y - times(basis, times(basis.conj().mT, self.y)), basis

    def noise(self) -> np.ndarray:
        """(count,) the noise variance as measured, which needs spare dimensions."""
        return power(self.outside()[0]) / self.spare

    def misfit(self, symbols: np.ndarray) -> np.ndarray:
        return power(self.y - times(self.h, symbols)) + ROUNDING * power(self.y) + 1e-300

    def measured(self) -> "Sample":
        """With the stated n0 if `y` agrees with it, and otherwise with the most noise that `y` allows.

        Along each left singular vector of `h`, the power of `y` is the squared singular value plus the noise.
        """
        basis, gains, _ = np.linalg.svd(self.h, full_matrices=False)
        inside, outside = np.abs(times(basis.conj().mT, self.y)) ** 2, power(self.outside()[0])
        stated = self.n0 if self.n0 is not None and self.n0.min() > 1e-100 else None
        shape = (self.gain.min() / self.gain).clip(1e-50) ** 2 if stated is None else stated
        factors = (np.mean(power(self.y) / shape) + 1e-100) * np.logspace(1, -12, 261)
        levels = factors[:, None] * shape + ROUNDING * (1 + power(self.y))
        costs = (outside / levels + self.spare * np.log(levels)).sum(1)
        costs += [np.sum(inside / each + np.log(each)) for each in (gains**2 + level[:, None] for level in levels)]
        most, least = np.flatnonzero(costs < costs.min() + CONFIDENCE)[[0, -1]]
        is_believed = stated is not None and factors[least] < 1 < BELIEVED * factors[most]
        return self._replace(n0=np.maximum(shape, levels[least]) if is_believed else levels[most])

    def whitened(self, covariance: np.ndarray) -> "Sample":
        """As seen in white noise, for a `covariance` that is one for all vectors or has the batch's axes."""
        own = covariance if covariance.ndim == 2 else covariance[None][self.places]
        factor = np.linalg.cholesky(own[..., self.live[:, None], self.live].astype(complex))
        inverse = np.linalg.inv(factor)
        scale = np.linalg.norm(inverse @ self.h, axis=(1, 2))[:, None]
        y, h, gain = times(inverse, self.y) / scale, inverse @ self.h / scale[..., None], self.gain * scale[:, 0]
        return self._replace(y=y, h=h, n0=gain**-2, gain=gain)


def power(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1) ** 2


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def take_sample(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray | None = None, used: np.ndarray | None = None
) -> Sample | None:
    """From arrays with their batch axes first. None if no channel carries anything, or the values overflow.

    `used` is false where a user sent nothing.
    """
    *batch, antennas, users = *y.shape, h.shape[-1]
    count = min(math.prod(batch), MAX_VECTORS, max(1, MAX_WORK // (antennas * users * max(users, 32))))
    index = np.unravel_index(np.random.default_rng(0).choice(math.prod(batch), count, replace=False), (1, *batch))
    h = np.broadcast_to(h, (1, *batch, antennas, users))[index].astype(complex)
    h = h if used is None else h * used[None][index][:, None]
    with np.errstate(all="ignore"):
        peak = np.abs(h).max((1, 2), initial=0)
        heard = peak > 0
        index, h = tuple(each[heard] for each in index), h[heard] / peak[heard, None, None]
        norm = np.linalg.norm(h, axis=(1, 2))
        h, gain = h / norm[:, None, None], norm * peak[heard]
        y = y[None][index].astype(complex) / gain[:, None]
        n0 = None if n0 is None else np.broadcast_to(n0, (1, *batch))[index] / gain / gain
        usable = heard.any() and np.isfinite(h).all() and power(y).max() < 1e100 and (n0 is None or n0.max() < 1e100)
    live = np.flatnonzero(y.any(0) | h.any((0, 2)))  # a dead antenna would pass for one without noise
    return Sample(y[:, live], h[:, live], n0, gain, index, live) if usable else None
