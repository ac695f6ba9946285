"""Letters that say what each axis of an array is. Signals and channels both choose among the `readings` of a shape."""

import math
from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np

from l2box.files.variables import Shape, Variable, as_complex

MAX_AXES = 12
# Batch, receiver, its antenna, transmitter, its antenna, symbol, subcarrier: with each receiver apart, or all as one.
SIONNA = ("nnbuunn", "nbbuunn")


def readings(array: Variable, letters: str | None = None, marks: Sequence[str] = ("bu", "b")) -> list[str]:
    """Each way to give a letter to every axis: `b` antennas, `u` users, `c` real and imaginary parts, `n` the rest.

    They follow the user's `letters`, if any. Otherwise they place one of `marks`, and those with a `c` come first.
    """
    shape, real = array.shape, not array.is_complex
    if len(shape) > MAX_AXES:
        return []
    if letters is not None:
        return _spelled_out(letters, shape) if real or "c" not in letters else []
    found = []
    for parts in (*(part_axes(shape) if real else []), None):
        rest = [axis for axis in range(len(shape)) if axis != parts]
        placings = [zip(rest, each, strict=True) for each in SIONNA if len(rest) == len(each) and "bu" in marks]
        placings += [zip(axes, each, strict=True) for each in marks for axes in permutations(rest, len(each))]
        found += [_lettered({parts: "c"} | dict(placing), shape) for placing in placings]
    return found


def _spelled_out(letters: str, shape: Shape) -> list[str]:
    """Axes of length 1 may be in the letters, the shape or both."""
    axes = range(len(shape)) if len(letters) == len(shape) else long_axes(shape)
    chosen = combinations(letters, len(axes)) if len(letters) <= MAX_AXES else []
    found = dict.fromkeys(_lettered(dict(zip(axes, each, strict=True)), shape) for each in chosen)
    return [each for each in found if each.count("c") < 2 and length_of("c", each, shape) == 1 + ("c" in letters)]


def _lettered(letters: dict, shape: Shape) -> str:
    return "".join(letters.get(axis, "n") for axis in range(len(shape)))


def long_axes(shape: Shape) -> list[int]:
    return [axis for axis, length in enumerate(shape) if length != 1]


def squeezed(shape: Shape) -> list[int]:
    return [length for length in shape if length != 1]


def length_of(letter: str, axes: str, shape: Shape) -> int:
    """The product of the axes that have this letter."""
    return math.prod(length for each, length in zip(axes, shape, strict=True) if each == letter)


def brief(axes: str, shape: Shape) -> str:
    """Without the letters for axes of length 1."""
    return "".join(axes[axis] for axis in long_axes(shape))


def part_axes(shape: Shape) -> list[int]:
    """The axes that could hold real and imaginary parts, the likeliest first."""
    pairs = [axis for axis, length in enumerate(shape) if length == 2]
    return sorted(pairs, key=lambda axis: axis != len(shape) - 1)


def axis_order(axes: str, groups: Sequence[str]) -> list[int]:
    """The axes whose letters are in the first of `groups`, then those in the second, and so on."""
    return [axis for group in groups for axis, letter in enumerate(axes) if letter in group]


def arranged(array: np.ndarray, axes: str, inner: str) -> np.ndarray:
    """With its `n` and `m` axes first, then one axis for each letter of `inner`, and any parts joined."""
    lead = [array.shape[axis] for axis in axis_order(axes, ["nm"])]
    sizes = [length_of(letter, axes, array.shape) for letter in inner]
    array = array.transpose(axis_order(axes, ["nm", *inner, "c"]))
    return (as_complex(array[..., 0], array[..., 1]) if "c" in axes else array).reshape(lead + sizes)


def sample_of(array: np.ndarray, inner: int, entries: int = 2**13) -> np.ndarray:
    """(count, *the last `inner` axes): a few evenly spread items of an array, in a copy of about `entries`."""
    outer, shape = array.shape[: array.ndim - inner], array.shape[array.ndim - inner :]
    total = math.prod(outer)
    chosen = np.linspace(0, total - 1, min(total, max(8, entries // max(1, math.prod(shape))))).astype(int)
    return array[np.unravel_index(chosen, outer)] if outer and total else array.reshape(total, *shape)
