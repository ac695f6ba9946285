"""A few of a file's vectors, from which to judge whether it was read rightly."""

from typing import NamedTuple

import numpy as np

from l2box.files.axes import sample_index

ROUNDING = 1e-10  # the share of a vector's power that single precision can leave unexplained


class Sample(NamedTuple):
    """In double precision, and scaled so that each channel has norm 1. Vectors with a zero channel are left out."""

    y: np.ndarray  # (count, antennas)
    h: np.ndarray  # (count, antennas, users)
    n0: np.ndarray | None  # (count,)
    gain: np.ndarray  # (count,) the norms that the channels had
    places: tuple[np.ndarray, ...]  # an index into (1, *batch)

    @property
    def spare(self) -> int:
        """The dimensions of one vector that lie outside the range of its channel."""
        return max(self.h.shape[1] - self.h.shape[2], 0)

    def outside(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of each vector that no symbols explain, which is noise; and the bases of the channels' ranges."""
        basis = np.linalg.qr(self.h).Q
        return self.y - (basis @ (basis.conj().mT @ self.y[..., None]))[..., 0], basis

    def noise(self) -> np.ndarray:
        """(count,) the noise variance as measured, which needs spare dimensions."""
        return power(self.outside()[0]) / self.spare

    def misfit(self, symbols: np.ndarray) -> np.ndarray:
        return power(self.y - (self.h @ symbols[..., None])[..., 0])


def power(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1) ** 2


def take_sample(y: np.ndarray, h: np.ndarray, n0: np.ndarray | None = None) -> Sample | None:
    """From arrays with their batch axes first. None if no channel carries anything, or the values overflow."""
    *batch, antennas = y.shape
    users = h.shape[-1]
    index = sample_index(tuple(batch), antennas, users)
    h = np.broadcast_to(h, (1, *batch, antennas, users))[index].astype(complex)
    with np.errstate(all="ignore"):
        peak = np.abs(h).max((1, 2), initial=0)
        heard = peak > 0
        index, h = tuple(each[heard] for each in index), h[heard] / peak[heard, None, None]
        norm = np.linalg.norm(h, axis=(1, 2))
        h, gain = h / norm[:, None, None], norm * peak[heard]
        y = y[None][index].astype(complex) / gain[:, None]
        n0 = None if n0 is None else np.broadcast_to(n0, (1, *batch))[index] / gain / gain
        usable = heard.any() and np.isfinite(h).all() and power(y).max() < 1e100 and (n0 is None or n0.max() < 1e100)
    return Sample(y, h, n0, gain, index) if usable else None
