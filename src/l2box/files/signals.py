"""The files of `l2box detect` and `l2box draw`."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from l2box import __version__
from l2box.checks import Record
from l2box.files.arrays import ArrayFile, write_arrays
from l2box.files.atomic import File
from l2box.files.axes import sample_of
from l2box.files.channels import NAMES, RARER_NAMES
from l2box.files.layout import Layout
from l2box.files.parts import doubts_about
from l2box.files.shapes import Shapes
from l2box.files.signal_options import DetectOptions
from l2box.files.stated_noise import ESTIMATED, Noise, as_covariance, as_n0
from l2box.qam import Qam

FORMAT_VERSION = 2
CONVENTIONS = (
    "y = h s + n with n0 = E|n|^2. Bits have the Gray labels of 3GPP TS 38.211 section 5.1, which differ from those "
    "of MATLAB's qammod. An LLR is ln P(1)/P(0), the opposite sign to MATLAB's 5G and Communications Toolboxes, "
    "and the same as its LTE Toolbox."
)
BATCH_FIRST = "batch_first"  # true or false in a file that states its axis order
N0_NAMES = ["n0", "no"]
RARER_Y_NAMES = ("yc", "rx", "rxsym", "rxgrid", "received")
SENT_NAMES = ("sent", "s", "x", "sc", "xc", "tx", "txsym")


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
    rough_n0: float  # the mean of any stated n0, or 0
    has_data: np.ndarray | None = None  # (*batch, users), where only some places have

    def noise(self, n0: float | str | None, n0_per: str | None, covariance: str | None) -> Noise:
        """From a value or the variable named, or else from a variable `covariance` or `n0` in either file."""
        if covariance == "estimate":
            return ESTIMATED
        if n0 is not None and not isinstance(n0, str):
            return as_n0(np.array(float(n0)), "", "n0", self.layout, None)
        if n0 is None and (found := self._read("the covariance", ["covariance"], covariance, "--covariance")):
            return as_covariance(*found, self.layout)
        found = self._read("the noise variance", N0_NAMES, n0, "--n0")
        return as_n0(*found, self.layout, n0_per) if found else Noise()

    def stated_qam(self, required: bool) -> Qam | None:
        """The variable `qam`. One that holds no orders is refused if it is `required`, and otherwise passed over."""
        for file in (self.file, self.channel_file):
            for name in file.beside(self.y_name, ["qam"]):
                try:
                    qam = Qam(file.read(name).ravel().tolist())
                    qam.for_users(self.layout.size[1])
                    return qam
                except ValueError as error:
                    if required:
                        raise ValueError(f"in {file.path}, {error}; or state the order with --qam") from None
        return None

    def sent(self) -> Iterator[tuple[str, np.ndarray]]:
        """The variables that have a name and the shape of sent symbols, as (*batch, users)."""
        for name in self.file.beside(self.y_name, SENT_NAMES):
            with suppress(ValueError):  # detection does not need it
                if (symbols := self.layout.symbols(self.file.read(name))) is not None:
                    yield name, symbols

    @np.errstate(all="ignore")
    def doubts(self) -> list[str]:
        """About values that are unlike a radio's. A complex channel without phases, as the identity, is meant."""
        y, h = (sample_of(each, 1).astype(complex) for each in (self.y, self.h))
        is_meant = self.h.dtype.kind == "c" and not h.imag.any()
        about_h = [] if is_meant else doubts_about(self.channel_file.title(self.h_name), h)
        return doubts_about(self.file.title(self.y_name), y) + about_h

    def _read(self, what: str, usual: list[str], given: str | None, flag: str) -> tuple[np.ndarray, str, str] | None:
        """The values, name and title of a variable in either file."""
        files = [file for file in (self.file, self.channel_file) if given is None or file.named(given) is not None]
        for file in files or [self.file]:  # which then refuses the name
            if (name := file.find(what, usual, given, flag)) is not None:
                return file.read(name), name, f"{what} ({file.title(name)})"
        return None


def open_signals(path: File, options: DetectOptions) -> tuple[ArrayFile, str, str | None]:
    """The file, the name of `y` in it, and the axis order that is given or else that the file states."""
    file = ArrayFile(path)
    version = _scalar(file, "", "format_version") if "l2box_version" in file.variables else None
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise ValueError(f"{file.path} has format version {version:g}, from a later release: upgrade l2box to read it")
    # R is as often a correlation matrix as the received signal.
    usual = ("y",) if {"R", "r"} & set(file.variables) == {"R"} and {"y", "Y"} & set(file.variables) else ("y", "r", "")
    y_name = file.require("the received signal y", options.y_name, "--y-name", usual, RARER_Y_NAMES)
    return file, y_name, options.batch_axis or {1: "first", 0: "last"}.get(_scalar(file, y_name, BATCH_FIRST))


def read_signals(file: ArrayFile, y_name: str, batch_axis: str | None, options: DetectOptions) -> Signals:
    """From what `open_signals` returns. Shapes are checked before any arrays are read."""
    if list(file.variables) == [""] and not options.h_file:
        raise ValueError(f"{file.path} holds {file.listing()}, taken for y: name the channel's file with --h-file")
    channels = ArrayFile(options.h_file) if options.h_file else file
    h_name = channels.require("the channel h", options.h_name, "--h-name", NAMES, RARER_NAMES)
    shapes = Shapes(channels.variables[h_name], file.variables[y_name], batch_axis, options.axes)
    candidates, n0, rough_n0 = shapes.candidates(), options.n0, 0.0
    with suppress(ValueError, KeyError):  # whatever is wrong with n0 is reported once the layout is known
        values = file.read(file.find("n0", N0_NAMES, n0, "--n0") or "?") if isinstance(n0, str | None) else n0
        rough_n0 = float(np.abs(values).sum(dtype=float) / max(np.size(values), 1))
    y, h = file.read(y_name), channels.read(h_name)
    layout = shapes.choose(candidates, y, h, rough_n0)
    return Signals(layout.y(y), layout.h(h), layout, file, channels, y_name, h_name, rough_n0)


def write_signals(path: File, arrays: Record, qam: Qam, grid: str, overwrite: bool) -> None:
    about = {"qam": qam.plain if qam.mixed else qam.order, "grid": grid, "conventions": CONVENTIONS}
    versions = {"format_version": FORMAT_VERSION, "l2box_version": __version__}
    write_arrays(path, arrays | about | versions, overwrite)


def _scalar(file: ArrayFile, neighbour: str, usual: str) -> Any:
    names = (name for name in file.beside(neighbour, [usual]) if set(file.variables[name].shape) <= {1})
    return next((file.load(name).item() for name in names), None)
