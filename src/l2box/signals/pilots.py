"""A file with pilots in place of `h`: a grid that holds them, or `y_pilot` beside the data."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l2box.catalog import load
from l2box.detector import Detector
from l2box.files.arrays import ArrayFile
from l2box.files.axes import sample_of
from l2box.files.channels import NAMES, RARER_NAMES
from l2box.files.layout import Layout
from l2box.files.parts import doubts_about
from l2box.files.signals import Signals
from l2box.files.stated_noise import ESTIMATED, Noise
from l2box.files.variables import as_complex, shape_text
from l2box.receiver import Receiver, Users

PILOTS, RECEIVED_PILOTS = ("pilots", "pilot"), ("y_pilot", "y_pilots")
SUBCARRIERS, SYMBOLS = 12, 14  # of a resource block
CLEAR = 1.3  # a ratio just below that of type 2 DMRS on three symbols: a third of one axis, and a quarter of the other
SHAPES_HELP = (
    "Save y as (..., symbols, subcarriers, antennas), and pilots as (..., symbols, subcarriers, users) with zeros "
    "where none is sent. Or, for one channel, save y_pilot as (..., P, antennas), pilots as (..., P, users) and y as "
    "(..., N, antennas)"
)


@dataclass(frozen=True)
class Grid:
    """As the receiver takes it, with the way back to the batch axes of `y`."""

    y: np.ndarray  # (..., symbols, subcarriers, antennas)
    pilots: np.ndarray
    data: np.ndarray | None
    fading: str
    prefix: int = 0  # the leading symbols that came from y_pilot
    is_swapped: bool = False  # the file has its subcarriers before its symbols
    is_list: bool = False  # the file has no axis of subcarriers

    def as_in_file(self, found: np.ndarray, inner: int) -> np.ndarray:
        """From (..., symbols, subcarriers, *`inner` more axes)."""
        symbols, rest = found.ndim - inner - 2, (slice(None),) * inner
        found = found[(..., slice(self.prefix, None), 0 if self.is_list else slice(None), *rest)]
        return found.swapaxes(symbols, symbols + 1) if self.is_swapped else found


@dataclass(frozen=True, kw_only=True)
class Piloted(Signals):
    """Its `h` is estimated from the pilots alone, for the checks of how the file was read."""

    grid: Grid

    def doubts(self) -> list[str]:
        """None about `h`, which is not the file's."""
        return doubts_about(self.file.title(self.y_name), sample_of(self.y, 1).astype(complex))

    def noise(self, n0: float | str | None, n0_per: str | None, covariance: str | None) -> Noise:
        """The user's n0 is a floor. The file's own is not taken, since it may be in other units."""
        if covariance not in (None, "estimate") or n0_per is not None:
            raise ValueError(
                "from pilots the noise is estimated: leave out --covariance and --n0-per, or give one --n0"
            )
        noise = ESTIMATED if n0 is None else super().noise(n0, None, None)
        if n0 is not None and (noise.n0 is None or noise.n0.ndim):
            raise ValueError(
                f"with pilots, --n0 must be one number, but {n0} holds several: leave it out to estimate it"
            )
        return noise

    def receive(
        self, receiver: Receiver, scales: np.ndarray, n0: np.ndarray | None
    ) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray, Users]:
        """The results, the channel, the noise's covariance and the users, for symbols `scales` times smaller."""
        grid = self.grid
        got = receiver(grid.y, grid.pilots / scales, grid.data, n0, warn=False)
        llr = grid.as_in_file(got.llr, 2)
        results = {"symbols": grid.as_in_file(got.symbols, 1), "bits": (llr > 0).astype(np.int8), "llr": llr}
        return results, grid.as_in_file(got.h, 2), grid.as_in_file(got.covariance, 2), got.users


def user_lines(users: Users) -> Iterator[str]:
    """What was heard of each user, with the medians over the slots."""
    for user, (heard, _, *figures, _) in enumerate(np.reshape(users, (len(users), -1, users.snr.shape[-1])).T.mT):
        snr, delay, offset = np.median(figures, 1)
        found = f"SNR {snr:.1f} dB, delay {delay:.4f} turns a subcarrier, offset {offset:.4f} turns a symbol"
        yield f"user {user}: heard in {heard.sum():.0f} of {len(heard)} slots" + f", {found}" * bool(heard.any())


