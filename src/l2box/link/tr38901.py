"""The channels of 3GPP TR 38.901, through Sionna: urban micro- and macrocells, and tapped delay lines."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import cycle
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from l2box import checks
from l2box.link.channels import GHZ, ChannelModel, Motion, Paths, pick, unit_power
from l2box.link.seeds import Stream, generator_for
from l2box.link.sionna_import import import_sionna

USERS_AT_ONCE = 256  # bounds the memory of the rays; changing it changes the draws
LINKS_AT_ONCE = 2048  # the same over a slot, in pairs of a user and an antenna
POOL_DROPS, POOL_USERS = 1024, 16
SPEC_VERSION = "19.2"  # of TR 38.901. Sionna's default may move on, and the draws would move with it.
_WHERE = {"precision": "single", "device": "cpu"}
SCALED = ("A", "B", "C", "D", "E")  # these take their delay spread from `ns`
FIXED = ("A30", "B100", "C300")


class Site(NamedTuple):
    scenario: str
    rows: int
    columns: int
    polarisations: int
    ghz: float
    pathloss: bool


class Urban(ChannelModel):
    """One sector's uplink on one subcarrier, from users with one antenna to a cross-polarised planar array.

    Every channel is a fresh drop, except in training, which puts together users from a fixed pool of drops.
    A slot is always a fresh drop.
    """

    moves = scaled_as_a_whole = True

    def __init__(
        self,
        antennas: int,
        users: int,
        scenario: str,
        *,
        rows: int | None = None,
        ghz: float = GHZ,
        pathloss: bool = False,
    ) -> None:
        super().__init__(antennas, users)
        polarisations = 1 if antennas % 2 else 2
        places = antennas // polarisations
        if rows is None:
            rows = max(side for side in range(1, math.isqrt(places) + 1) if places % side == 0)
        rows = checks.integer("rows", rows)
        if places % rows:
            raise ValueError(f"rows must divide the array's {places} positions, got {rows}")
        ghz, pathloss = checks.number("ghz", ghz, 0.5, 100), checks.flag("pathloss", pathloss)
        self.site = Site(scenario, rows, places // rows, polarisations, ghz, pathloss)
        import_sionna(f"the {scenario} channel")

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        if stream == "train":
            pool = _pool(self.site)
            return unit_power(pool[pick(count, self.users, len(pool), generator)].mT.contiguous())
        return unit_power(drops(self.site, count, self.users, generator))

    def paths(self, count: int, generator: torch.Generator, stream: Stream, motion: Motion) -> Paths:
        gains, delays = [], []
        with drawing_from(generator):
            for part in torch.arange(count).split(max(1, LINKS_AT_ONCE // (self.users * self.antennas))):
                gain, delay = _dropped(self.site, len(part), motion.speeds)(motion.symbols, 1 / motion.interval)
                gains.append(gain[:, 0, :, :, 0].permute(0, 2, 3, 4, 1))
                delays.append(delay[:, 0])
        return Paths(torch.cat(gains), torch.cat(delays))

    def describe(self) -> checks.Record:
        return {"channel_site": self.site._asdict() | {"spec_version": SPEC_VERSION}}


@lru_cache(maxsize=16)
def _pool(site: Site) -> Tensor:
    """(positions, antennas). It is the same for every seed and process, so draws depend on their generator alone."""
    return drops(site, POOL_DROPS, POOL_USERS, generator_for(0, "train", 0, "pool")).mT.flatten(0, 1)


def drops(site: Site, count: int, users: int, generator: torch.Generator, *, fast: bool = True) -> Tensor:
    """(count, antennas, users), not scaled. Without `fast`, Sionna adds up the rays too: the reference."""
    from l2box.link.rays import RaySum

    station, terminal = _arrays(site)
    h = torch.empty(count, station.num_ant, users, dtype=torch.complex64)
    with drawing_from(generator) as source:
        for part in h.split(max(1, USERS_AT_ONCE // users)) if count else ():
            model = _dropped(site, len(part), [0.0] * users)
            if fast:  # were Sionna to rename the attribute, its own sum would run: slower, but as right
                vars(model)["_cir_sampler"] = RaySum(station, terminal, 1e9 * site.ghz, source)
            paths, _ = model(1, 1.0)
            part.copy_(paths[:, 0, :, :, 0, :, 0].sum(-1))
    return h


@lru_cache(maxsize=16)
def _arrays(site: Site) -> tuple[Any, Any]:
    """The base station's and a user's."""
    array, hertz = import_sionna(site.scenario).channel.tr38901.AntennaArray, 1e9 * site.ghz
    slant = ("dual", "cross") if site.polarisations == 2 else ("single", "V")
    station = array(site.rows, site.columns, *slant, "38.901", hertz, **_WHERE)
    return station, array(1, 1, "single", "V", "omni", hertz, **_WHERE)


def _dropped(site: Site, count: int, speeds: list[float]) -> Any:
    """Sionna's model, with `count` fresh drops of users who have up to these speeds."""
    channel, (station, terminal) = import_sionna(site.scenario).channel, _arrays(site)
    kind = channel.tr38901.UMi if site.scenario == "umi" else channel.tr38901.UMa
    losses = {"enable_pathloss": site.pathloss, "enable_shadow_fading": site.pathloss}
    model = kind(1e9 * site.ghz, "low", terminal, station, "uplink", spec_version=SPEC_VERSION, **losses, **_WHERE)
    *places, velocities, indoors = channel.gen_single_sector_topology(
        count, len(speeds), site.scenario, min_ut_velocity=0.0, max_ut_velocity=1.0, **_WHERE
    )
    model.set_topology(*places, velocities * torch.tensor(speeds)[:, None], indoors)
    return model


