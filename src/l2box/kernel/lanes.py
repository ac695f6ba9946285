"""Matrices of packs in memory, and the transposition that puts one problem in each lane.

A lane matrix is a C-contiguous array that `load` reads with two indices. Its form decides what a cell is:

    (rows, columns, 2, lanes) real    a complex number for each lane
    (rows, columns, lanes) real       a real number for each lane
    (rows, columns) complex           one complex number that all lanes share

So one source serves lanes with a channel each and lanes that share a channel. A table is an ordinary complex array
seen as real, with all but its last axis flattened: y is (C M, 2B), and h is (C B, 2U). Nothing checks bounds.
"""

import math
import threading
from functools import lru_cache
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from l2box.kernel.jit import Array, compiled
from l2box.kernel.packs import PACK_BYTES, Pack, shuffle, spread
from l2box.problem import Problem

MAX_REUSED = 2**20  # bytes of a workspace that is kept, since making it anew would dominate a small call


def lane_count(dtype: np.dtype[Any]) -> int:
    return PACK_BYTES // dtype.itemsize


def as_array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True))


def as_table(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1]).view(array.real.dtype)


def equation_tables(problem: Problem) -> tuple[Array, Array]:
    """The tables of h and y, or of `problem.normal` if there is one."""
    matrices, vectors = problem.normal or (problem.h, problem.y)
    return as_table(as_array(matrices)), as_table(as_array(vectors))


def aligned(dtype: np.dtype[Any], *shapes: tuple[int, ...]) -> list[Array]:
    """Zeroed arrays from one allocation. Each starts on a pack's boundary, if the sizes are whole packs.

    They are valid until this thread next asks for the same shapes.
    """
    if sum(map(math.prod, shapes)) * dtype.itemsize > MAX_REUSED:
        return _allocate(dtype, shapes)[1]
    whole, arrays = _reused(threading.get_ident(), dtype, shapes)
    whole.fill(0)
    return arrays


def _allocate(dtype: np.dtype[Any], shapes: tuple[tuple[int, ...], ...]) -> tuple[Array, list[Array]]:
    sizes, lanes = [math.prod(shape) for shape in shapes], lane_count(dtype)
    whole = np.zeros(sum(sizes) + lanes, dtype)
    start, arrays = -whole.ctypes.data % PACK_BYTES // dtype.itemsize, []
    for shape, size in zip(shapes, sizes, strict=True):
        arrays.append(whole[start : start + size].reshape(shape))
        start += size
    return whole, arrays


@lru_cache(maxsize=8)
def _reused(thread: int, dtype: np.dtype[Any], shapes: tuple[tuple[int, ...], ...]) -> tuple[Array, list[Array]]:
    return _allocate(dtype, shapes)


def lane_matrices(dtype: np.dtype[Any], real: dict[str, tuple[int, int]], **sizes: tuple[int, int]) -> dict[str, Array]:
    """Lane matrices by name and (rows, columns): those in `real`, and complex ones for the other keywords.

    Rows get an odd length, so that a column does not crowd into a few cache sets.
    """
    lanes = lane_count(dtype)
    shapes: list[tuple[int, ...]] = [(rows, columns | 1, lanes) for rows, columns in real.values()]
    shapes += [(rows, columns | 1, 2, lanes) for rows, columns in sizes.values()]
    return dict(zip([*real, *sizes], aligned(dtype, *shapes), strict=True))


def _cell_type(matrix: Any) -> Pack:
    assert matrix.layout == "C"
    return Pack(matrix.dtype.underlying_float, 2) if matrix.ndim == 2 else Pack(matrix.dtype, matrix.ndim - 2)


