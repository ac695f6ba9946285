"""Packs along the rows of an ordinary real matrix, for work on one problem at a time.

Rows are padded to whole blocks of two packs. Nothing checks bounds.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from l2box.kernel.jit import Array, inlined
from l2box.kernel.lanes import cell_address, lane_count
from l2box.kernel.packs import Pack, Parts, pack_function, shuffle, spread, zero_like


def padded(length: int, dtype: np.dtype[Any]) -> int:
    block = 2 * lane_count(dtype)
    return -(-length // block) * block


@intrinsic
def lanes_of(_: Any, matrix: Any) -> Any:
    """The lanes of a pack of this array's type, as a constant."""
    return types.intp(matrix), lambda context, *_: context.get_constant(types.intp, Pack(matrix.dtype, 1).lanes)


def _pointer(context: Any, builder: Any, matrix: Any, place: Any) -> Any:
    vector = Pack(matrix.dtype, 1).vector
    return builder.bitcast(cell_address(context, builder, matrix, place, vector.element), vector.as_pointer())


@intrinsic
def read(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The pack that starts at matrix[row, column]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.pack_array(builder, [builder.load(_pointer(context, builder, matrix, values), align=4)])

    return Pack(matrix.dtype, 1)(matrix, types.intp, types.intp), generate


@intrinsic
def write(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(builder.extract_value(values[3], 0), _pointer(context, builder, matrix, values[:3]), align=4)

    return types.void(matrix, types.intp, types.intp, Pack(matrix.dtype, 1)), generate


def _reduction(join: Any) -> Any:
    @intrinsic
    def reduce(_: Any, pack: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector, half = builder.extract_value(values[0], 0), pack.lanes // 2
            while half:
                low, high = (shuffle(builder, vector, vector, list(range(side, side + half))) for side in (0, half))
                vector, half = join(builder, low, high), half // 2
            return builder.extract_element(vector, ir.IntType(32)(0))

        return pack.real(pack), generate

    return reduce


lane_sum = _reduction(lambda builder, a, b: builder.fadd(a, b))
lane_min = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def lanes_up_to(_: Any, pack: Any, limit: Any) -> Any:
    """An integer with a bit set for each lane whose value is at most `limit`, which a NaN never is."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        within = builder.fcmp_ordered("<=", builder.extract_value(values[0], 0), spread(builder, pack, values[1]))
        return builder.zext(builder.bitcast(within, ir.IntType(pack.lanes)), cgutils.intp_t)

    return types.intp(pack, pack.real), generate


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return types.intp(types.intp), lambda context, builder, signature, values: builder.ctpop(values[0])


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return types.intp(types.intp), lambda context, builder, signature, values: builder.cttz(
        values[0], cgutils.false_bit
    )


@pack_function
def turn(builder: Any, a: Parts) -> Parts:
    """-j times the complex numbers whose real and imaginary parts alternate along the pack."""
    lanes = a[0].type.count
    return [shuffle(builder, a[0], builder.fneg(a[0]), [k - 1 + lanes if k % 2 else k + 1 for k in range(lanes)])]


@inlined
def weighted_rows(weights: Array, matrix: Array, first: int, end: int, column: int) -> tuple[Any, Any]:
    """sum_k weights[k] matrix[k, block at `column`], for k from `first` to `end`."""
    second = column + lanes_of(matrix)
    a = b = c = d = zero_like(read(matrix, 0, 0))
    for pair in range((end - first) >> 1):  # four sums, to hide the latency of a multiply-add
        k = first + 2 * pair
        p, q = weights[np.uintp(k)], weights[np.uintp(k + 1)]
        a, b = a + p * read(matrix, k, column), b + p * read(matrix, k, second)
        c, d = c + q * read(matrix, k + 1, column), d + q * read(matrix, k + 1, second)
    if (end - first) & 1:
        p = weights[np.uintp(end - 1)]
        a, b = a + p * read(matrix, end - 1, column), b + p * read(matrix, end - 1, second)
    return a + c, b + d


@inlined
def row_product(a: Array, i: int, b: Array, j: int, length: int) -> float:
    """The inner product of a[i] and b[j], over the packs that cover `length`."""
    total = zero_like(read(a, 0, 0))
    for column in range(0, length, lanes_of(a)):
        total = total + read(a, i, column) * read(b, j, column)
    return lane_sum(total)
