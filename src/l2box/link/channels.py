"""The statistical channel models, and what all models share."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.link.seeds import Stream

SECTOR = 2 * math.pi / 3
LIGHT = 299_792_458.0
GHZ = 3.5  # the carrier, unless a model's option says otherwise
PATHS, SPREAD = 24, 100e-9  # of a Rayleigh channel over a slot; the delay spread is the default, in seconds


class Motion(NamedTuple):
    """What a slot asks of a channel."""

    symbols: int
    interval: float  # seconds from one symbol to the next
    speeds: list[float]  # the most that each user may have, in m/s
    spread: float | None = None  # the delay spread in seconds, for a model that `takes_spread`

    def times(self) -> Tensor:
        return self.interval * torch.arange(self.symbols, dtype=torch.float32)


class Paths(NamedTuple):
    gains: Tensor  # (count, users, paths, symbols, antennas)
    delays: Tensor  # (count, users, paths) in seconds


class ChannelModel:
    """Draws channels of mean entry power 1. A subclass's keyword-only arguments are its options."""

    paired = False  # whether each channel comes with a receiver's estimate of it
    moves = False  # whether its `paths` change with time
    takes_spread = False
    scaled_as_a_whole = False  # whether each slot is scaled to mean entry power 1, since its `paths` are not

    def __init__(self, antennas: int, users: int) -> None:
        self.antennas, self.users = antennas, users

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        """(count, antennas, users) complex64; if `paired`, a stack of two such: the true channels and their estimates.

        Only a finite set of channels needs to know the stream.
        """
        raise NotImplementedError

    def paths(self, count: int, generator: torch.Generator, stream: Stream, motion: Motion) -> Paths:
        """The channels over a slot. A model that knows only matrices holds one for the whole slot."""
        gains = self.draw(count, generator, stream).mT[:, :, None, None].expand(-1, -1, -1, motion.symbols, -1)
        return Paths(gains, torch.zeros(count, self.users, 1))

    def describe(self) -> checks.Record:
        """What a result file should record beyond the model's name."""
        return {}


class Rayleigh(ChannelModel):
    moves = takes_spread = True

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        return gaussian((count, self.antennas, self.users), generator)

    def paths(self, count: int, generator: torch.Generator, stream: Stream, motion: Motion) -> Paths:
        """Paths of equal power, with exponential delays, that leave each user in any direction."""
        matrices = self.draw(count * PATHS, generator, stream).unflatten(0, (count, PATHS)) / PATHS**0.5
        quantile, direction = uniform((2, count, self.users, PATHS), generator)
        speed = torch.tensor(motion.speeds)[:, None] * uniform((count, self.users, 1), generator)
        doppler = speed * 1e9 * GHZ / LIGHT * torch.cos(2 * math.pi * direction)
        turning = phasor(2 * math.pi * doppler[..., None] * motion.times())
        delays = -(SPREAD if motion.spread is None else motion.spread) * torch.log1p(-quantile)
        return Paths(matrices.permute(0, 3, 1, 2)[..., None, :] * turning[..., None], delays)


class Awgn(ChannelModel):
    """Orthogonal users, each with an antenna to itself and the column energy of the other models."""

    def __init__(self, antennas: int, users: int) -> None:
        super().__init__(antennas, users)
        if users > antennas:
            raise ValueError(f"awgn needs an antenna for each user, got {antennas}x{users}")

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        h = torch.eye(self.antennas, self.users, dtype=torch.complex64) * self.antennas**0.5
        return h.repeat(count, 1, 1)


class Kronecker(Rayleigh):
    """Exponential correlation: E[h_au conj(h_bv)] = rx^|a - b| tx^|u - v|."""

    def __init__(self, antennas: int, users: int, *, rx: float = 0.6, tx: float = 0.3) -> None:
        super().__init__(antennas, users)
        self.rx, self.tx = checks.number("rx", rx, 0, 1), checks.number("tx", tx, 0, 1)

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        h = super().draw(count, generator, stream)
        # A first-order autoregression along an axis applies the Cholesky factor of its correlation matrix.
        for axis, rho in ((1, self.rx), (2, self.tx)):
            for previous, current in pairwise(h.unbind(axis)):
                current.mul_(math.sqrt(1 - rho**2)).add_(previous, alpha=rho)
        return h


class Rician(ChannelModel):
    """A line of sight with `k` times the scattered power, from anywhere in a 120-degree sector.

    The antennas stand in a line, half a wavelength apart.
    """

    def __init__(self, antennas: int, users: int, *, k: float = 3.0) -> None:
        super().__init__(antennas, users)
        self.k = checks.number("k (a power ratio, not dB)", k, 0, 1e12)

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        scattered = gaussian((count, self.antennas, self.users), generator)
        bearing, offset = uniform((2, count, 1, self.users), generator) - 0.5
        phase = math.pi * (torch.arange(self.antennas)[:, None] * torch.sin(SECTOR * bearing) + 2 * offset)
        return (math.sqrt(self.k) * phasor(phase) + scattered) / math.sqrt(self.k + 1)


def uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Uniform from 0 to 1, in single precision whatever torch's default, so that a seed always gives the same."""
    return torch.rand(shape, dtype=torch.float32, generator=generator)


def gaussian(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Complex, of variance 1, and in single precision for the same reason."""
    return torch.randn(shape, dtype=torch.complex64, generator=generator)


def phasor(phase: Tensor) -> Tensor:
    """exp(j phase), several times faster than the complex exponential."""
    return torch.complex(phase.cos(), phase.sin())


def unit_power(h: Tensor) -> Tensor:
    """Scale each of (count, antennas, users) as a whole, to mean entry power 1."""
    h = h / h.abs().amax((1, 2), keepdim=True).clamp_min(1e-37)  # so that the squares do not underflow
    return h * torch.view_as_real(h).square().sum(-1).mean((1, 2), keepdim=True).clamp_min(1e-30).rsqrt()


def pick(count: int, size: int, among: int, generator: torch.Generator) -> Tensor:
    """(count, size) indices below `among`, all different within a row, at a cost that `among` does not set."""
    chosen = torch.empty(count, size, dtype=torch.int64)
    for filled, top in enumerate(range(among - size, among)):  # Floyd's algorithm
        candidate = torch.randint(top + 1, (count, 1), generator=generator)
        chosen[:, filled] = torch.where((chosen[:, :filled] == candidate).any(1), top, candidate[:, 0])
    return chosen.gather(1, uniform((count, size), generator).argsort(dim=1, stable=True))
