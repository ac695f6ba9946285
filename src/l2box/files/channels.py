"""Read a set of channels, holding it in memory only once."""

import hashlib
import logging
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from l2box.files.arrays import ArrayFile
from l2box.files.axes import axis_order, length_of, sample_of
from l2box.files.channel_axes import Axes, ChannelShape
from l2box.files.parts import doubts_about, from_real_form, real_form_of
from l2box.files.variables import Shape, blocks, shape_text

NAMES = ("h", "")
RARER_NAMES = ("channel", "channels", "h_freq", "hest", "h_est", "h_hat", "hc")
TRUE_NAME = "true_h"
PARALLEL = 0.98  # the correlation above which neighbouring columns are hardly different users
SAMPLE_COLUMNS = 512  # of each matrix, since a few draws of very many users may be most of a file


class ChannelSet(NamedTuple):
    draws: np.ndarray  # (draws, antennas[, users]) complex64, scaled by a power of two to a peak near 1
    estimates: np.ndarray | None  # what a receiver knows of them, on the same scale
    distinct: np.ndarray  # the indices of the draws, without all-zero ones and repeats
    title: str
    name: str
    axes: str
    sha256: str


class _Reading(NamedTuple):
    axes: Axes
    real_form: str | None


def read_channels(file: ArrayFile, antennas: int, users: int, name: str | None = None, axes: Any = None) -> ChannelSet:
    """The channels in `name`, or in the variable that is plainly meant. With a `true_h` beside it, they are a pair."""
    found = _variable(file, name)
    names = [found] if name is not None else _with_truth(file, found)
    for each in names:
        file.require_numbers(each)
    title, shape = file.title(found), file.variables[found].shape
    reading = _settle(file, found, ChannelShape(title, shape, file.is_real(found), antennas, users), axes)
    try:
        with np.errstate(over="raise", under="raise"):
            arrays, sample = _scaled([_read(file, each, reading, np.complex64) for each in names])
    except FloatingPointError:
        arrays = []
    if not arrays:  # the values fit single precision only once they are scaled
        with np.errstate(all="ignore"):
            arrays, sample = _scaled([_read(file, each, reading, np.complex128) for each in names])

    distinct, digest = _distinct(arrays[0]), hashlib.sha256()
    for array in arrays:
        for index in blocks(distinct.shape, array[:1].size or 1):
            digest.update(array[distinct[index]].data)
    estimates = arrays[1] if len(arrays) > 1 else None
    channels = ChannelSet(arrays[0], estimates, distinct, title, found, reading.axes.written, digest.hexdigest())
    if file.path is not None:
        logging.getLogger("l2box").info(_account(channels, shape, reading))
    with np.errstate(all="ignore"):
        doubts = _doubts(file, names[0], reading, sample)
    count, _, *among = channels.draws.shape
    if axes is None and among and among[0] > max(antennas, users, count):
        doubts.append(
            f"{title} is {shape_text(shape)}, and is read as only {count} draws of {among[0]} users: if it is the "
            f"other way round, set --users to at most {count}, and if not, add :axes={channels.axes} to the channel"
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return channels


def _variable(file: ArrayFile, given: str | None) -> str:
    flag = ":name=VARIABLE after the channel's path"
    if (found := file.find("the channel", NAMES, given, flag)) is not None:
        return found
    arrays = [name for name, each in file.variables.items() if not each.other and sum(n > 1 for n in each.shape) > 1]
    arrays = [name for name in arrays if "/" not in name] or arrays
    found = arrays[0] if len(arrays) == 1 else file.find("the channel", RARER_NAMES, None, flag)
    if found is None:
        raise file.missing("the channel", flag)
    return found


def _with_truth(file: ArrayFile, name: str) -> list[str]:
    """The names of the true channels and, if they differ, of the estimates."""
    true = file.find("the true channel", [TRUE_NAME], None, ":name=VARIABLE after the channel's path")
    if true is None or true == name:
        return [name]
    shapes = [file.variables[each].shape for each in (true, name)]
    if shapes[0] != shapes[1] or file.is_real(true) != file.is_real(name):
        alone = f"; to use one alone, add :name={name} to the channel" if file.path else ""
        raise ValueError(
            f"true and estimated channels must have one shape, and be both complex or both real, but "
            f"{file.title(true)} is {shape_text(shapes[0])} and {name} is {shape_text(shapes[1])}{alone}"
        )
    return [true, name]


def _settle(file: ArrayFile, name: str, fit: ChannelShape, letters: Any) -> _Reading:
    """The shapes decide, except that only the values show the real form."""
    plain = fit.options(letters)
    if fit.real and not any("c" in each.full for each in plain):
        doubled = replace(fit, antennas=2 * fit.antennas, users=2 * fit.users)
        matrices = [each for each in (*doubled.options(letters), *plain) if "u" in each.full and "c" not in each.full]
        values = file.read(name) if matrices else np.empty(0)
        for axes in matrices:
            size = [length_of(letter, axes.full, fit.shape) for letter in "bu"]
            sample = sample_of(values.transpose(_order(axes)), len(axes.full) - axes.full.count("n"))
            if sample.size and (form := real_form_of(sample.reshape(-1, *size))):
                if size[0] == 2 * fit.antennas:
                    return _Reading(axes, form)
                raise ValueError(
                    f"{fit.title} holds the real form [[Re, -Im], [Im, Re]] of {size[0] // 2}x{size[1] // 2} "
                    f"channels: set --antennas {size[0] // 2}, and --users to at most {size[1] // 2}"
                )
    return _Reading(fit.settle(letters), None)


def _order(axes: Axes) -> list[int]:
    draws = axis_order(axes.full, ("n",))
    if not axes.written.replace("c", "").startswith("n"):
        draws.reverse()  # in MATLAB's order the last axis is the outermost
    return draws + axis_order(axes.full, ("b", "u", "c"))


def _read(file: ArrayFile, name: str, reading: _Reading, dtype: type[np.complexfloating]) -> np.ndarray:
    """(draws, antennas[, users]), filled through a view that has the file's axes."""
    axes, shape = reading.axes.full, file.variables[name].shape
    size = [length_of(letter, axes, shape) for letter in ("nbu" if "u" in axes else "nb")]
    real_type = np.empty(0, dtype).real.dtype
    draws = np.empty(size, real_type if reading.real_form else dtype)
    order = _order(reading.axes)
    view = (draws.view(real_type) if "c" in axes else draws).reshape([shape[axis] for axis in order])
    file.read_into(name, view.transpose(np.argsort(order)))
    return from_real_form(draws, reading.real_form) if reading.real_form else draws


def _doubts(file: ArrayFile, name: str, reading: _Reading, sample: np.ndarray) -> list[str]:
    variable, title = file.variables[name], file.title(name)
    pair = file.path and file.is_real(name) and 2 in variable.shape and "c" not in reading.axes.full
    doubts = doubts_about(title, sample, ": if an axis of length 2 holds it, mark that axis c" if pair else "")
    if not doubts and sample.ndim == 3 and sample.shape[1] > 3 and sample.shape[2] > 1:
        unit = sample / np.linalg.norm(sample, axis=1, keepdims=True)
        correlation = np.abs((unit[..., 1:].conj() * unit[..., :-1]).sum(1))
        if np.count_nonzero(correlation > PARALLEL) > correlation.size / 2:
            remedy = f": if they are, add :axes={reading.axes.written.replace('u', 'n')} to the channel"
            doubts.append(
                f"neighbouring users in {title} have nearly the same channel, as subcarriers or time steps do"
                + (remedy if file.path else "")
            )
    return doubts


def _scaled(arrays: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """In single precision, and all by the factor that suits the first; and a sample of the first as it was."""
    sample = sample_of(arrays[0][..., :SAMPLE_COLUMNS], arrays[0].ndim - 1).astype(complex)
    parts = [array.reshape(-1).view(array.real.dtype) for array in arrays]
    exponent = -int(np.frexp(max(parts[0].max(initial=0), -parts[0].min(initial=0)))[1])
    for each in parts:
        np.ldexp(each, exponent, out=each)
    singles = [array.astype(np.complex64, copy=False) for array in arrays]
    return [np.add(array, 0, out=array) for array in singles], sample  # adding zero turns -0 into 0


def _distinct(draws: np.ndarray) -> np.ndarray:
    """Repeats could land in two shares. This is `numpy.unique` without its copies of the array."""
    if not draws.size:
        return np.arange(0)
    rows = draws.reshape(len(draws), -1).view(np.uint64)
    order = rows.view(f"V{rows[0].nbytes}")[:, 0].argsort(kind="stable")
    keep = np.zeros(len(rows), bool)
    for (entries,) in blocks(rows.shape[1:]):
        part = rows[:, entries]
        previous = np.zeros_like(part[:1])  # an all-zero draw sorts first, and so counts as a repeat
        for index in blocks(order.shape, part.shape[1]):
            block = np.concatenate([previous, part[order[index]]])
            keep[order[index]] |= (block[1:] != block[:-1]).any(1)
            previous = block[-1:]
    return np.flatnonzero(keep)


def _account(channels: ChannelSet, shape: Shape, reading: _Reading) -> str:
    """How the file was read, in one line."""
    count, antennas, *users = channels.draws.shape
    held = (
        f"channels of {antennas} antennas and {users[0]} users" if users else f"users' columns of {antennas} antennas"
    )
    notes = {
        ", from their real form": reading.real_form,
        f", as the estimates of {TRUE_NAME}": channels.estimates is not None,
        f", less {count - len(channels.distinct):,} that are zero or repeated": len(channels.distinct) < count,
    }
    how = f"{shape_text(shape)}, axes={channels.axes}"
    return f"read {channels.title} ({how}): {count:,} {held}" + "".join(text for text, on in notes.items() if on)
