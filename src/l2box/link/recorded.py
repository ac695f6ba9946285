"""Channels from a user's file: whole matrices, or one column for each user position."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2box import checks
from l2box.files.arrays import ArrayFile, shape_text
from l2box.link.channels import ChannelModel, from_columns, pick, unit_power
from l2box.link.seeds import STREAMS, Stream

HELD_OUT = (0.1, 0.1, 0.2)  # the shares of validation, tune and test; train has the rest
LAYOUTS = {2: ("bn", "nb"), 3: ("nbu", "bun", "nub", "ubn")}  # antennas before users, where both fit
AXES_HELP = "a letter for each axis: b for antennas, u for users and n for draws"


class Recorded(ChannelModel):
    """Each stream has its own share of the file, which no seed changes, unless `split` is off."""

    def __init__(
        self, antennas: int, users: int, path: str, *, name: Any = None, axes: Any = None, split: bool = True
    ) -> None:
        super().__init__(antennas, users)
        file = ArrayFile(path)
        self.name = _variable(file, None if name is None else str(name))
        self.title = file.title(self.name)
        array = file.read(self.name)
        if axes is None:
            array = array.squeeze() if antennas > 1 else array
            axes = self._infer_axes(array.shape)
        self.axes = self._check_axes(axes, array.shape)
        draws = _distinct(_draws_first(array, self.axes))
        self.sha256 = hashlib.sha256(draws.data).hexdigest()
        self.shares = self._split(draws, checks.flag("split", split))

    def draw(self, count: int, generator: torch.Generator, stream: Stream) -> Tensor:
        share = self.shares[stream]
        if share.ndim == 2:
            return from_columns(share, count, self.users, generator)
        index = torch.randint(len(share), (count, 1), generator=generator)
        if share.shape[2] == self.users:
            return unit_power(share[index[:, 0]])
        return unit_power(share[index, :, pick(count, self.users, share.shape[2], generator)].mT.contiguous())

    def describe(self) -> dict[str, Any]:
        draws = {stream: len(share) for stream, share in self.shares.items()}
        return {"channel_file": {"name": self.name, "axes": self.axes, "sha256": self.sha256, "draws": draws}}

    def _fits(self, axes: str, shape: tuple[int, ...]) -> bool:
        size = dict(zip(axes, shape, strict=True))
        return size["b"] == self.antennas and size.get("u", self.users) >= self.users

    def _misfit(self, shape: tuple[int, ...]) -> str:
        return (
            f"{self.title} is {shape_text(shape)}, which does not fit {self.antennas} antennas and {self.users} users"
        )

    def _infer_axes(self, shape: tuple[int, ...]) -> str:
        if len(shape) not in LAYOUTS:
            raise ValueError(
                f"{self.title} is {shape_text(shape)}, but channels are matrices (3 axes) or users' columns (2); "
                f"for more axes of draws add, say, :axes=nnbu to the channel, {AXES_HELP}"
            )
        fitting = [axes for axes in LAYOUTS[len(shape)] if self._fits(axes, shape)]
        if not fitting:
            unusual = f"; for an unusual order add, say, :axes=bnu to the channel, {AXES_HELP}"
            raise ValueError(
                f"{self._misfit(shape)}: set --antennas to the file's, and --users to at most its own"
                + (unusual if len(shape) == 3 else "")
            )
        # An axis longer than both the antennas and the users asked for is taken for draws, if it can be.
        most = max(self.antennas, self.users)
        likely = [axes for axes in fitting if "u" not in axes or shape[axes.index("u")] <= most] or fitting
        if len({axes.index("n") for axes in likely}) > 1:
            choices = " or ".join(f":axes={axes}" for axes in likely)
            raise ValueError(
                f"{self.title} is {shape_text(shape)}, which fits several orders: add {choices} to the channel, "
                f"{AXES_HELP}"
            )
        return likely[0]

    def _check_axes(self, axes: Any, shape: tuple[int, ...]) -> str:
        text = str(axes).lower()
        if len(text) != len(shape) or text.replace("n", "") not in ("b", "bu", "ub"):
            raise ValueError(f"{self.title} is {shape_text(shape)}, and axes must be {AXES_HELP}; got {axes!r}")
        if not self._fits(text, shape):
            raise ValueError(f"{self._misfit(shape)} with axes={text}: set --antennas and --users to match")
        return text

    def _split(self, draws: np.ndarray, split: bool) -> dict[str, Tensor]:
        columns = draws.ndim == 2
        least = self.users if columns else 1
        held_out = [max(1, int(share * len(draws))) for share in HELD_OUT]
        sizes = [len(draws) - sum(held_out), *held_out]
        if (min(sizes) if split else len(draws)) < least:
            found = f"{len(draws)} different non-zero {'columns' if columns else 'matrices'}"
            if len(draws) < least:
                raise ValueError(f"{self.title} holds {found}, too few for a channel of {self.users} users")
            raise ValueError(
                f"{self.title} holds {found}, too few to give training, validation, tuning and testing {least} "
                "each; to use all of it for each, add :split=false to the channel"
            )
        if not split:
            return dict.fromkeys(STREAMS, torch.from_numpy(draws))
        # Matrices are cut in order, since neighbours in time or frequency are nearly the same channel. Columns
        # are shuffled, or each stream's users would crowd into one corner. RandomState never changes its output.
        if columns:
            draws = draws[np.random.RandomState(0).permutation(len(draws))]
        return dict(zip(STREAMS, torch.from_numpy(draws).split(sizes), strict=True))


def _variable(file: ArrayFile, given: str | None) -> str:
    flag = ":name=VARIABLE after the channel's path"
    found = file.find("the channel", ("h", ""), given, flag)
    if found is not None:
        return found
    arrays = [name for name, each in file.variables.items() if not each.other and sum(n > 1 for n in each.shape) > 1]
    if len(arrays) != 1:
        raise file.missing("the channel", flag)
    return arrays[0]


def _draws_first(array: np.ndarray, axes: str) -> np.ndarray:
    """(draws, antennas[, users]) complex64, scaled by a power of two to a peak near 1."""
    draws = [axis for axis, letter in enumerate(axes) if letter == "n"]
    inner = [axes.index(letter) for letter in "bu" if letter in axes]
    if not axes.startswith("n"):
        draws.reverse()  # in MATLAB's order the last axis is the outermost
    array = array.transpose(*draws, *inner).reshape(-1, *(array.shape[axis] for axis in inner))
    peak = max(np.abs(array.real).max(initial=0), np.abs(array.imag).max(initial=0))
    exponent = -int(np.frexp(peak)[1])
    scaled = np.empty(array.shape, np.complex64)
    scaled.real, scaled.imag = np.ldexp(array.real, exponent), np.ldexp(array.imag, exponent)
    return scaled


def _distinct(draws: np.ndarray) -> np.ndarray:
    """Without the all-zero draws, and without repeats, which could land in two shares."""
    draws = draws[draws.any(axis=tuple(range(1, draws.ndim)))] + 0  # adding zero turns -0 into 0
    if not len(draws):
        return draws
    rows = np.ascontiguousarray(draws).reshape(len(draws), -1)
    _, first = np.unique(rows.view(f"V{rows[0].nbytes}"), return_index=True)
    return np.ascontiguousarray(draws[np.sort(first)])
