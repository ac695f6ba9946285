"""Channel models, and their names."""

from typing import Any

import torch
from torch import Tensor

from l2box import checks
from l2box.link.seeds import Stream


class ChannelModel:
    """Draws channels of mean entry power 1."""

    def __init__(self, antennas: int, users: int) -> None:
        self.antennas, self.users = antennas, users

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        """(count, antennas, users) complex64. Only a finite set of channels needs to know the stream."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """What a result file should record beyond the model's name."""
        return {}


class Rayleigh(ChannelModel):
    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        return torch.randn(count, self.antennas, self.users, dtype=torch.complex64, generator=generator)


class Awgn(ChannelModel):
    """Orthogonal users, each with an antenna to itself and the column energy of the other models."""

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        h = torch.eye(self.antennas, self.users, dtype=torch.complex64) * self.antennas**0.5
        return h.repeat(count, 1, 1)


def channel_model(spec: str, antennas: int, users: int) -> ChannelModel:
    models = {"rayleigh": Rayleigh, "awgn": Awgn}
    checks.known("channel", [spec], models)
    return models[spec](antennas, users)
