"""Channels from a user's function."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from l2box import checks
from l2box.detector.tensors import as_tensor, require_finite
from l2box.link.channels import ChannelModel
from l2box.link.seeds import Stream, generator_for


class FromFunction(ChannelModel):
    """Calls `function(count, generator)` for matrices, or for a pair (true, estimated), and scales each as a whole."""

    def __init__(self, antennas: int, users: int, function: Callable[..., Any]) -> None:
        super().__init__(antennas, users)
        checks.takes("a channel function must take (count, generator)", function, 1, None)
        self.function = function
        self.paired = len(self._call(2, generator_for(0, "validation", 0, "trial"))) == 2

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        if count:
            h = self._call(count, generator)
        else:
            h = torch.empty(1 + self.paired, 0, self.antennas, self.users, dtype=torch.complex64)
        if len(h) != 1 + self.paired:
            raise ValueError("the channel function must return a pair (true, estimated) always or never")
        return h.squeeze(0)

    @torch.no_grad()
    def _call(self, count: int, generator: torch.Generator) -> Tensor:
        """(1 or 2, count, antennas, users)"""
        answer = self.function(count, generator)
        title, shape = "the channel function's h", (count, self.antennas, self.users)
        parts = answer if isinstance(answer, tuple) and len(answer) == 2 else [answer]
        # In double precision, so that any units can be squared.
        parts = [as_tensor(title, part).to("cpu", torch.complex128) for part in parts]
        for part in parts:
            if part.shape != shape:
                raise ValueError(f"{title} must be (count, antennas, users), here {shape}, got {tuple(part.shape)}")
            require_finite(title, part)
        h = torch.stack(parts)
        power = torch.view_as_real(h[0]).square().sum(-1).mean((1, 2), keepdim=True)
        if not power.all():
            raise ValueError("the channel function returned a matrix of zeros, which has no SNR")
        return (h * power.rsqrt()).to(torch.complex64).contiguous()
