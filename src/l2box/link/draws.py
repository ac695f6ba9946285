"""What a link draws: vectors with their channels, or whole slots."""

from typing import NamedTuple

import torch
from torch import Tensor

from l2box.detector.whitening import whiten


class Batch(NamedTuple):
    """The leading axes are (vectors,), or (channels, vectors_per_channel) where vectors share a channel."""

    y: Tensor  # (..., antennas)
    h: Tensor  # (..., antennas, users) as the receiver knows it; a shared axis has length 1
    n0: Tensor  # (...) with the distortion of any converter
    symbols: Tensor  # (..., users)
    bits: Tensor  # (..., users, bits per symbol), 0 in the places that a user of lower order leaves unused
    true_h: Tensor  # h without the estimation error


class Slots(NamedTuple):
    """Whole slots. The grid is (symbols, subcarriers); a channel that is constant over it has length 1 on both."""

    y: Tensor  # (slots, *grid, antennas)
    pilots: Tensor  # (*grid, users)
    data: Tensor  # (*grid) true where data is sent
    h: Tensor  # (slots, *grid, antennas, users) the true channel
    n0: Tensor  # (slots,) without the interference, and with the distortion of any converter
    symbols: Tensor  # (slots, *grid, users), 0 where there is no data
    bits: Tensor  # (slots, *grid, users, bits per symbol), likewise
    interference: Tensor  # (slots, *grid, antennas, interferers) their channels
    noise: Tensor  # (slots, *grid, antennas) the part of y that has the variance n0

    def with_noise(self, n0: Tensor) -> "Slots":
        """The same analogue draws, with the noise scaled to the variance `n0`, a scalar or (slots,)."""
        n0 = n0.to(self.n0).expand_as(self.n0)
        noise = self.noise * (n0 / self.n0).sqrt()[:, None, None, None]
        return self._replace(y=self.y - self.noise + noise, n0=n0, noise=noise)

    def covariance(self) -> Tensor:
        """(slots, *grid, antennas, antennas) of the noise and the interference together."""
        white = self.n0[:, None, None, None, None] * torch.eye(self.y.shape[-1])
        return white + self.interference @ self.interference.mH

    def part(self, where: slice) -> "Slots":
        """Some of the slots."""
        own = {name: part[where] for name, part in self._asdict().items() if name not in ("pilots", "data")}
        return self._replace(**own)


def with_true_channel(slots: Slots) -> Batch:
    """The data vectors, (slots, vectors in each), for a detector that is told the channel and the interference."""

    def own(part: Tensor) -> Tensor:
        return part[:, 0] if part.shape[1:3] == (1, 1) else part[:, slots.data]

    y, h = own(slots.y), own(slots.h)
    if slots.interference.shape[-1]:  # the noise becomes white, and keeps the variance n0
        y, h = whiten(y, h, own(slots.covariance()) / slots.n0[:, None, None, None])
    return Batch(y, h, slots.n0[:, None].expand(y.shape[:2]), own(slots.symbols), own(slots.bits), h)