def cell_address(context: Any, builder: Any, kind: Any, place: Any, cell: Any) -> Any:
    """A pointer to the cell at `place`, which is an array, a row and a column. `cell` is its LLVM type."""
    array, row, column = place
    fields = context.make_array(kind)(context, builder, array)
    index = builder.add(builder.mul(row, builder.extract_value(fields.shape, 1)), column)
    return builder.gep(builder.bitcast(fields.data, cell.as_pointer()), [index], inbounds=True)


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    pack = _cell_type(matrix)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if matrix.ndim == 2:
            number = builder.load(cell_address(context, builder, matrix, values, context.get_data_type(matrix.dtype)))
            parts = [spread(builder, pack, part) for part in cgutils.unpack_tuple(builder, number, 2)]
        else:
            cell = cell_address(context, builder, matrix, values, context.get_value_type(pack))
            parts = [builder.load(cgutils.gep_inbounds(builder, cell, 0, part)) for part in range(pack.parts)]
        return cgutils.pack_array(builder, parts)

    return pack(matrix, types.intp, types.intp), generate


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        cell = cell_address(context, builder, matrix, values[:3], context.get_value_type(value))
        for index, part in enumerate(cgutils.unpack_tuple(builder, values[3], value.parts)):
            builder.store(part, cgutils.gep_inbounds(builder, cell, 0, index))

    if matrix.ndim > 2 and value == _cell_type(matrix):
        return types.void(matrix, types.intp, types.intp, value), generate
    return None


def _square_mover(inwards: bool) -> Any:
    """Code that transposes `lanes` numbers from each of `lanes` table rows into a matrix's row, or back."""

    @intrinsic
    def move(_: Any, table: Any, rows: Any, matrix: Any, row: Any, start: Any) -> Any:
        pack = _cell_type(matrix)
        half = pack.lanes // 2

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            table_value, rows_value, matrix_value, row_value, start_value = values
            indices, height, offset = cgutils.unpack_tuple(builder, rows_value, 3)
            indices, number = context.make_array(rows[0])(context, builder, indices).data, height.type
            origin = cell_address(
                context, builder, matrix, (matrix_value, row_value, number(0)), context.get_value_type(pack)
            )
            origin = builder.bitcast(origin, pack.vector.as_pointer())
            outside, inside = [], []
            for lane in range(pack.lanes):
                table_row = builder.add(builder.mul(builder.load(builder.gep(indices, [number(lane)])), height), offset)
                entry = cell_address(
                    context, builder, table, (table_value, table_row, start_value), pack.vector.element
                )
                outside.append(builder.bitcast(entry, pack.vector.as_pointer()))
                inside.append(builder.gep(origin, [builder.add(start_value, number(lane))]))
            sources, targets = (outside, inside) if inwards else (inside, outside)
            vectors = [builder.load(source, align=4) for source in sources]
            for _ in range(half.bit_length()):  # log2(lanes) perfect shuffles make a transposition
                vectors = [
                    shuffle(builder, low, high, [side + k // 2 + k % 2 * pack.lanes for k in range(pack.lanes)])
                    for low, high in zip(vectors[:half], vectors[half:], strict=True)
                    for side in (0, half)
                ]
            for vector, target in zip(vectors, targets, strict=True):
                builder.store(vector, target, align=4)

        return types.void(table, rows, matrix, types.intp, types.intp), generate

    return move


_square_in, _square_out = _square_mover(True), _square_mover(False)

# (indices, height, offset): a lane stands for the table's row indices[lane] * height + offset.
Rows = tuple[Array, int, int]


@compiled
def count_from(first: int, end: int, indices: Array) -> None:
    """Give the lanes the numbers from `first` on. Spare lanes repeat the last one below `end`."""
    for lane in range(len(indices)):
        indices[lane] = min(first + lane, end - 1)


@compiled
def to_lanes(table: Array, rows: Rows, matrix: Array, row: int) -> None:
    """Fill one row of a complex lane matrix from a table. A table with one column fills the real part."""
    lanes, width = matrix.shape[3], table.shape[1]
    if width >= lanes:
        for start in range(0, width, lanes):
            _square_in(table, rows, matrix, row, min(start, width - lanes))
        return
    indices, height, offset = rows
    for lane in range(lanes):
        for k in range(width):
            matrix[row, k >> 1, k & 1, lane] = table[indices[lane] * height + offset, k]


@compiled
def from_lanes(table: Array, rows: Rows, matrix: Array, row: int) -> None:
    """The reverse of `to_lanes`."""
    lanes, width = matrix.shape[3], table.shape[1]
    if width >= lanes:
        for start in range(0, width, lanes):
            _square_out(table, rows, matrix, row, min(start, width - lanes))
        return
    indices, height, offset = rows
    for lane in range(lanes):
        for k in range(width):
            table[indices[lane] * height + offset, k] = matrix[row, k >> 1, k & 1, lane]


@compiled
def matrices_to_lanes(table: Array, indices: Array, height: int, matrix: Array) -> None:
    for row in range(height):
        to_lanes(table, (indices, height, row), matrix, row)
