"""Slots: where pilots and data lie on a grid of symbols and subcarriers, and how the channel varies over it."""

import inspect
import math
from typing import Any

import torch
from torch import Tensor

from l2box import checks
from l2box.checks.syntax import format_spec, parse_spec
from l2box.link.channels import ChannelModel, Motion, phasor, unit_power
from l2box.link.seeds import Stream, generator_for

SYMBOLS, PRB = 14, 12
MAX_PRBS = 275
SYMBOL_TIME = 15 / 14  # with the normal cyclic prefix, in units of 1 / subcarrier spacing
# The first symbol of each DMRS, by their length and number: TS 38.211 tables 6.4.1.1.3-3 and -4, mapping type A.
POSITIONS = {1: [(2,), (2, 11), (2, 7, 11), (2, 5, 8, 11)], 2: [(2,), (2, 10)]}
# The cover codes of one group of subcarriers, in the order of use: turns of phase from one pilot to the next, along
# frequency and along time. Those after the first four span four subcarriers, which doubles the ports.
COVERS = [(0, 0), (1 / 2, 0), (0, 1 / 2), (1 / 2, 1 / 2), (1 / 4, 0), (3 / 4, 0), (1 / 4, 1 / 2), (3 / 4, 1 / 2)]


def cdm_groups(count: int, subcarriers: int) -> Tensor:
    """Each subcarrier's group, for DMRS of type 1, which has a `count` of 2, or of type 2, which has 3."""
    return torch.arange(subcarriers) // (count - 1) % count


def cover_code(is_own: Tensor, cover: int, length: int) -> Tensor:
    """(length, subcarriers) one of `COVERS` on the subcarriers of a group, and 0 on the others."""
    in_frequency, in_time = COVERS[cover]
    turns = in_frequency * (is_own.cumsum(0) - 1) + in_time * torch.arange(length)[:, None]
    return is_own * phasor(2 * math.pi * (turns % 1).float())


