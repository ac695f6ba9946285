"""A user's own channels: whole matrices, or one column for each user position, with or without their estimates."""

import hashlib
import os
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2box import checks
from l2box.detector.tensors import as_tensor
from l2box.files.arrays import ArrayFile
from l2box.files.channels import TRUE_NAME, ChannelSet, read_channels
from l2box.files.variables import shape_text
from l2box.link.channels import ChannelModel, pick, unit_power
from l2box.link.seeds import STREAMS, Stream

HELD_OUT = (0.1, 0.1, 0.2)  # the shares of validation, tune and test; train has the rest


class Recorded(ChannelModel):
    """Each stream has its own share of the channels, which no seed changes, unless `split` is off.

    `source` is a file's path, an array of matrices, or a tuple (true, estimated) of two arrays. An array with too few
    matrices to give each stream one serves all streams whole.
    """

    def __init__(
        self, antennas: int, users: int, source: Any, *, name: Any = None, axes: Any = None, split: bool = True
    ) -> None:
        super().__init__(antennas, users)
        split = checks.flag("split", split)
        if isinstance(source, str | os.PathLike):
            channels = read_channels(ArrayFile(source), antennas, users, None if name is None else str(name), axes)
        else:
            channels = self._from_arrays(source)
            if 0 < len(channels.distinct) < len(STREAMS):
                split = False
                few = f"the array holds fewer than {len(STREAMS)} different channel matrices"
                warnings.warn(f"{few}, so training, validation, tuning and testing all use the same", stacklevel=1)
        self.identity = {"name": channels.name, "axes": channels.axes, "sha256": channels.sha256}
        if split and channels.draws.ndim == 2:  # the hash covers the cut, since another cut is another test share
            self.identity["sha256"] = hashlib.sha256(f"{channels.sha256} cut in order".encode()).hexdigest()
        self.true = torch.from_numpy(channels.draws)
        self.estimated = None if channels.estimates is None else torch.from_numpy(channels.estimates)
        self.paired = self.estimated is not None
        self.shares = self._split(channels, split)

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        return self.draw_pair(count, generator, stream)[0]

    def draw_pair(self, count: int, generator: torch.Generator, stream: Stream) -> tuple[Tensor, Tensor | None]:
        """The true channels, and any estimates of them, scaled by the same factor."""
        share = self.shares[stream]
        index: tuple[Any, ...]
        if self.true.ndim == 2:
            index = (share[pick(count, self.users, len(share), generator)],)
        else:
            rows, among = share[torch.randint(len(share), (count, 1), generator=generator)], self.true.shape[2]
            columns = torch.arange(among) if among == self.users else pick(count, self.users, among, generator)
            index = (rows, slice(None), columns)
        stored = self.true[index].mT.contiguous()
        true = unit_power(stored)
        if self.estimated is None:
            return true, None
        before, after = (each.abs().amax((1, 2), keepdim=True) for each in (stored, true))
        return true, self.estimated[index].mT.contiguous() / before.clamp_min(1e-37) * after

    def describe(self) -> dict[str, Any]:
        draws = {stream: len(share) for stream, share in self.shares.items()}
        return {"channel_file": self.identity | {"draws": draws} | ({"paired": True} if self.paired else {})}

    def _from_arrays(self, source: Any) -> ChannelSet:
        given = dict(zip((TRUE_NAME, "h"), source, strict=True)) if isinstance(source, tuple) else {"h": source}
        arrays = {name: _as_array(value) for name, value in given.items()}
        shape = arrays["h"].shape
        if len(shape) < 2 or shape[-2] != self.antennas or shape[-1] < self.users:
            raise ValueError(
                f"the channels must be (..., antennas, users) with {self.antennas} antennas and at least "
                f"{self.users} users, got {shape_text(shape)}"
            )
        return read_channels(ArrayFile(arrays), self.antennas, self.users, axes="n" * (len(shape) - 2) + "bu")

    def _split(self, channels: ChannelSet, split: bool) -> dict[str, Tensor]:
        """Each stream's indices into the draws."""
        indices, columns = channels.distinct, channels.draws.ndim == 2
        least = self.users if columns else 1
        held_out = [max(1, int(share * len(indices))) for share in HELD_OUT]
        sizes = [len(indices) - sum(held_out), *held_out]
        if (min(sizes) if split else len(indices)) < least:
            found = f"{channels.title} holds {len(indices)} different non-zero {'columns' if columns else 'matrices'}"
            if len(indices) < least:
                raise ValueError(f"{found}, too few for a channel of {self.users} users")
            raise ValueError(
                f"{found}, too few to give training, validation, tuning and testing {least} each; "
                "to use all of it for each, add :split=false to the channel"
            )
        if not split:
            return dict.fromkeys(STREAMS, torch.from_numpy(indices))
        # In order, since neighbours in time, frequency or space have nearly the same channel.
        return dict(zip(STREAMS, torch.from_numpy(indices).split(sizes), strict=True))


def _as_array(value: Any) -> np.ndarray:
    tensor = as_tensor("the channel", value)
    return (tensor if tensor.dtype.to_real().itemsize > 2 else tensor.to(torch.complex64)).numpy(force=True)
