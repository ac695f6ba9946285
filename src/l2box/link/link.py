"""A simulated uplink."""

import os
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.link.channels import ChannelModel
from l2box.link.names import channel_model
from l2box.link.seeds import STREAMS, Stream, generator_for
from l2box.qam import Qam

CHANNEL_SETTINGS = ("channel", "power_spread", "power_control", "estimation_error")


class Batch(NamedTuple):
    """The leading axes are (vectors,), or (channels, vectors_per_channel) where vectors share a channel."""

    y: Tensor  # (..., antennas)
    h: Tensor  # (..., antennas, users) as the receiver knows it; a shared axis has length 1
    n0: Tensor  # (...)
    symbols: Tensor  # (..., users)
    bits: Tensor  # (..., users, bits per symbol)
    true_h: Tensor  # h without the estimation error


@dataclass(frozen=True)
class Link:
    """Draws `y = H s + n`, with `n0 = users / snr` on channels of mean entry power 1."""

    antennas: int = 64
    users: int = 32
    qam: int = 16
    channel: str = "rayleigh"
    _: KW_ONLY
    vectors_per_channel: int = 1
    power_spread: float = 0.0  # dB between the weakest and the strongest user
    power_control: bool = False  # give every column the same energy, before any spread
    estimation_error: float | None = None  # dB, per entry of h

    def __post_init__(self) -> None:
        antennas, users = checks.size(self.antennas, self.users)
        if not isinstance(self.channel, str | os.PathLike):
            raise ValueError(f"channel must be a model's name or a file's path, got {self.channel!r}")
        error = self.estimation_error
        checked = {
            "antennas": antennas,
            "users": users,
            "qam": Qam(self.qam).order,
            "channel": str(os.fspath(self.channel)),
            "vectors_per_channel": checks.integer("vectors_per_channel", self.vectors_per_channel, 1, 2**20),
            "power_spread": checks.number("power_spread", self.power_spread, 0, 100),
            "power_control": checks.flag("power_control", self.power_control),
            "estimation_error": None if error is None else checks.number("estimation_error", error, -300, 60),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        _ = self._model  # refuse a bad channel now, not at the first draw

    @cached_property
    def _model(self) -> ChannelModel:
        return channel_model(self.channel, self.antennas, self.users)

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, for result files."""
        return {field.name: getattr(self, field.name) for field in fields(self)} | self._model.describe()

    def draw(
        self,
        vectors: int,
        snr_db: float | tuple[float, float],
        generator: torch.Generator | int = 0,
        *,
        stream: Stream = "test",
        dtype: torch.dtype = torch.complex64,
    ) -> Batch:
        """Draw `vectors` vectors on the CPU, from a generator or a seed.

        A pair `snr_db` gives each vector its own SNR, uniform between the two. `stream` picks the share of
        a channel file to draw from.
        """
        checks.choice("stream", stream, STREAMS)
        if dtype not in (torch.complex64, torch.complex128):
            raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {dtype}")
        if not isinstance(generator, torch.Generator):
            generator = generator_for(generator, stream)
        each = self.vectors_per_channel
        count, extra = divmod(checks.integer("vectors", vectors, 0), each)
        if extra:
            raise ValueError(f"vectors ({vectors}) must be a multiple of vectors_per_channel ({each})")
        checks.entries("h", (count, self.antennas, self.users))
        checks.entries("the batch", (count, each, max(self.antennas, 8 * self.users)))
        ends = snr_db if isinstance(snr_db, tuple | list) and len(snr_db) == 2 else (snr_db, snr_db)
        low, high = (checks.number("snr_db", end, -checks.MAX_DB, checks.MAX_DB) for end in ends)

        qam = Qam(self.qam)
        true_h = self._channels(count, generator, stream).to(dtype)
        bits = torch.randint(2, (count, each, self.users, qam.bits_per_symbol), generator=generator)
        symbols = qam.modulate(bits, dtype)
        snr = low + (high - low) * torch.rand(count, each, dtype=torch.float64, generator=generator)
        n0 = (self.users * 10 ** (-snr / 10)).to(dtype.to_real())
        noise = torch.randn(count, each, self.antennas, dtype=torch.complex64, generator=generator)
        y = symbols @ true_h.mT + n0.sqrt()[..., None] * noise
        h = true_h
        if self.estimation_error is not None:
            error = torch.randn(h.shape, dtype=torch.complex64, generator=generator)
            h = h + 10 ** (self.estimation_error / 20) * error
        batch = Batch(y, h[:, None], n0, symbols, bits, true_h[:, None])
        return Batch(*(part[:, 0] for part in batch)) if each == 1 else batch

    def _channels(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        h = self._model.draw(count, generator, stream)
        if self.power_control:
            power = torch.view_as_real(h).square().sum((-3, -1))[:, None] / self.antennas
            h = h * power.clamp_min(1e-30).rsqrt()
        if self.power_spread:
            decibels = self.power_spread * (torch.rand(count, 1, self.users, generator=generator) - 0.5)
            gain = 10 ** (decibels / 10)
            h = h * (gain / gain.mean(-1, keepdim=True)).sqrt()
        return h


def channel_hash(link: Link) -> str | None:
    """The SHA-256 of the channels, if they come from a file."""
    return link.describe().get("channel_file", {}).get("sha256")
