"""Links whose settings are drawn from ranges, and a noise level that follows the channel."""

import math
import os
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from l2box import checks
from l2box.checks.syntax import parse_range
from l2box.link.draws import Batch, Slots
from l2box.link.link import Link
from l2box.link.names import MODELS, has_own_size
from l2box.link.settings import LinkSettings
from l2box.link.slots import PRB
from l2box.qam import Qam

RANGED = ("antennas", "antennas_per_user", "users", "power_spread", "estimation_error", "interferers")
WHOLE_SLOT_OPTIONS = ("prbs", "dmrs", "type", "length", "pilots", "data")
POOLED = ("umi", "uma")  # training draws them from a pool of drops, and each array needs its own
DEFAULT_MARGIN = (0.75, 2.25)  # bits a user: it covers the fall of the error curve on every link
SAMPLE_CHANNELS = 32
LEAST_CAPACITY = 0.25  # bits a user, however low the margin
LEAST_THERMAL_SHARE = 0.1  # of the noise, however large the estimation error
MAX_SNR_DB = 80.0  # a singular channel may carry its bits at no SNR
NEWTON_STEPS = 12
ALMOST_ONE = 1 - 2**-24  # the largest uniform number in single precision

Uniform = Callable[[], float]  # each call gives a number from 0 up to, but not including, 1
_OPTION_RANGE = re.compile(r"(?<==)[-+.\de]+\.\.[-+.\de]+(?=:|$)")  # as in kronecker:rx=0..0.9


def channel_list(channel: Any) -> list[Any]:
    """The channels to choose among. A list of numbers or of arrays is one channel."""
    several = isinstance(channel, list | tuple) and any(
        isinstance(each, str | os.PathLike) or callable(each) for each in channel
    )
    return list(channel) if several else [channel]


class LinkFamily:
    """The links that the keywords of `Link` describe, where numbers may be ranges and `channel` a list.

    `antennas_per_user` may stand in for `antennas`. Every range is drawn from uniformly.

    >>> family = LinkFamily({"users": "2..8", "antennas_per_user": 2, "channel": "kronecker:rx=0..0.9"})
    >>> link = family.pick(lambda: 0.5)
    >>> link.antennas, link.users, link.channel
    (10, 5, 'kronecker:rx=0.45')
    """

    def __init__(self, settings: checks.Record) -> None:
        self.channels = channel_list(settings["channel"])
        self.ranges = {name: _ends(name, settings[name]) for name in RANGED if settings.get(name) is not None}
        self.slot = settings.get("slot")
        self.fixed = {name: value for name, value in settings.items() if name not in (*RANGED, "channel", "slot")}
        if "users" not in self.ranges or not {"antennas", "antennas_per_user"} & self.ranges.keys():
            raise ValueError("a link needs users, and antennas or antennas_per_user")
        (fewest, _), (most, _) = self._size(lambda: 0.0), self._size(lambda: ALMOST_ONE)
        if fewest != most and any(map(has_own_size, self.channels)):
            raise ValueError(
                "give --antennas and --users: recorded channels have their own number of antennas, but a flag, "
                f"the config or the starting checkpoint lets it vary from {fewest} to {most}"
            )
        # Building both extremes refuses a bad setting now, and not at some later step.
        self.largest = [Link(**self.fixed, **self._settings(channel, lambda: ALMOST_ONE)) for channel in self.channels]
        self.smallest = [self._link(index, lambda: 0.0) for index in range(len(self.channels))]

    @property
    def varies(self) -> bool:
        """Whether there is more than one link."""
        ranged = any(low != high for low, high in self.ranges.values()) or _OPTION_RANGE.search(str(self.slot))
        return bool(ranged) or len(self.channels) > 1 or _has_ranges(self.channels[0])

    def pick(self, uniform: Uniform) -> Link:
        """One link of the family."""
        return self._link(int(uniform() * len(self.channels)), uniform) if self.varies else self.largest[0]

    def _size(self, uniform: Uniform, pooled: bool = False) -> tuple[int, int]:
        users = _whole(*self.ranges["users"], uniform)
        return self._antennas(users, pooled, uniform), users

    def _link(self, index: int, uniform: Uniform) -> Link:
        # Varying the largest link spares reading a file again.
        settings = self._settings(self.channels[index], uniform)
        if not _has_ranges(self.channels[index]):
            del settings["channel"]
        return self.largest[index].varied(**settings)

    def _settings(self, channel: Any, uniform: Uniform) -> checks.Record:
        pooled = _model_name(channel) in POOLED
        if _has_ranges(channel):
            if pooled:
                raise ValueError(f"the options in {channel} cannot be ranges: list a few such channels instead")
            channel = _without_ranges(channel, uniform)
        antennas, users = self._size(uniform, pooled)
        settings = {"antennas": antennas, "users": users, "channel": channel}
        for name in ("power_spread", "estimation_error"):
            if name in self.ranges:
                settings[name] = _real(*self.ranges[name], uniform)
        fewest, most = self.ranges.get("interferers", (0, 0))
        settings["interferers"] = most if self.slot is None else _whole(fewest, most, uniform)
        settings["slot"] = _without_ranges(self.slot, uniform) if isinstance(self.slot, str) else self.slot
        return settings

    def _antennas(self, users: int, pooled: bool, uniform: Uniform) -> int:
        """At least `users`, where the range allows it. A pooled channel's count varies among powers of two."""
        if "antennas_per_user" in self.ranges:
            low, high = self.ranges["antennas_per_user"]
            wanted = max(1, round(users * _real(low, high, uniform)))
            if not pooled or (low == high and len(set(self.ranges["users"])) == 1):
                return wanted
            return 2 ** max(round(math.log2(wanted)), (min(users, wanted) - 1).bit_length())
        low, high = self.ranges["antennas"]
        if not pooled or low == high:
            return _whole(min(max(low, users), high), high, uniform)
        first, last = (low - 1).bit_length(), high.bit_length() - 1
        if first > last:
            raise ValueError(f"on 3GPP channels a range of antennas must hold a power of two, got {low}..{high}")
        return 2 ** _whole(min(max(first, (users - 1).bit_length()), last), last, uniform)


