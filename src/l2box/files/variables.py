"""What a reader finds in a file: arrays that are described at once, and loaded only on request."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]

MAX_NESTING = 16
MAX_UNEVEN_CELLS = 20  # up to this many cells of different sizes are listed one by one
UNEVEN = "cells of different sizes"
KINDS = {"b": "booleans", "O": "objects", "S": "text", "U": "text", "V": "records"}
PART_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))


class Variable(NamedTuple):
    shape: Shape = ()
    is_complex: bool = False
    load: Callable[[], Any] = lambda: None
    other: str = ""  # what it holds, if not numbers

    def __str__(self) -> str:
        return self.other or shape_text(self.shape)


Variables = dict[str, Variable]  # by path, as in `run/h`; an array that has no name is ""


class FormatError(ValueError):
    """A fault that a reader has already put into words."""


def shape_text(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape)) or "scalar"


def as_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    joined = np.empty(real.shape, np.result_type(real, imaginary, np.complex64))
    joined.real, joined.imag = real, imaginary
    return joined


def stored_as(shape: Shape, dtype: np.dtype, load: Callable[[], Any]) -> Variable:
    """A variable of any NumPy type. Records of a real and an imaginary field are complex numbers."""
    fields = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    if len(dtype.names or ()) == 2 and (pair := next((pair for pair in PART_FIELDS if {*pair} == {*fields}), ())):
        return Variable(shape, True, lambda: as_complex(*map(load().__getitem__, map(fields.get, pair))))
    return Variable(shape, dtype.kind == "c", load, "" if dtype.kind in "iufc" else KINDS.get(dtype.kind, dtype.name))


def in_memory(value: Any) -> Variable:
    if type(value) not in (np.ndarray, bool, int, float, complex):
        return Variable(other=f"a {type(value).__name__}")
    array = np.asarray(value)
    return stored_as(array.shape, array.dtype, lambda: array)


def from_nested(value: Any, leaf: Callable[[Any], Variable] = in_memory) -> Variables:
    """The variables in dicts and lists, and in the arrays of objects that SciPy makes of cells and structs."""
    seen: set[int] = set()  # a container may hold itself

    def walk(item: Any, depth: int) -> Variables:
        if isinstance(item, np.void):
            return from_fields((name, walk(item[name], depth + 1)) for name in item.dtype.names or ())
        is_cells = type(item) is np.ndarray and item.dtype.hasobject
        if not (is_cells or isinstance(item, Mapping | list | tuple)) or depth > MAX_NESTING or id(item) in seen:
            return {"": leaf(item)}
        seen.add(id(item))
        if isinstance(item, Mapping):
            return from_fields((str(key), walk(each, depth + 1)) for key, each in item.items())
        cells, shape = (item.ravel("F"), item.shape) if is_cells else (item, (len(item),))
        return from_cells([walk(each, depth + 1) for each in cells], shape)

    return walk(value, 0)


def from_fields(fields: Iterable[tuple[str, Variables]]) -> Variables:
    """The variables of a group, dict or struct."""
    return {f"{key}/{path}" if path else key: each for key, found in fields for path, each in found.items()}


def from_cells(cells: Sequence[Variables], shape: Shape) -> Variables:
    """What all `cells`, in MATLAB's order, hold in one size becomes one array, with the cells' axes first."""
    if len(cells) < 2:
        return cells[0] if cells else {"": Variable(other="nothing")}
    found: Variables = {}
    for path in dict.fromkeys(path for cell in cells for path in cell):
        held = [cell.get(path, Variable(other="nothing")) for cell in cells]
        sizes = list(dict.fromkeys(map(str, held)))
        if all(each.other for each in held):
            found[path] = held[0]._replace(shape=shape)
        elif len(sizes) == 1:
            found[path] = _stacked(held, tuple(length for length in shape if length != 1))
        else:
            found[path] = Variable(other=f"{len(cells)} {UNEVEN}, such as {' and '.join(sizes[:3])}")
            if len(cells) <= MAX_UNEVEN_CELLS:
                found |= from_fields((str(number), {path: each}) for number, each in enumerate(held, 1))
    return found


def _stacked(cells: list[Variable], outer: Shape) -> Variable:
    shape = outer + cells[0].shape
    is_complex = any(cell.is_complex for cell in cells)
    return Variable(shape, is_complex, lambda: np.stack([cell.load() for cell in cells]).reshape(shape, order="F"))
