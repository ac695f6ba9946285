"""Channels from a user's function."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from l2box.detector.tensors import as_tensor, require_finite
from l2box.link.channels import ChannelModel
from l2box.link.seeds import Stream, generator_for


class FromFunction(ChannelModel):
    """Calls `function(count, generator)` for matrices, or for a pair (true, estimated), and scales each as a whole."""

    def __init__(self, antennas: int, users: int, function: Callable[[int, torch.Generator], Any]) -> None:
        super().__init__(antennas, users)
        try:
            inspect.signature(function).bind(1, None)
        except TypeError as error:
            raise ValueError(f"a channel function must take (count, generator): {error}") from None
        except ValueError:
            pass  # a compiled function may have no signature
        self.function = function
        self.paired = len(self._call(2, generator_for(0, "validation", 0, "trial"))) == 2

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        return self.draw_pair(count, generator, stream)[0]

    def draw_pair(self, count: int, generator: torch.Generator, stream: Stream) -> tuple[Tensor, Tensor | None]:
        if not count:
            return torch.empty(0, self.antennas, self.users, dtype=torch.complex64), None
        parts = self._call(count, generator)
        if len(parts) != 1 + self.paired:
            raise ValueError("the channel function must return a pair (true, estimated) always or never")
        return parts[0], parts[1] if self.paired else None

    def _call(self, count: int, generator: torch.Generator) -> list[Tensor]:
        with torch.no_grad():
            answer = self.function(count, generator)
        title, shape = "the channel function's h", (count, self.antennas, self.users)
        parts = answer if isinstance(answer, tuple) and len(answer) == 2 else [answer]
        parts = [as_tensor(title, part).detach().cpu() for part in parts]
        for part in parts:
            if part.shape != shape:
                raise ValueError(f"{title} must be (count, antennas, users), here {shape}, got {tuple(part.shape)}")
            require_finite(title, part)
        parts = [part.to(torch.complex128).resolve_conj() for part in parts]  # so that any units can be squared
        power = torch.view_as_real(parts[0]).square().sum(-1).mean((1, 2), keepdim=True)
        if not power.all():
            raise ValueError("the channel function returned a matrix of zeros, which has no SNR")
        return [(part * power.rsqrt()).to(torch.complex64).contiguous() for part in parts]
