"""The files of `l2box detect` and `l2box draw`."""

import os
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from l2box import __version__
from l2box.files.arrays import ArrayFile, write_arrays
from l2box.files.axes import sample_of
from l2box.files.channels import NAMES, RARER_NAMES
from l2box.files.layout import Layout
from l2box.files.layouts import Shapes, choose_layout
from l2box.files.noise import Noise, given_n0, read_covariance, read_n0
from l2box.files.parts import doubts_about
from l2box.qam import ORDERS, Qam

FORMAT_VERSION = 2  # in which `qam` may be a list. A file with one order is still of version 1.
CONVENTIONS = (
    "y = h s + n with n0 = E|n|^2. Bits have the Gray labels of 3GPP TS 38.211 section 5.1, which differ from those "
    "of MATLAB's qammod. An LLR is ln P(1)/P(0), the opposite sign to MATLAB's 5G and Communications Toolboxes, "
    "and the same as its LTE Toolbox."
)
BATCH_FIRST = "batch_first"  # 1 or 0 in a file that states its axis order
N0_NAMES = ("n0", "no")
RARER_Y_NAMES = ("yc", "rx", "rxsym", "rxgrid", "received")
SENT_NAMES = ("sent", "s", "x", "sc", "xc", "tx", "txsym")

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Signals:
    """Received vectors, with the batch axes first."""

    y: np.ndarray
    h: np.ndarray
    layout: Layout
    file: ArrayFile
    channel_file: ArrayFile
    y_name: str
    h_name: str

    def noise(self, n0: float | str | None, n0_per: str | None, covariance: str | None) -> Noise:
        """From a value or the variable named, or else from a variable `covariance` or `n0` in either file."""
        if isinstance(n0, Real):
            return given_n0(float(n0))
        if n0 is None and (found := self._find("the covariance", ("covariance",), covariance, "--covariance")):
            return read_covariance(*found, self.layout)
        found = self._find("the noise variance n0", N0_NAMES, None if n0 is None else str(n0), "--n0")
        return read_n0(*found, self.layout, n0_per) if found else Noise()

    def stated_qam(self, required: bool) -> Qam | None:
        """The variable `qam`. One that holds no orders is refused if it is `required`, and otherwise passed over."""
        for file in (self.file, self.channel_file):
            for name in _beside(file, self.y_name, ("qam",))[:1]:
                variable = file.variables[name]
                fits = not variable.other and np.prod(variable.shape) in (1, self.layout.size[1])
                values = file.read(name).ravel().tolist() if fits else []
                if values and all(value in ORDERS for value in values):
                    return Qam([ORDERS[ORDERS.index(value)] for value in values])
                if required:
                    found = ",".join(f"{value:g}" for value in values) or "something else"
                    raise ValueError(
                        f"{file.title(name)} must be 4, 16, 64 or 256, or one of those for each user, "
                        f"got {found}: state the order with --qam"
                    )
        return None

    def sent(self) -> list[tuple[str, np.ndarray]]:
        """The variables that have a name and the shape of sent symbols, as (*batch, users)."""
        found, count = [], self.y[..., 0].size * self.layout.size[1]
        for name in _beside(self.file, self.y_name, SENT_NAMES):
            variable = self.file.variables[name]
            if count and not variable.other and np.prod(variable.shape) in (count, 2 * count):
                try:
                    symbols = self.layout.symbols(self.file.read(name))
                except ValueError:
                    continue  # detection does not need it
                found += [] if symbols is None else [(name, symbols)]
        return found

    def doubts(self) -> list[str]:
        """About values that are unlike a radio's."""
        doubts = []
        for file, name, values in ((self.file, self.y_name, self.y), (self.channel_file, self.h_name, self.h)):
            with np.errstate(all="ignore"):
                sample = sample_of(values, 1).astype(complex)
                # A channel without phases, such as the identity, is taken as meant if it is stored as complex.
                if values is self.y or values.dtype.kind != "c" or sample.imag.any():
                    doubts += doubts_about(file.title(name), sample)
        return doubts

    def _find(self, what: str, usual: tuple[str, ...], given: str | None, flag: str) -> tuple[ArrayFile, str] | None:
        for file in (self.file, self.channel_file):
            if (given is None or file.named(given) is not None) and (
                name := file.find(what, usual, given, flag)
            ) is not None:
                return file, name
        self.file.find(what, usual, given, flag)  # refuses a name that is in neither
        return None


