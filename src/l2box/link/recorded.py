"""A user's own channels, with or without their estimates: from a file or an array, or from a function."""

import hashlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2box import checks
from l2box.detector.tensors import as_tensor, require_finite
from l2box.files.arrays import ArrayFile
from l2box.files.channels import TRUE_NAME, read_channels
from l2box.link.channels import ChannelModel, pick, unit_power
from l2box.link.seeds import STREAMS, Stream, generator_for

HELD_OUT = (0.1, 0.1, 0.2)  # the shares of validation, tune and test; train has the rest


class Recorded(ChannelModel):
    """Whole matrices, or one column for each user position.

    Each stream has its own share of the channels, which no seed changes, unless `split` is off.

    `source` is a file's path, an array of matrices, or a tuple (true, estimated) of two arrays. An array with too few
    matrices to give each stream one serves all streams whole.
    """

    def __init__(
        self, antennas: int, users: int, source: Any, *, name: Any = None, axes: Any = None, split: bool = True
    ) -> None:
        super().__init__(antennas, users)
        split = checks.flag("split", split)
        if isinstance(source, str):
            letters = None if axes is None else str(axes).lower()
            channels = read_channels(ArrayFile(source), antennas, users, None if name is None else str(name), letters)
        else:
            given = zip((TRUE_NAME, "h"), source, strict=True) if isinstance(source, tuple | list) else [("h", source)]
            arrays = {name: _as_array(value) for name, value in given}
            channels = read_channels(ArrayFile(arrays), antennas, users, None, "bu".rjust(arrays["h"].ndim, "n"))
            if 0 < len(channels.distinct) < len(STREAMS):
                split = False
                few = f"the array holds fewer than {len(STREAMS)} different channel matrices"
                warnings.warn(f"{few}, so training, validation, tuning and testing all use the same", stacklevel=1)
        self.draws, self.identity = torch.from_numpy(channels.draws), channels.identity
        self.paired, self.has_columns = len(self.draws) == 2, self.draws.ndim == 3
        self.shares = self._split(torch.from_numpy(channels.distinct), channels.title, split)
        if split and self.has_columns:  # the hash covers the cut, since another cut is another test share
            self.identity["sha256"] = hashlib.sha256(f"{self.identity['sha256']} cut in order".encode()).hexdigest()

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        """Estimates are scaled by the same factor as their true channels."""
        share, among = self.shares[stream], self.draws.shape[-1]
        if self.has_columns:
            by_user = self.draws[:, share[pick(count, self.users, len(share), generator)]]
        else:
            rows = share[torch.randint(len(share), (count, 1), generator=generator)]
            columns = torch.arange(among) if among == self.users else pick(count, self.users, among, generator)
            by_user = self.draws.mT[:, rows, columns]
        stored = by_user.mT.contiguous()
        true = unit_power(stored[0])
        if not self.paired:
            return true
        before, after = (each.abs().amax((1, 2), keepdim=True) for each in (stored[0], true))
        return torch.stack([true, stored[1] / before.clamp_min(1e-37) * after])

    def describe(self) -> checks.Record:
        draws = {stream: len(share) for stream, share in self.shares.items()}
        return {"channel_file": self.identity | {"draws": draws} | ({"paired": True} if self.paired else {})}

    def _split(self, indices: Tensor, title: str, split: bool) -> dict[str, Tensor]:
        """Each stream's indices into the draws."""
        count = len(indices)
        least, kind = (self.users, "columns") if self.has_columns else (1, "matrices")
        found = f"{title} holds {count} different non-zero {kind}"
        if count < least:
            raise ValueError(f"{found}, too few for a channel of {self.users} users")
        if not split:
            return dict.fromkeys(STREAMS, indices)
        held_out = [max(1, int(share * count)) for share in HELD_OUT]
        sizes = [count - sum(held_out), *held_out]
        if min(sizes) < least:
            raise ValueError(
                f"{found}, too few to give training, validation, tuning and testing {least} each; "
                "to use all of it for each, add :split=false to the channel"
            )
        # In order, since neighbours in time, frequency or space have nearly the same channel.
        return dict(zip(STREAMS, indices.split(sizes), strict=True))


def _as_array(value: Any) -> np.ndarray:
    tensor = as_tensor("the channel", value)
    return (tensor if tensor.dtype.to_real().itemsize > 2 else tensor.to(torch.complex64)).numpy(force=True)


class FromFunction(ChannelModel):
    """Calls `function(count, generator)` for matrices, or for a pair (true, estimated), and scales each as a whole."""

    def __init__(self, antennas: int, users: int, function: Callable[..., Any]) -> None:
        super().__init__(antennas, users)
        checks.takes("a channel function must take (count, generator)", function, 1, None)
        self.function = function
        trial, again = (self._call(2, generator_for(0, "validation", 0, "trial")) for _ in range(2))
        self.paired = len(trial) == 2
        # A function that ignores its generator cannot be recognised by what it draws.
        self.sample = f"{torch.view_as_real(trial).flatten().cumsum(0).mean():.3f}" if trial.equal(again) else None

    def describe(self) -> checks.Record:
        """A weighted sum of a seeded draw, which changes when the function does."""
        return {"channel_function": self.sample} if self.sample else {}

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
