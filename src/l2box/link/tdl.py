"""The tapped delay lines of 3GPP TR 38.901 and TS 38.101-4, through Sionna."""

from itertools import cycle
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from l2box import checks
from l2box.link.channels import GHZ, ChannelModel, Motion, Paths
from l2box.link.seeds import Stream
from l2box.link.sionna_import import import_sionna
from l2box.link.urban import ON_THE_CPU, SPEC_VERSION, drawing_from

SCALED = ("A", "B", "C", "D", "E")  # these take their delay spread from `ns`
FIXED = ("A30", "B100", "C300")


class Tdl(ChannelModel):
    """Uncorrelated antennas. `model` may be a list, which is dealt out to the users in turn."""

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
        common = {"num_rx_ant": self.antennas, "spec_version": SPEC_VERSION, **ON_THE_CPU}
        gains, delays = [], []
        with drawing_from(generator):
            for speed, profile in zip(motion.speeds, cycle(self.profiles)):
                spread = 1e-9 * self.ns if profile in SCALED else None
                line = self.line(profile, spread, 1e9 * self.ghz, max_speed=speed, **common)
                gain, delay = line(count, motion.symbols, 1 / motion.interval)
                gains.append(gain[:, 0, :, 0, 0].permute(2, 0, 3, 1))  # taps first, since profiles differ in them
                delays.append(delay[:, 0, 0].T)
        return Paths(*(pad_sequence(each).transpose(0, 2) for each in (gains, delays)))