@contextmanager
def drawing_from(ours: torch.Generator) -> Iterator[torch.Generator]:
    """Let Sionna's generator continue our sequence for a while, and then give it its own state back."""
    theirs = import_sionna("a 3GPP channel").config.torch_rng("cpu")
    saved = theirs.get_state()
    theirs.set_state(ours.get_state())
    try:
        yield theirs
        ours.set_state(theirs.get_state())
    finally:
        theirs.set_state(saved)


class Tdl(ChannelModel):
    """A delay line, also of TS 38.101-4, with uncorrelated antennas. A list of models is dealt out to the users."""

    moves = True

    def __init__(self, antennas: int, users: int, *, model: Any = "C", ns: float = 100.0, ghz: float = GHZ) -> None:
        super().__init__(antennas, users)
        self.profiles = [checks.choice("model", str(name).upper(), SCALED + FIXED) for name in checks.listed(model)]
        self.ns, self.ghz = checks.number("ns", ns, 0, 1e5), checks.number("ghz", ghz, 0.5, 100)
        self.line = import_sionna("the tdl channel").channel.tr38901.TDL

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        instant = Motion(1, 1.0, [0.0] * self.users)
        return self.paths(count, generator, stream, instant).gains[:, :, :, 0].sum(2).mT.contiguous()

    def paths(self, count: int, generator: torch.Generator, stream: Stream, motion: Motion) -> Paths:
        common = {"num_rx_ant": self.antennas, "spec_version": SPEC_VERSION, **_WHERE}
        gains, delays = [], []
        with drawing_from(generator):
            for speed, profile in zip(motion.speeds, cycle(self.profiles)):
                spread = 1e-9 * self.ns if profile in SCALED else None
                line = self.line(profile, spread, 1e9 * self.ghz, max_speed=speed, **common)
                gain, delay = line(count, motion.symbols, 1 / motion.interval)
                gains.append(gain[:, 0, :, 0, 0].permute(2, 0, 3, 1))  # taps first, since profiles differ in them
                delays.append(delay[:, 0, 0].T)
        return Paths(*(pad_sequence(each).transpose(0, 2) for each in (gains, delays)))