class Slot:
    """A kind of slot. A subclass's keyword-only arguments are its options, and are kept as attributes."""

    name: str
    fading: str  # as `Receiver` takes it
    pilot_grid: Tensor  # (symbols, subcarriers, users)
    data_mask: Tensor  # (symbols, subcarriers)

    @property
    def vectors(self) -> int:
        """The data vectors in one slot."""
        return int(self.data_mask.sum())

    def describe(self) -> str:
        """The slot with every option stated."""
        options = {name: getattr(self, name) for name in _option_names(type(self))}
        return format_spec(self.name, {name: value for name, value in options.items() if value is not None})

    def check_channel(self, model: ChannelModel, name: str) -> None:
        """Refuse options that would have no effect on this model."""

    def channels(self, model: ChannelModel, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        """(count, *grid, antennas, the model's users)."""
        raise NotImplementedError


class Block(Slot):
    """Orthogonal pilots and then data, on one subcarrier and through one channel."""

    name = fading = "block"

    def __init__(self, users: int, *, pilots: int = 24, data: int = 144) -> None:
        self.pilots, self.data = checks.integer("pilots", pilots, 1, 2**16), checks.integer("data", data, 1, 2**20)
        if self.pilots < users:
            raise ValueError(f"{self.pilots} pilots cannot tell {users} users apart: give pilots={users} or more")
        checks.entries("the pilots", (self.pilots + self.data, users))
        time = torch.arange(self.pilots + self.data)[:, None]
        self.data_mask = time >= self.pilots
        turns = time * torch.arange(users) % self.pilots / self.pilots
        self.pilot_grid = (phasor(2 * math.pi * turns.float()) * ~self.data_mask)[:, None]

    def channels(self, model: ChannelModel, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        return model.draw(count, generator, stream)[:, None, None]


class Nr(Slot):
    """A 5G uplink slot of 14 symbols. The symbols that carry DMRS carry no data.

    Args:
        prbs: resource blocks of 12 subcarriers.
        dmrs: the DMRS positions in the slot.
        type: the DMRS configuration, 1 or 2.
        length: 1 or 2 symbols at each position. By default, 2 only if the users need it.
        speed: in m/s. Each user's is uniform up to this. A list is dealt out to the users in turn.
        spread: the delay spread in ns, for the models that have none of their own.
        timing: each user is this many microseconds early or late.
        offset: each user is this many Hz above or below the carrier.
        khz: the subcarrier spacing.
    """

    name, fading = "nr", "slot"

    def __init__(
        self,
        users: int,
        *,
        prbs: int = 4,
        dmrs: int = 2,
        type: int = 1,
        length: int | None = None,
        speed: Any = 0.0,
        spread: float | None = None,
        timing: float = 0.0,
        offset: float = 0.0,
        khz: float = 30.0,
    ) -> None:
        self.prbs, self.type = checks.integer("prbs", prbs, 1, MAX_PRBS), checks.integer("type", type, 1, 2)
        self.groups = self.type + 1  # of subcarriers, each with its own cover codes
        self.length = 1 + (users > 2 * self.groups) if length is None else checks.integer("length", length, 1, 2)
        ports = self.groups * (2 if self.length == 1 else len(COVERS))
        if users > ports:
            raise ValueError(
                f"DMRS of type {self.type} and length {self.length} has {ports} ports, too few for {users} users. "
                "With length=2, type=1 has 16 and type=2 has 24"
            )
        self.dmrs = checks.integer(f"dmrs, at length {self.length},", dmrs, 1, len(POSITIONS[self.length]))
        self.speed = [checks.number("speed", each, 0, 1000) for each in (speed if isinstance(speed, list) else [speed])]
        self.spread = None if spread is None else checks.number("spread", spread, 0, 1e5)
        self.timing, self.offset = checks.number("timing", timing, 0, 1e3), checks.number("offset", offset, 0, 1e6)
        self.khz = checks.number("khz", khz, 1, 1e4)
        self.pilot_grid, self.data_mask = self._layout(users)

    def _layout(self, users: int) -> tuple[Tensor, Tensor]:
        groups, generator = cdm_groups(self.groups, PRB * self.prbs), generator_for(0, "test", 0, "dmrs")
        symbols = torch.tensor(POSITIONS[self.length][self.dmrs - 1])[:, None] + torch.arange(self.length)
        # One sequence of QPSK symbols serves all users, as in one cell.
        sequence = phasor(math.pi / 2 * (torch.randint(4, (*symbols.shape, len(groups)), generator=generator) + 0.5))
        pilots = torch.zeros(SYMBOLS, len(groups), users, dtype=torch.complex64)
        for user in range(users):
            code = cover_code(groups == user % self.groups, user // self.groups, self.length)
            # A user spends on its own subcarriers the power that it saves on the others.
            pilots[symbols, :, user] = self.groups**0.5 * (code * sequence).to(pilots)
        data = torch.ones(SYMBOLS, len(groups), dtype=torch.bool)
        data[symbols] = False
        return pilots, data

    def check_channel(self, model: ChannelModel, name: str) -> None:
        if any(self.speed) and not model.moves:
            raise ValueError(f"the channel {name} holds one matrix for a whole slot, so it takes no speed")
        if self.spread is not None and not model.takes_spread:
            raise ValueError(f"spread is for the rayleigh and kronecker channels, and not for {name}")

    def channels(self, model: ChannelModel, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        spacing = 1e3 * self.khz
        speeds = [self.speed[user % len(self.speed)] for user in range(model.users)]
        motion = Motion(SYMBOLS, SYMBOL_TIME / spacing, speeds, None if self.spread is None else 1e-9 * self.spread)
        gains, delays = model.paths(count, generator, stream, motion)
        late, high = 2 * torch.randint(2, (2, count, model.users, 1), generator=generator) - 1
        hertz = spacing * (torch.arange(PRB * self.prbs) - PRB * self.prbs // 2)
        by_subcarrier = phasor(-2 * math.pi * (delays + 1e-6 * self.timing * late)[..., None] * hertz)
        by_symbol = phasor(2 * math.pi * self.offset * high * motion.times())
        h = torch.einsum("cuptb,cupf->ctfbu", gains * by_symbol[:, :, None, :, None], by_subcarrier.to(gains.dtype))
        return (unit_power(h.flatten(1, 3)).view_as(h) if model.scaled_as_a_whole else h).contiguous()


SLOTS: dict[str, Any] = {"nr": Nr, "block": Block}


def parse_slot(text: Any, users: int) -> Slot:
    """The slot for `name:option=value`."""
    if not isinstance(text, str):
        raise ValueError(f"slot must be text such as nr:prbs=4:dmrs=2 or block:pilots=24:data=144, got {text!r}")
    name, options = parse_spec(text)
    checks.known("slot", [name.lower()], SLOTS)
    checks.known(f"{name} option", options, _option_names(SLOTS[name.lower()]))
    slot: Slot = SLOTS[name.lower()](users, **options)
    return slot


def _option_names(kind: type[Slot]) -> list[str]:
    return [each.name for each in inspect.signature(kind).parameters.values() if each.kind is each.KEYWORD_ONLY]
