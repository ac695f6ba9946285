"""Read a set of channels."""

import hashlib
import logging
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from l2box.files.arrays import ArrayFile
from l2box.files.axes import arranged, length_of, sample_of
from l2box.files.channel_axes import ChannelShape
from l2box.files.parts import doubts_about, from_real_form, real_form_of
from l2box.files.variables import UNEVEN

NAMES = ("h", "")
RARER_NAMES = ("channel", "channels", "h_freq", "hest", "h_est", "h_hat", "hc")
TRUE_NAME = "true_h"
NAME_FLAG = ":name=VARIABLE after the channel's path"
PARALLEL = 0.98  # the correlation above which neighbouring columns are hardly different users
SAMPLE_COLUMNS = 512  # of each matrix, since a few draws of very many users may be most of a file


class ChannelSet(NamedTuple):
    """Its draws are complex64, and scaled by a power of two to a peak near 1."""

    draws: np.ndarray  # (1 or 2, draws, antennas[, users]): the true channels, and then any estimates of them
    distinct: np.ndarray  # the indices of the draws, without all-zero ones and repeats
    title: str
    identity: dict[str, str]  # what a result file records


@np.errstate(all="ignore")
def read_channels(file: ArrayFile, antennas: int, users: int, name: str | None, axes: str | None) -> ChannelSet:
    """The channels in `name`, or in the variable that is plainly meant. With a `true_h` beside it, they are a pair."""
    found = _variable(file, name)
    title, names = file.title(found), _with_truth(file, found) if name is None else [found]
    file.require_numbers(found)
    fit = ChannelShape(title, file.variables[found], antennas, users, axes)
    letters, real_form = _settle(file, found, fit)
    written = axes or fit.written(letters)
    arrays = [_as_draws(file.read(each), letters, written, real_form) for each in names]

    sample = sample_of(arrays[0][..., :SAMPLE_COLUMNS], arrays[0].ndim - 1).astype(complex)
    may_hold_parts = file.path and not fit.array.is_complex and 2 in fit.array.shape and "c" not in letters
    remedy = ": if an axis of length 2 holds it, mark that axis c" if may_hold_parts else ""
    doubts = doubts_about(file.title(names[0]), sample, remedy)
    if not doubts and _has_parallel_users(sample):
        remedy = f": if they are, add :axes={written.replace('u', 'n')} to the channel" if file.path else ""
        doubts.append(f"neighbouring users in {title} have nearly the same channel, as subcarriers do{remedy}")
    draws = _scaled(arrays)
    del arrays  # the memory is about to be needed
    distinct = _distinct(draws[0])
    count, _, *among = draws.shape[1:]

    held = f"users' columns of {antennas} antennas"
    if among:
        held = f"channels of {antennas} antennas and {among[0]} users"
    notes = {
        f"read {title} ({fit.array}, axes={written}): {count:,} {held}": True,
        "from their real form": real_form,
        f"as the estimates of {TRUE_NAME}": len(names) > 1,
        f"less {count - len(distinct):,} that are zero or repeated": len(distinct) < count,
    }
    if file.path:
        logging.getLogger("l2box").info(", ".join(filter(notes.get, notes)))
    if axes is None and among and among[0] > max(antennas, users, count):
        doubts.append(
            f"{fit}, and is read as only {count} draws of {among[0]} users: if it is the other way round, "
            f"set --users to at most {count}, and if not, add :axes={written} to the channel"
        )
    if among and not (heard := draws[0].any(1)[distinct]).all():
        doubts.append(
            f"{np.count_nonzero(~heard):,} of the {heard.size:,} users' columns in {title} are zero, as for "
            "blocked users. No detector can hear those, so half of their bits are wrong at any SNR: leave them out"
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    digest = hashlib.sha256(draws.take(distinct, axis=1).data).hexdigest()
    return ChannelSet(draws, distinct, title, {"name": found, "axes": written, "sha256": digest})


def _variable(file: ArrayFile, given: str | None) -> str:
    if (found := file.find("the channel", NAMES, given, NAME_FLAG)) is not None:
        return found
    arrays = [name for name, each in file.variables.items() if not each.other and sum(n > 1 for n in each.shape) > 1]
    arrays = [name for name in arrays if "/" not in name] or arrays
    # Beside cells that could be channels, the only matrix may be anything, such as a list of antennas.
    is_plain = len(arrays) == 1 and (
        file.variables[arrays[0]].is_complex or not any(UNEVEN in each.other for each in file.variables.values())
    )
    return arrays[0] if is_plain else file.require("the channel", None, NAME_FLAG, RARER_NAMES)


def _with_truth(file: ArrayFile, name: str) -> list[str]:
    """The names of the true channels and, if they differ, of the estimates."""
    true = file.find("the true channel", [TRUE_NAME], None, NAME_FLAG)
    if true is None or true == name:
        return [name]
    exact, estimate = file.variables[true], file.variables[name]
    if (exact.shape, exact.is_complex) != (estimate.shape, estimate.is_complex):
        alone = f"; to use one alone, add :name={name} to the channel" if file.path else ""
        raise ValueError(
            f"true and estimated channels must have one shape, and be both complex or both real, but "
            f"{file.title(true)} is {exact} and {name} is {estimate}{alone}"
        )
    return [true, name]


def _settle(file: ArrayFile, name: str, fit: ChannelShape) -> tuple[str, str | None]:
    """The axes, and any real form. The shapes decide, except that only the values show the real form."""
    plain = fit.options()
    if not fit.array.is_complex and not any("c" in axes for axes in plain):
        doubled = replace(fit, antennas=2 * fit.antennas, users=2 * fit.users)
        for axes in doubled.options() + plain:
            if "u" not in axes or "c" in axes:
                continue
            sample = sample_of(arranged(file.read(name), axes, "bu"), 2)
            if sample.size and (form := real_form_of(sample)):
                _, antennas, users = np.floor_divide(sample.shape, 2)
                if antennas == fit.antennas:
                    return axes, form
                raise ValueError(
                    f"{fit.title} holds the real form [[Re, -Im], [Im, Re]] of {antennas}x{users} "
                    f"channels: set --antennas {antennas}, and --users to at most {users}"
                )
    return fit.settle(), None


def _as_draws(array: np.ndarray, axes: str, written: str, real_form: str | None) -> np.ndarray:
    """(draws, antennas[, users]). In MATLAB's order, where draws do not come first, the last axis is the outermost."""
    count, inner = length_of("n", axes, array.shape), "bu" if "u" in axes else "b"
    array = arranged(array, axes, inner)
    order: Any = "C" if written.replace("c", "").startswith("n") else "F"
    array = array.reshape(count, *array.shape[-len(inner) :], order=order)
    return from_real_form(array, real_form) if real_form else array


def _has_parallel_users(sample: np.ndarray) -> bool:
    if sample.ndim < 3 or sample.shape[1] < 4:
        return False
    unit = sample / np.linalg.norm(sample, axis=1, keepdims=True)
    correlation = abs((unit[..., 1:].conj() * unit[..., :-1]).sum(1))
    return (correlation > PARALLEL).sum() > correlation.size / 2


def _scaled(arrays: list[np.ndarray]) -> np.ndarray:
    """Stacked in single precision, and all scaled by the power of two that suits the first."""
    first = arrays[0]
    peak = max(max(part.max(initial=0), -part.min(initial=0)) for part in (first.real, first.imag))
    mantissa, exponent = np.frexp(peak)
    exponent += np.float32(mantissa) == 1  # the peak as single precision rounds it
    singles = np.empty((len(arrays), *first.shape), np.complex64)
    for array, single in zip(arrays, singles, strict=True):
        np.ldexp(array.real, -exponent, out=single.real)
        np.ldexp(array.imag, -exponent, out=single.imag)
    singles += 0  # which turns -0 into 0
    return singles


def _distinct(draws: np.ndarray) -> np.ndarray:
    """Repeats could land in two shares. This is `numpy.unique` without its copies of the array."""
    if not draws.size:
        return np.arange(0)
    rows = draws.reshape(len(draws), -1)
    keys = rows.view(f"V{rows[0].nbytes}")[:, 0]
    order = keys.argsort(kind="stable")
    first = order[np.searchsorted(keys, keys, sorter=order)]
    return np.flatnonzero((first == np.arange(len(rows))) & rows.any(1))
