"""The files of `l2box detect` and `l2box draw`."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from l2box import __version__, checks
from l2box.files.arrays import ArrayFile, write_arrays
from l2box.files.layout import Layout, infer_layout
from l2box.qam import ORDERS, Qam

FORMAT_VERSION = 1
CONVENTIONS = (
    "y = h s + n with n0 = E|n|^2. Bits have the Gray labels of 3GPP TS 38.211 section 5.1, which differ from those "
    "of MATLAB's qammod. An LLR is ln P(1)/P(0), the opposite sign to MATLAB's."
)
BATCH_FIRST = "batch_first"  # 1 or 0 in a file that states its axis order
SENT_NAMES = ("sent", "s", "x")


@dataclass(frozen=True)
class Signals:
    """Received vectors, with the batch axes first."""

    y: np.ndarray
    h: np.ndarray
    n0: np.ndarray | None
    qam: int | None  # if the file states it
    layout: Layout
    file: ArrayFile
    names: list[str]  # of the variables that were read

    def other_order(self, qam: Qam, integer: bool) -> tuple[str, int] | None:
        """The name of the sent symbols and their QAM order, if they are not on `qam`'s grid but on another's."""
        for each in (qam, *map(Qam, ORDERS)):
            if sent := self.sent(each, each.scale if integer else 1.0):
                return None if each == qam else (sent[0], each.order)
        return None

    def sent(self, qam: Qam, scale: float) -> tuple[str, np.ndarray] | None:
        """The name and unit-energy values of the sent symbols, if a variable has their name, shape and grid."""
        shape = self.layout.restore(np.broadcast_to(0, (*self.y.shape[:-1], self.h.shape[-1]))).shape
        for name, variable in self.file.variables.items():
            if name.lower() in SENT_NAMES and variable.shape == shape:
                try:
                    symbols = self.layout.y(self.file.read(name)) / scale
                except ValueError:
                    continue  # detection does not need it
                levels = np.stack([symbols.real, symbols.imag]) * qam.scale
                if (np.abs(levels % 2 - 1) < 1e-3).all() and (np.abs(levels) < qam.side).all():
                    return name, symbols
        return None


def read_signals(
    path: str | os.PathLike[str],
    *,
    h_file: str | None = None,
    y_name: str | None = None,
    h_name: str | None = None,
    n0: float | str | None = None,
    batch_axis: str | None = None,
    qam: object = None,
) -> Signals:
    """`n0` is a value, or a variable's name, and `qam` the user's. Shapes are checked before any arrays are read."""
    file = ArrayFile(path)
    channels = file if h_file is None else ArrayFile(h_file)
    if "" in file.variables and h_file is None:
        raise ValueError(f"{path} holds {file.listing()}, which is taken for y: name the channel's file with --h-file")
    # R is as often a correlation matrix as the received signal.
    usual = ("y",) if {"R", "r"} & set(file.variables) == {"R"} and {"y", "Y"} & set(file.variables) else ("y", "r", "")
    y_name = _required(file, "the received signal y", usual, y_name, "--y-name")
    h_name = _required(channels, "the channel h", ("h", ""), h_name, "--h-name")
    batch_axis = batch_axis or {1: "first", 0: "last"}.get(_scalar(file, BATCH_FIRST))
    layout = infer_layout(file.variables[y_name].shape, channels.variables[h_name].shape, batch_axis)
    shape = channels.variables[h_name].shape
    checks.size(*(shape[:2] if layout.batch_axis == "last" else shape[-2:]))
    y, h = layout.y(file.read(y_name)), layout.h(channels.read(h_name))

    names, noise = [y_name, h_name], None
    if isinstance(n0, float):
        noise = _noise("n0", np.array(checks.number("n0", n0)))
    elif (name := file.find("the noise variance n0", ("n0", "no"), n0, "--n0")) is not None:
        noise = layout.per_vector(f"n0 ({file.title(name)})", _noise(f"n0 ({file.title(name)})", file.read(name)))
        names.append(name)
    order = _stated_order(file, qam) or _stated_order(channels, qam)
    return Signals(y, h, noise, order, layout, file, [name for name in names if name])


def write_signals(path: str | os.PathLike[str], arrays: dict[str, Any], qam: Qam, grid: str) -> None:
    about = {"qam": qam.order, "grid": grid, "conventions": CONVENTIONS}
    write_arrays(path, arrays | about | {"format_version": FORMAT_VERSION, "l2box_version": __version__})


def _required(file: ArrayFile, what: str, usual: tuple[str, ...], given: str | None, flag: str) -> str:
    name = file.find(what, usual, given, flag)
    if name is None:
        raise file.missing(what, flag)
    file.require_numbers(name)
    return name


def _noise(title: str, n0: np.ndarray) -> np.ndarray:
    if n0.imag.any() or (n0.real < 0).any():
        raise ValueError(f"{title} is a variance, not in dB, and cannot be negative or complex")
    return n0.real


def _stated_order(file: ArrayFile, given: object) -> int | None:
    name = next((name for name in file.variables if name.lower() == "qam"), None)
    if name is None:
        return None
    value = _scalar(file, name)
    if value in ORDERS:
        return ORDERS[ORDERS.index(value)]
    if given is None:
        found = "something else" if value is None else f"{value:g}"
        raise ValueError(f"{file.title(name)} must be 4, 16, 64 or 256, got {found}: state the order with --qam")
    return None


def _scalar(file: ArrayFile, name: str) -> Any:
    """The variable's value, if it is there and is one number."""
    variable = file.variables.get(name)
    if variable is None or variable.other or any(length != 1 for length in variable.shape):
        return None
    return file.read(name).item()