def has_only_pilots(file: ArrayFile, y_name: str, detector: Any) -> bool:
    """Whether to work from the pilots: the file has no channel, or the user has asked for a receiver."""
    is_asked = isinstance(detector, Receiver) or (isinstance(detector, str) and detector.split(":")[0] == "receiver")
    has_h = any(name.rpartition("/")[2].lower() in (*NAMES, *RARER_NAMES) for name in file.variables)
    return is_asked or (bool(file.beside(y_name, PILOTS)) and not has_h)


def receiver_for(signals: Signals, model: Detector | Receiver, title: str, is_built: bool) -> tuple[str, Receiver]:
    """The shipped receiver around a detector, or the user's own with the file's fading, and what to call it."""
    if not isinstance(signals, Piloted):
        raise ValueError(f"{title} is a receiver, which works from pilots: leave h out, or name a detector")
    if not isinstance(model, Receiver):
        return f"receiver:detector={title}", load("receiver", model.qam, detector=model, fading=signals.grid.fading)
    return title, model if is_built or "fading=" in title else load(title, model.qam, fading=signals.grid.fading)


def read_piloted(file: ArrayFile, y_name: str, batch_axis: str | None, axes: str | None) -> Piloted:
    if axes is not None:
        raise ValueError(f"--axes is for a file with h. {SHAPES_HELP}")
    if not (found := file.beside(y_name, PILOTS)):
        raise ValueError(f"a receiver needs the variable pilots, and {file.path} holds {file.listing()}")
    names = [y_name, found[0], *file.beside(y_name, RECEIVED_PILOTS)[:1]]
    arrays = [file.read(name) for name in names]
    stored = arrays[0].shape
    has_parts = arrays[0].dtype.kind != "c" and stored[-1:] == (2,) and len(stored) > 2
    if has_parts:
        arrays = [_with_parts_joined(each) for each in arrays]
    if len(arrays) == 2:
        arrays = _with_dropped_axes(*arrays)
        stored = arrays[0].shape + (2,) * has_parts
    shapes = ", ".join(f"{name} is {shape_text(each.shape)}" for name, each in zip(names, arrays, strict=True))
    is_last = _is_batch_last(arrays, batch_axis, shapes)
    y, pilots, *y_pilot = (each.T if is_last else each for each in arrays)
    grid = _with_prefix(y, pilots, y_pilot[0]) if y_pilot else _as_grid(file, y_name, y, pilots)

    got = load("receiver", detector="mmse", rounds=0, fading=grid.fading)(grid.y, grid.pilots, grid.data, warn=False)
    h, has_data = grid.as_in_file(got.h, 2), grid.as_in_file(got.symbols, 1) != 0
    if not has_data.any():
        raise ValueError(f"{shapes}, and no place is left for data. {SHAPES_HELP}")
    y_axes = ("bn" if is_last else "n" * (y.ndim - 1) + "b") + "c" * has_parts
    layout = PilotLayout("n" * (y.ndim - 1) + "bu", y_axes, h.shape, stored, account=_account(grid))
    source = " and ".join(names[:0:-1])
    return Piloted(y, h, layout, file, file, y_name, source, rough_n0=0.0, has_data=has_data, grid=grid)


@dataclass(frozen=True)
class PilotLayout(Layout):
    account: str = ""

    def __str__(self) -> str:
        return f"y {shape_text(self.y_shape)}, {self.account}"


def _with_parts_joined(array: np.ndarray) -> np.ndarray:
    is_pair = array.dtype.kind != "c" and array.ndim > 2 and array.shape[-1] == 2
    return as_complex(array[..., 0], array[..., 1]) if is_pair else array


def _with_dropped_axes(y: np.ndarray, pilots: np.ndarray) -> list[np.ndarray]:
    """MATLAB drops a last axis of length 1. As a list, such a grid of one antenna would have users without pilots."""
    if y.ndim == 2 and y.shape == pilots.shape and not (pilots.any(0).all() or pilots.any(1).all()):
        y = y[..., None]
    is_dropped = y.ndim > 2 and pilots.shape[-2:] == y.shape[-3:-1] != pilots.shape[-3:-1]
    return [y, pilots[..., None] if is_dropped else pilots]


