"""Letters that say what each axis of an array is, and the views that they call for."""

import math
from itertools import combinations

import numpy as np

from l2box.files.variables import Shape

AXES_HELP = "a letter for each axis: n for draws, b for antennas, u for users, and c for real and imaginary parts"
MAX_AXES = 12
MAX_VECTORS = 512
MAX_WORK = 2**27  # in multiplications, for the factorisations of a sample
SIONNA_H, SIONNA_Y = "nnbuunn", "nnbnn"  # batch, receiver, its antenna, [transmitter, its antenna,] symbol, subcarrier


def long_axes(shape: Shape) -> list[int]:
    return [axis for axis, length in enumerate(shape) if length != 1]


def length_of(letter: str, axes: str, shape: Shape) -> int:
    """The product of the axes that have this letter."""
    return math.prod(length for each, length in zip(axes, shape, strict=True) if each == letter)


def spell_out(letters: str, shape: Shape) -> list[str]:
    """Each way to give one letter to every axis, where axes of length 1 may be in the letters, the shape or both.

    Axes of length 1 that get no letter are marked `n`.
    """
    if len(letters) == len(shape):
        found = [letters]
    else:
        long = long_axes(shape)
        chosen = combinations(letters, len(long)) if len(letters) <= MAX_AXES else []
        given = [dict(zip(long, each, strict=True)) for each in chosen]
        found = ["".join(each.get(axis, "n") for axis in range(len(shape))) for each in given]
    parts = 2 if "c" in letters else 1
    return [axes for axes in dict.fromkeys(found) if axes.count("c") < 2 and length_of("c", axes, shape) == parts]


def brief(axes: str, shape: Shape) -> str:
    """Without the letters for axes of length 1."""
    return "".join(axes[axis] for axis in long_axes(shape))


def part_axes(shape: Shape) -> list[int]:
    """The axes that could hold real and imaginary parts, the likeliest first."""
    pairs = [axis for axis, length in enumerate(shape) if length == 2]
    return sorted(pairs, key=lambda axis: axis != len(shape) - 1)


def without(shape: Shape, axis: int | None) -> Shape:
    return shape if axis is None else shape[:axis] + shape[axis + 1 :]


def with_parts(axes: str, axis: int | None) -> str:
    return axes if axis is None else axes[:axis] + "c" + axes[axis:]


def axis_order(axes: str, groups: tuple[str, ...]) -> list[int]:
    """The axes whose letters are in the first of `groups`, then those in the second, and so on."""
    return [axis for group in groups for axis, letter in enumerate(axes) if letter in group]


def sample_of(array: np.ndarray, inner: int, entries: int = 2**13) -> np.ndarray:
    """(count, *the last `inner` axes): a few evenly spread items of an array, in a copy of about `entries`."""
    outer, shape = array.shape[: array.ndim - inner], array.shape[array.ndim - inner :]
    total = math.prod(outer)
    chosen = np.linspace(0, total - 1, min(total, max(8, entries // max(1, math.prod(shape))))).astype(int)
    return array[np.unravel_index(chosen, outer)] if outer and total else array.reshape(total, *shape)


def sample_index(batch: Shape, antennas: int, users: int) -> tuple[np.ndarray, ...]:
    """A fixed choice of vectors, few enough to factorise their channels at once, as an index into (1, *batch)."""
    total = math.prod(batch)
    count = min(total, MAX_VECTORS, max(1, MAX_WORK // max(1, antennas * users * max(users, 32))))
    chosen = np.random.default_rng(0).choice(total, count, replace=False)
    return np.unravel_index(chosen, (1, *batch))
