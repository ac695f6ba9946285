"""Matrices of packs in memory, and the transposition that deals problems out to lanes.

A sheet is a C-contiguous array that `load` reads with two indices. Its form decides what a cell is:

    (rows, columns, 2, lanes) real    a complex number for each lane
    (rows, columns, lanes) real       a real number for each lane
    (rows, columns) complex           one complex number that all lanes share

So one source serves lanes with a channel each and lanes that share a channel. Nothing checks bounds.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from l2box.admm.kernel.jit import Array, compiled
from l2box.admm.kernel.packs import PACK_BYTES, Pack, shuffle, spread


def lane_count(dtype: np.dtype[Any]) -> int:
    return PACK_BYTES // dtype.itemsize


def new_sheet(rows: int, columns: int, dtype: np.dtype[Any], *, is_complex: bool = True, clear: bool = True) -> Array:
    """An aligned sheet. Its rows get an odd length, so that a column does not crowd into a few cache sets."""
    shape = (rows, columns | 1, *((2,) if is_complex else ()), lane_count(dtype))
    size = rows * (columns | 1) * (1 + is_complex) * PACK_BYTES
    raw = (np.zeros if clear else np.empty)(size + PACK_BYTES, np.uint8)
    start = -raw.ctypes.data % PACK_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)


def _cell_type(sheet: Any) -> Pack:
    assert sheet.layout == "C"
    return Pack(sheet.dtype.underlying_float, 2) if sheet.ndim == 2 else Pack(sheet.dtype, sheet.ndim - 2)


def _address(context: Any, builder: Any, kind: Any, place: Any, cell: Any) -> Any:
    """A pointer to the cell at `place`, which is an array, a row and a column. `cell` is its LLVM type."""
    array, row, column = place
    fields = context.make_array(kind)(context, builder, array)
    index = builder.add(builder.mul(row, builder.extract_value(fields.shape, 1)), column)
    return builder.gep(builder.bitcast(fields.data, cell.as_pointer()), [index], inbounds=True)


@intrinsic
def load(_: Any, sheet: Any, row: Any, column: Any) -> Any:
    pack = _cell_type(sheet)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if sheet.ndim == 2:
            number = builder.load(_address(context, builder, sheet, values, context.get_data_type(sheet.dtype)))
            parts = [spread(builder, pack, part) for part in cgutils.unpack_tuple(builder, number, 2)]
        else:
            cell = _address(context, builder, sheet, values, context.get_value_type(pack))
            parts = [builder.load(cgutils.gep_inbounds(builder, cell, 0, part)) for part in range(pack.parts)]
        return cgutils.pack_array(builder, parts)

    return pack(sheet, types.intp, types.intp), generate


@intrinsic
def store(_: Any, sheet: Any, row: Any, column: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        cell = _address(context, builder, sheet, values[:3], context.get_value_type(value))
        for index, part in enumerate(cgutils.unpack_tuple(builder, values[3], value.parts)):
            builder.store(part, cgutils.gep_inbounds(builder, cell, 0, index))

    if sheet.ndim > 2 and value == _cell_type(sheet):
        return types.void(sheet, types.intp, types.intp, value), generate
    return None


def _square_mover(inwards: bool) -> Any:
    """Code that transposes `lanes` numbers from each of `lanes` table rows into a sheet's row, or back."""

    @intrinsic
    def move(_: Any, table: Any, rows: Any, sheet: Any, row: Any, start: Any) -> Any:
        pack = _cell_type(sheet)
        half = pack.lanes // 2

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            table_value, rows_value, sheet_value, row_value, start_value = values
            first, step, count = cgutils.unpack_tuple(builder, rows_value, 3)
            number = first.type
            origin = _address(
                context, builder, sheet, (sheet_value, row_value, number(0)), context.get_value_type(pack)
            )
            origin = builder.bitcast(origin, pack.vector.as_pointer())
            outside, inside, table_row = [], [], first
            for lane in range(pack.lanes):
                entry = _address(context, builder, table, (table_value, table_row, start_value), pack.vector.element)
                outside.append(builder.bitcast(entry, pack.vector.as_pointer()))
                inside.append(builder.gep(origin, [builder.add(start_value, number(lane))]))
                more = builder.icmp_signed("<", number(lane + 1), count)
                table_row = builder.add(table_row, builder.select(more, step, number(0)))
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

        return types.void(table, types.UniTuple(types.intp, 3), sheet, types.intp, types.intp), generate

    return move


_square_in, _square_out = _square_mover(True), _square_mover(False)

# The table rows that the lanes stand for: the first, the step, and their count. Spare lanes repeat the last.
Rows = tuple[int, int, int]


@compiled
def deal(table: Array, rows: Rows, sheet: Array, row: int) -> None:
    """Fill one row of a complex sheet from a table whose rows alternate real and imaginary parts."""
    lanes, width = sheet.shape[3], table.shape[1]
    if width >= lanes:
        for start in range(0, width, lanes):
            _square_in(table, rows, sheet, row, min(start, width - lanes))
        return
    first, step, count = rows
    for lane in range(lanes):
        for k in range(width):
            sheet[row, k >> 1, k & 1, lane] = table[first + step * min(lane, count - 1), k]


@compiled
def collect(table: Array, rows: Rows, sheet: Array, row: int) -> None:
    """The reverse of `deal`."""
    lanes, width = sheet.shape[3], table.shape[1]
    if width < lanes:
        first, step, count = rows
        for lane in range(count):
            for k in range(width):
                table[first + step * lane, k] = sheet[row, k >> 1, k & 1, lane]
        return
    for start in range(0, width, lanes):
        _square_out(table, rows, sheet, row, min(start, width - lanes))
