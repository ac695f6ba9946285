"""What a reader finds in a file: arrays that are described at once, and read only on request, a block at a time."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from l2box import checks

Shape = tuple[int, ...]

BLOCK_ENTRIES = 2**20
MAX_NESTING = 8
MAX_UNEVEN_CELLS = 20  # up to this many cells of different sizes are listed one by one
PART_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))


class Variable(NamedTuple):
    """`fill(out)` writes the values into an array of `shape` that is complex if `dtype` is.

    `out` may be a view with any strides, so a caller gets its own layout and precision without a second copy.
    """

    shape: Shape
    dtype: np.dtype
    fill: Callable[[np.ndarray], None]
    other: str = ""  # what it holds, if not numbers


Variables = dict[str, Variable]  # by path, as in `run/h`; an array that has no name is ""


class FormatError(ValueError):
    """A fault that a reader has already put into words."""


def require_within_limit(what: str, shape: Iterable[int]) -> None:
    try:
        checks.entries(what, shape)
    except ValueError as error:
        raise FormatError(f"is too large: {error}") from None


def shape_text(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape)) or "scalar"


def not_numbers(other: str, shape: Shape = ()) -> Variable:
    return Variable(shape, np.dtype(object), lambda out: None, other)


def stored_as(shape: Shape, dtype: np.dtype, fill: Callable[[np.ndarray], None]) -> Variable:
    """A variable of any NumPy type. Records of a real and an imaginary field are complex numbers."""
    if _part_fields(dtype):
        dtype = np.result_type(dtype[0], dtype[1], np.complex64)
    if dtype.kind in "iufc":
        return Variable(shape, dtype, fill)
    kinds = {"b": "booleans", "O": "objects", "S": "text", "U": "text", "V": "records"}
    return not_numbers(kinds.get(dtype.kind, dtype.name), shape)


def in_memory(array: np.ndarray) -> Variable:
    return stored_as(array.shape, array.dtype, lambda out: assign(out, array))


def assign(out: np.ndarray, values: Any) -> None:
    values = np.asarray(values)
    if fields := _part_fields(values.dtype):
        out.real[...], out.imag[...] = values[fields[0]], values[fields[1]]
    else:
        out[...] = values


def _part_fields(dtype: np.dtype) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pair = next((pair for pair in PART_FIELDS if set(pair) == set(names)), None)
    return (names[pair[0]], names[pair[1]]) if pair and len(dtype.names or ()) == 2 else None


def blocks(shape: Shape, weight: float = 1) -> Iterator[tuple[Any, ...]]:
    """Indices that cut an array into small views, in the order of C's storage. Each entry counts as `weight`."""
    entries = max(1, int(BLOCK_ENTRIES / weight))
    inner = math.prod(shape[1:])
    if math.prod(shape) <= entries:
        yield (...,)
    elif inner > entries:
        yield from ((first, *rest) for first in range(shape[0]) for rest in blocks(shape[1:], weight))
    else:
        step = entries // inner
        yield from ((slice(first, first + step),) for first in range(0, shape[0], step))


def fill_from(read: Callable[[int], bytes], dtype: np.dtype, out: np.ndarray) -> None:
    """From a stream of raw values in C's order."""
    for index in blocks(out.shape):
        block = out[index]
        data = read(block.size * dtype.itemsize)
        if len(data) != block.size * dtype.itemsize:
            raise ValueError("an array ends early")
        assign(block, np.frombuffer(data, dtype).reshape(block.shape))


def from_fields(fields: Iterable[tuple[str, Variables]]) -> Variables:
    """The variables of a group, dict or struct."""
    return {f"{key}/{path}" if path else key: each for key, found in fields for path, each in found.items()}


def from_cells(cells: Sequence[Variables], shape: Shape) -> Variables:
    """The variables of a list, cell array or struct array, whose `cells` come in MATLAB's order.

    What all cells hold in one size becomes one array, with the cells' axes first.
    """
    if len(cells) < 2:
        return cells[0] if cells else {"": not_numbers("nothing")}
    found: Variables = {}
    for path in dict.fromkeys(path for cell in cells for path in cell):
        held = [cell.get(path, not_numbers("nothing")) for cell in cells]
        if not any(each.other or each.shape != held[0].shape for each in held):
            found[path] = _stacked(held, tuple(length for length in shape if length != 1))
        elif all(each.other for each in held):
            found[path] = held[0]
        else:
            found[path] = not_numbers("cells that differ in size or type")
            if len(cells) <= MAX_UNEVEN_CELLS:
                found |= from_fields((str(number), {path: each}) for number, each in enumerate(held, 1))
    return found


def _stacked(cells: list[Variable], shape: Shape) -> Variable:
    def fill(out: np.ndarray) -> None:
        for cell, index in zip(cells, np.ndindex(shape[::-1]), strict=True):
            fill_any(cell, out[(*index[::-1], ...)])

    return Variable(shape + cells[0].shape, np.result_type(*{cell.dtype for cell in cells}), fill)


def fill_any(variable: Variable, out: np.ndarray) -> None:
    """As `variable.fill`, where `out` may be complex though the variable is real."""
    if out.dtype.kind == "c" and variable.dtype.kind != "c":
        out.imag[...] = 0
        out = out.real
    variable.fill(out)