def _is_batch_last(arrays: list[np.ndarray], batch_axis: str | None, shapes: str) -> bool:
    """Whether the vectors are columns, as they may be in matrices. The pilots must fit what was received of them."""
    y, pilots, y_pilot = arrays[0].shape, arrays[1].shape, arrays[-1 if len(arrays) > 2 else 0].shape

    def fits(y: tuple[int, ...], pilots: tuple[int, ...], y_pilot: tuple[int, ...]) -> bool:
        inner = 2 if len(arrays) > 2 or len(y) < 3 else 3
        has_axes = min(len(y), len(pilots), len(y_pilot)) >= inner and y[:-2] + y[-1:] == y_pilot[:-2] + y_pilot[-1:]
        return has_axes and pilots[-inner:-1] == y_pilot[-inner:-1] and math.prod(pilots[-inner:-1]) >= pilots[-1]

    orders = {"first": fits(y, pilots, y_pilot), "last": len(y) == 2 and fits(y[::-1], pilots[::-1], y_pilot[::-1])}
    found = [order for order, is_possible in orders.items() if is_possible and batch_axis in (None, order)]
    if len(found) > 1:
        raise ValueError(f"{shapes}: pass --batch-axis first if the vectors are rows, or --batch-axis last if columns")
    if not found:
        raise ValueError(f"{shapes}, which do not fit, or hold fewer pilots than users. {SHAPES_HELP}")
    return found == ["last"]


def _with_prefix(y: np.ndarray, pilots: np.ndarray, y_pilot: np.ndarray) -> Grid:
    count = pilots.shape[-2]
    padded = np.concatenate([pilots, np.zeros((*pilots.shape[:-2], y.shape[-2], pilots.shape[-1]), pilots.dtype)], -2)
    whole, data = np.concatenate([y_pilot, y], -2), np.arange(count + y.shape[-2])[:, None] >= count
    return Grid(whole[..., None, :], padded[..., None, :], data, "block", prefix=count, is_list=True)


def _as_grid(file: ArrayFile, y_name: str, y: np.ndarray, pilots: np.ndarray) -> Grid:
    """With the variables `data`, `fading` and `first_axis`, if the file has them. One subcarrier has one channel."""
    grid = (
        Grid(y, pilots, None, "slot") if y.ndim > 2 else Grid(y[:, None], pilots[:, None], None, "block", is_list=True)
    )
    symbols, subcarriers = grid.y.shape[-3:-1]
    fading = _stated(file, y_name, "fading", ("slot", "block")) or ("block" if subcarriers == 1 else "slot")
    data = None
    for name in file.beside(y_name, ["data"])[:1]:
        data = file.load(name)
        if subcarriers == 1 and data.size == symbols:
            data = data.reshape(-1, 1)
    first = _stated(file, y_name, "first_axis", ("symbols", "subcarriers")) or _first_axis(grid.pilots != 0)
    if first == "subcarriers" and not grid.is_list:
        swapped = y.swapaxes(-3, -2), pilots.swapaxes(-3, -2), None if data is None else data.swapaxes(0, 1)
        return Grid(*swapped, fading, is_swapped=True)
    return replace(grid, data=data, fading=fading)


def _stated(file: ArrayFile, y_name: str, variable: str, choices: tuple[str, str]) -> str | None:
    for name in file.beside(y_name, [variable])[:1]:
        text = np.asarray(file.load(name)).tobytes().replace(b"\0", b"").decode("latin1").strip().lower()
        if text not in choices:
            raise ValueError(f"{file.title(name)} must be the text {' or '.join(choices)}")
        return text
    return None


def _first_axis(has_pilot: np.ndarray) -> str:
    """5G Toolbox has the subcarriers first. Where 12 could be either, the pilots lie on few of the symbols."""
    rows, columns = has_pilot.shape[-3:-1]
    if rows % SUBCARRIERS or not 1 < columns <= SYMBOLS:
        return "symbols"
    if columns != SUBCARRIERS:
        return "subcarriers"
    counts = has_pilot.sum(-2), has_pilot.sum(-3)
    # The share of lines with more of a user's pilots than the emptiest, which may hold tracking pilots
    first, second = ((each > each.min(-2, keepdims=True)).mean() or 1 for each in counts)
    if max(first, second) < CLEAR * min(first, second) or all(each.all() for each in counts):
        raise ValueError(
            f"the pilots do not show whether this {rows}x{columns} grid has its symbols or its subcarriers first: "
            "add the variable first_axis, with the text symbols or subcarriers"
        )
    return "symbols" if first < second else "subcarriers"


def _account(grid: Grid) -> str:
    symbols, subcarriers = grid.y.shape[-3:-1]
    if grid.fading == "block":
        return f"with one channel for each block of {symbols * subcarriers:,} vectors and pilots"
    return f"as slots of {symbols} symbols and {subcarriers} subcarriers"