def at_margin(batch: Batch, link: Link, bits: float, margin: tuple[float, float], generator: torch.Generator) -> Batch:
    """The batch, of shape (channels, vectors), with its noise scaled to suit each channel.

    Each vector's noise leaves a capacity of `bits` a user, plus a margin that is uniform between the two given.
    An estimation error counts as part of that noise.
    """
    low, high = (max(bits + end, LEAST_CAPACITY) for end in margin)
    capacity = low + (high - low) * torch.rand(batch.n0.shape, dtype=torch.float64, generator=generator)
    level = noise_for_capacity(batch.true_h[:, 0], capacity).to(batch.n0)
    n0 = torch.maximum(level - (link.assumed_noise(batch) - batch.n0), LEAST_THERMAL_SHARE * level)
    clean = batch.symbols @ batch.true_h[:, 0].mT
    return batch._replace(y=clean + (batch.y - clean) * (n0 / batch.n0).sqrt()[..., None], n0=n0)


def suitable_snr(link: Link) -> list[float]:
    """The whole decibels that enclose the usual margin, on the link's median channel."""
    h = link.analogue().draw(SAMPLE_CHANNELS * link.vectors_per_channel, 0, stream="train").true_h
    bits = float(Qam(link.qam).used(link.users).sum()) / link.users
    capacity = bits + torch.tensor(DEFAULT_MARGIN) * min(1, bits / 4)  # below 16-QAM, the errors end sooner
    n0 = noise_for_capacity(h.reshape(-1, *h.shape[-2:]), capacity[None]).median(0).values
    low, high = (10 * (link.users / n0).log10()).tolist()
    return [float(math.floor(low)), float(math.ceil(high))]


def slots_at_margin(slots: Slots, bits: float, margin: tuple[float, float], generator: torch.Generator) -> Slots:
    """As `at_margin`, but each slot gets the geometric mean over its resource blocks. Interferers are ignored."""
    low, high = (max(bits + end, LEAST_CAPACITY) for end in margin)
    capacity = low + (high - low) * torch.rand(len(slots.n0), dtype=torch.float64, generator=generator)
    h = slots.h[:, 0, ::PRB]
    level = noise_for_capacity(h.flatten(0, 1), capacity.repeat_interleave(h.shape[1])[:, None])
    return slots.with_noise(level.view(h.shape[:2]).log().mean(1).exp())


def noise_for_capacity(h: Tensor, capacity: Tensor) -> Tensor:
    """(C, M) the n0 at which mean log2(1 + lambda / n0), over the eigenvalues of H^H H, is `capacity`."""
    h = h.to(torch.complex128)
    least = h.shape[-1] * 10 ** (-MAX_SNR_DB / 10)
    log_gain = torch.linalg.eigvalsh(h.mH @ h).clamp_min(1e-6 * least).log()[:, None]
    nats = math.log(2) * capacity[..., None]
    # The capacity is convex in log n0, so from the high-SNR answer Newton's method rises straight to the root.
    log_n0 = log_gain.mean(-1, keepdim=True) - nats
    for _ in range(NEWTON_STEPS):
        log_snr = log_gain - log_n0
        excess = torch.nn.functional.softplus(log_snr).mean(-1, keepdim=True) - nats
        log_n0 = log_n0 + excess / log_snr.sigmoid().mean(-1, keepdim=True)
    return log_n0[..., 0].exp().clamp_min(least)


def _ends(name: str, value: Any) -> tuple[Any, Any]:
    low, high = parse_range(name, value)
    if name == "antennas_per_user":
        return checks.positive(name, low), checks.positive(name, high, checks.MAX_ANTENNAS)
    low, high = (getattr(LinkSettings(**{name: end}), name) for end in (low, high))
    return low, high


def _model_name(channel: Any) -> str:
    return channel.partition(":")[0].lower() if isinstance(channel, str) else ""


def _has_ranges(channel: Any) -> bool:
    return _model_name(channel) in MODELS and bool(_OPTION_RANGE.search(channel))


def _without_ranges(spec: str, uniform: Uniform) -> str:
    """`name:option=a..b` with a value drawn for each range."""

    def drawn(found: re.Match[str]) -> str:
        option, ends = spec[: found.start() - 1].rpartition(":")[2], parse_range(spec, found[0])
        return str(_whole(*ends, uniform)) if option in WHOLE_SLOT_OPTIONS else f"{_real(*ends, uniform):.6g}"

    return _OPTION_RANGE.sub(drawn, spec)


def _real(low: float, high: float, uniform: Uniform) -> float:
    return low + (high - low) * uniform()


def _whole(low: int, high: int, uniform: Uniform) -> int:
    return low + int((high - low + 1) * uniform())
