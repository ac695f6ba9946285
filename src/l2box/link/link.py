"""A simulated uplink."""

import copy
import json
import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.link.channels import ChannelModel, uniform
from l2box.link.names import channel_model, channel_name
from l2box.link.seeds import STREAMS, Stream, generator_for
from l2box.qam import Qam

CHANNEL_SETTINGS = ("channel", "power_spread", "power_control", "estimation_error")


class Batch(NamedTuple):
    """The leading axes are (vectors,), or (channels, vectors_per_channel) where vectors share a channel."""

    y: Tensor  # (..., antennas)
    h: Tensor  # (..., antennas, users) as the receiver knows it; a shared axis has length 1
    n0: Tensor  # (...)
    symbols: Tensor  # (..., users)
    bits: Tensor  # (..., users, bits per symbol), 0 in the places that a user of lower order leaves unused
    true_h: Tensor  # h without the estimation error


@dataclass(frozen=True, eq=False, repr=False)
class Link:
    """Draws `y = H s + n`, with `n0 = users / snr` on channels of mean entry power 1.

    Args:
        qam: 4, 16, 64 or 256, or a list with an order for each user.
        channel: a model such as "kronecker:rx=0.7", a file's path, an array of matrices, a pair (true, estimated)
            of arrays, or a function `(count, generator) -> h`, which may return such a pair too.
        vectors_per_channel: how many vectors share each channel.
        power_spread: dB between the weakest and the strongest user.
        power_control: give every column of `h` the same energy, before any spread.
        estimation_error: the power in dB of the error on each entry of the `h` that the receiver knows.

    >>> batch = Link(antennas=8, users=3, qam=[4, 16, 64]).draw(100, snr_db=20)
    >>> tuple(batch.h.shape), tuple(batch.bits.shape)
    ((100, 8, 3), (100, 3, 6))
    """

    antennas: int = 64
    users: int = 32
    qam: Any = 16  # becomes an int, or a tuple of them
    channel: Any = "rayleigh"
    _: KW_ONLY
    vectors_per_channel: int = 1
    power_spread: float = 0.0
    power_control: bool = False
    estimation_error: float | None = None

    def __post_init__(self) -> None:
        antennas, users = checks.size(self.antennas, self.users)
        qam, channel, error = Qam(self.qam), self.channel, self.estimation_error
        qam.for_users(users)
        checked = {
            "antennas": antennas,
            "users": users,
            "qam": qam.orders or qam.order,
            "channel": str(os.fspath(channel)) if isinstance(channel, str | os.PathLike) else channel,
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

    @property
    def channel_name(self) -> str:
        """The channel as text. An array or a function is only described, in angle brackets."""
        return channel_name(self.channel)

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, for result files."""
        return self._settings() | self._model.describe()

    def _settings(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return given | {"qam": Qam(self.qam).plain, "channel": self.channel_name}

    def __repr__(self) -> str:
        return f"Link({', '.join(f'{name}={value!r}' for name, value in self._settings().items())})"

    def __hash__(self) -> int:
        return hash(json.dumps(self.describe()))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Link) or self.describe() != other.describe():
            return False
        return not callable(self.channel) or self.channel == other.channel  # two functions can have one name

    def varied(self, **changes: Any) -> "Link":
        """A link with other settings. With the same channel and antennas and no more users, nothing is read again."""
        checks.known("link setting", changes, [field.name for field in fields(self)])
        link = copy.copy(self)
        vars(link).update(changes)
        antennas, users = checks.size(link.antennas, link.users)
        if (
            link.channel is not self.channel
            or antennas != self.antennas
            or users > self.users
            or callable(link.channel)
        ):
            del vars(link)["_model"]
        elif users < self.users:
            vars(link)["_model"] = copy.copy(self._model)
            link._model.users = users
        link.__post_init__()
        return link

    def assumed_noise(self, batch: Batch) -> Tensor:
        """The noise variance that a receiver would assume, shaped as `batch.n0`: n0 + users x the error's power.

        The error in `h` acts as noise. For channels that come with their estimates, it is measured on each.
        """
        if self._model.paired:
            return batch.n0 + torch.view_as_real(batch.h - batch.true_h).square().sum((-3, -2, -1)) / self.antennas
        return batch.n0 if self.estimation_error is None else batch.n0 + self.users * 10 ** (self.estimation_error / 10)

    def draw(
        self,
        vectors: int,
        snr_db: float | tuple[float, float],
        generator: torch.Generator | int = 0,
        *,
        stream: Stream = "test",
        dtype: torch.dtype = torch.complex64,
    ) -> Batch:
        """Draw `vectors` vectors on the CPU.

        Args:
            snr_db: the SNR per receive antenna. A pair gives each vector its own, uniform between the two.
            generator: a torch generator, or a seed.
            stream: the share of a channel file or array to draw from: train, validation, tune or test.
            dtype: torch.complex64 or torch.complex128.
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
        true_h, estimated = self._channels(count, generator, stream)
        true_h = true_h.to(dtype)
        bits = torch.randint(2, (count, each, self.users, qam.bits_per_symbol), generator=generator)
        if qam.mixed:
            bits *= qam.used(self.users)
        symbols = qam.modulate(bits, dtype)
        snr = low + (high - low) * torch.rand(count, each, dtype=torch.float64, generator=generator)
        n0 = (self.users * 10 ** (-snr / 10)).to(dtype.to_real())
        noise = torch.randn(count, each, self.antennas, dtype=torch.complex64, generator=generator)
        y = symbols @ true_h.mT + n0.sqrt()[..., None] * noise
        h = true_h if estimated is None else estimated.to(dtype)
        if self.estimation_error is not None:
            error = torch.randn(h.shape, dtype=torch.complex64, generator=generator)
            h = h + 10 ** (self.estimation_error / 20) * error
        batch = Batch(y, h[:, None], n0, symbols, bits, true_h[:, None])
        return Batch(*(part[:, 0] for part in batch)) if each == 1 else batch

    def _channels(self, count: int, generator: torch.Generator, stream: Stream) -> tuple[Tensor, Tensor | None]:
        """The true channels and any estimates of them, with the same gains on both."""
        h, estimated = self._model.draw_pair(count, generator, stream)
        gains = []
        if self.power_control:
            power = torch.view_as_real(h).square().sum((-3, -1))[:, None] / self.antennas
            gains.append(power.clamp_min(1e-30).rsqrt())
        if self.power_spread:
            decibels = self.power_spread * (uniform((count, 1, self.users), generator) - 0.5)
            gain = 10 ** (decibels / 10)
            gains.append((gain / gain.mean(-1, keepdim=True)).sqrt())
        for gain in gains:
            h, estimated = h * gain, None if estimated is None else estimated * gain
        return h, estimated


def channel_hash(link: Link) -> str | None:
    """The SHA-256 of the channels, if they come from a file or an array."""
    return link.describe().get("channel_file", {}).get("sha256")


def upgraded(description: Mapping[str, Any]) -> dict[str, Any]:
    """A link as an earlier release described it, in today's terms. Those did not record the 3GPP version."""
    site = description.get("channel_site")
    return dict(description) | ({"channel_site": {"spec_version": "19.2"} | site} if isinstance(site, dict) else {})