def read_signals(
    path: Path,
    *,
    h_file: Path | None = None,
    y_name: str | None = None,
    h_name: str | None = None,
    batch_axis: str | None = None,
    axes: str | None = None,
    n0: float | str | None = None,
) -> Signals:
    """Shapes are checked before any arrays are read."""
    file = ArrayFile(path)
    channels = file if h_file is None else ArrayFile(h_file)
    _refuse_later_versions(file)
    if list(file.variables) == [""] and h_file is None:
        raise ValueError(f"{path} holds {file.listing()}, which is taken for y: name the channel's file with --h-file")
    # R is as often a correlation matrix as the received signal.
    usual = ("y",) if {"R", "r"} & set(file.variables) == {"R"} and {"y", "Y"} & set(file.variables) else ("y", "r", "")
    y_name = _required(file, "the received signal y", usual, RARER_Y_NAMES, y_name, "--y-name")
    h_name = _required(channels, "the channel h", NAMES, RARER_NAMES, h_name, "--h-name")
    if axes is None and batch_axis is None:
        batch_axis = {1: "first", 0: "last"}.get(_scalar(file, BATCH_FIRST))
    shapes = Shapes(
        channels.variables[h_name].shape, file.variables[y_name].shape, channels.is_real(h_name), file.is_real(y_name)
    )
    candidates = shapes.candidates(batch_axis, axes)
    y, h = file.read(y_name), channels.read(h_name)
    layout = choose_layout(shapes, candidates, y, h, bool(axes or batch_axis), _rough_n0(file, n0))
    return Signals(layout.y(y), layout.h(h), layout, file, channels, y_name, h_name)


def write_signals(path: Path, arrays: dict[str, Any], qam: Qam, grid: str) -> None:
    about = {"qam": qam.plain if qam.mixed else qam.order, "grid": grid, "conventions": CONVENTIONS}
    versions = {"format_version": FORMAT_VERSION if qam.mixed else 1, "l2box_version": __version__}
    write_arrays(path, arrays | about | versions)


def _rough_n0(file: ArrayFile, given: float | str | None) -> float:
    """Its mean, or 0. Whatever is wrong with it is reported once the layout is known."""
    if isinstance(given, Real):
        return abs(float(given))
    with suppress(ValueError):
        name = file.find("n0", N0_NAMES, None if given is None else str(given), "--n0")
        if name is not None and (values := file.read(name)).size:
            return float(np.abs(values).mean(dtype=float))
    return 0.0


def _refuse_later_versions(file: ArrayFile) -> None:
    version = _scalar(file, "format_version") if "l2box_version" in file.variables else None
    if isinstance(version, float) and version > FORMAT_VERSION:
        raise ValueError(f"{file.path} has format version {version:g}, from a later release: upgrade l2box to read it")


def _required(
    file: ArrayFile, what: str, usual: tuple[str, ...], rarer: tuple[str, ...], given: str | None, flag: str
) -> str:
    name = file.find(what, usual, given, flag, rarer)
    if name is None:
        raise file.missing(what, flag)
    file.require_numbers(name)
    return name


def _beside(file: ArrayFile, neighbour: str, usual: tuple[str, ...]) -> list[str]:
    """The variables with `usual` names, in the group of `neighbour` and then outside the groups."""
    groups = dict.fromkeys((neighbour.rpartition("/")[0], ""))
    places = [(group, name) for group in groups for name in usual]
    found = {name: (name.rpartition("/")[0], name.rpartition("/")[2].lower()) for name in file.variables}
    return [name for place in places for name, own in found.items() if own == place]


def _scalar(file: ArrayFile, name: str) -> Any:
    """The variable's value, if it is there and is one number."""
    variable = file.variables.get(name)
    if variable is None or variable.other or any(length != 1 for length in variable.shape):
        return None
    return file.read(name).item()
