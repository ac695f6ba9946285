"""Matrix products on lane matrices, tiled so that the sums stay in registers."""

from typing import Any

from l2box.kernel.jit import Array, compiled, inlined
from l2box.kernel.lanes import load, store
from l2box.kernel.packs import WIDE, as_complex, imag, pair, plus_inner, plus_product, real, zero_like

TILE = 4 if WIDE else 2  # outputs at a time, for each of two vectors
GRAM_DEPTH, GRAM_WIDTH = 32, 4  # antennas and users at a time, so that they stay in the first cache


def _product(adjoint: bool) -> Any:
    add = plus_inner if adjoint else plus_product

    @compiled
    def _single_product(a: Array, outputs: int, inputs: int, x: Array, out: Array, row: int) -> None:
        for i0 in range(0, outputs, 4):
            i1, i2, i3 = min(i0 + 1, outputs - 1), min(i0 + 2, outputs - 1), min(i0 + 3, outputs - 1)
            s0 = s1 = s2 = s3 = zero_like(load(x, 0, 0))
            for k in range(inputs):
                p = load(x, row, k)
                s0 = add(s0, load(a, k, i0) if adjoint else load(a, i0, k), p)
                s1 = add(s1, load(a, k, i1) if adjoint else load(a, i1, k), p)
                s2 = add(s2, load(a, k, i2) if adjoint else load(a, i2, k), p)
                s3 = add(s3, load(a, k, i3) if adjoint else load(a, i3, k), p)
            store(out, row, i0, s0)
            store(out, row, i1, s1)
            store(out, row, i2, s2)
            store(out, row, i3, s3)

    @compiled
    def product(a: Array, outputs: int, inputs: int, x: Array, out: Array, count: int) -> None:
        zero = zero_like(load(x, 0, 0))
        if count % 2:
            _single_product(a, outputs, inputs, x, out, count - 1)
        for first in range(0, count - 1, 2):
            second = first + 1
            for i0 in range(0, outputs, TILE):  # past the edge, a tile repeats its last output
                i1, i2, i3 = min(i0 + 1, outputs - 1), min(i0 + 2, outputs - 1), min(i0 + 3, outputs - 1)
                s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zero
                for k in range(inputs):
                    p, q = load(x, first, k), load(x, second, k)
                    entry = load(a, k, i0) if adjoint else load(a, i0, k)
                    s0, t0 = add(s0, entry, p), add(t0, entry, q)
                    entry = load(a, k, i1) if adjoint else load(a, i1, k)
                    s1, t1 = add(s1, entry, p), add(t1, entry, q)
                    if TILE == 4:
                        entry = load(a, k, i2) if adjoint else load(a, i2, k)
                        s2, t2 = add(s2, entry, p), add(t2, entry, q)
                        entry = load(a, k, i3) if adjoint else load(a, i3, k)
                        s3, t3 = add(s3, entry, p), add(t3, entry, q)
                store(out, first, i0, s0)
                store(out, first, i1, s1)
                store(out, second, i0, t0)
                store(out, second, i1, t1)
                if TILE == 4:
                    store(out, first, i2, s2)
                    store(out, first, i3, s3)
                    store(out, second, i2, t2)
                    store(out, second, i3, t3)

    for function in (product, _single_product):
        function.py_func.__qualname__ += f"_{adjoint}"
    return product


# out[r] = A x[r], and out[r] = A^H x[r], for each row r below `count`.
multiply, multiply_adjoint = _product(False), _product(True)


@inlined
def _three_products(sums: Any, a: Any, b: Any) -> Any:
    """Add conj(a) b to its three real sums. That takes one multiplication fewer than the usual four."""
    return sums[0] + real(a) * real(b), sums[1] + imag(a) * imag(b), sums[2] + (real(a) - imag(a)) * (real(b) + imag(b))


@inlined
def _add_entry(out: Array, j: int, i: int, sums: Any, before: Any) -> None:
    store(out, j, i, before + pair(sums[0] + sums[1], sums[2] - sums[0] + sums[1]))


@compiled
def _gram_in_squares(h: Array, antennas: int, users: int, out: Array) -> None:
    zero = zero_like(load(h, 0, 0))
    for start in range(0, antennas, GRAM_DEPTH):
        for first in range(0, users, GRAM_WIDTH):
            for i0 in range(first, users, 2):
                i1 = min(i0 + 1, users - 1)
                for j0 in range(first, min(first + GRAM_WIDTH, i0 + 1), 2):
                    j1 = min(j0 + 1, users - 1)
                    s0 = s1 = t0 = t1 = real(zero), real(zero), real(zero)
                    for k in range(start, min(start + GRAM_DEPTH, antennas)):
                        p, q, left, right = load(h, k, j0), load(h, k, j1), load(h, k, i0), load(h, k, i1)
                        s0, t0 = _three_products(s0, left, p), _three_products(t0, left, q)
                        s1, t1 = _three_products(s1, right, p), _three_products(t1, right, q)
                    a = b = c = d = zero
                    if start:
                        a, b, c, d = load(out, j0, i0), load(out, j0, i1), load(out, j1, i0), load(out, j1, i1)
                    _add_entry(out, j0, i0, s0, a)
                    _add_entry(out, j0, i1, s1, b)
                    _add_entry(out, j1, i0, t0, c)
                    _add_entry(out, j1, i1, t1, d)


@compiled
def _gram_in_strips(h: Array, antennas: int, users: int, out: Array) -> None:
    """The same sums, three entries at a time: the twelve sums of a square do not fit in 16 registers."""
    zero = zero_like(load(h, 0, 0))
    for start in range(0, antennas, GRAM_DEPTH):
        for j0 in range(0, users, 3):
            j1, j2 = min(j0 + 1, users - 1), min(j0 + 2, users - 1)
            for i in range(j0, users):
                s0 = s1 = s2 = real(zero), real(zero), real(zero)
                for k in range(start, min(start + GRAM_DEPTH, antennas)):
                    left = load(h, k, i)
                    s0 = _three_products(s0, left, load(h, k, j0))
                    s1 = _three_products(s1, left, load(h, k, j1))
                    s2 = _three_products(s2, left, load(h, k, j2))
                a = b = c = zero
                if start:
                    a, b, c = load(out, j0, i), load(out, j1, i), load(out, j2, i)
                _add_entry(out, j0, i, s0, a)
                _add_entry(out, j1, i, s1, b)
                _add_entry(out, j2, i, s2, c)


# out[j, i] = (H^H H)[i, j] for i >= j: half the matrix, with each column as a row.
gram = _gram_in_squares if WIDE else _gram_in_strips


@compiled
def complete_gram(matrix: Array, users: int) -> None:
    """Fill in the other half, after `gram`."""
    for j in range(users):
        store(matrix, j, j, as_complex(real(load(matrix, j, j))))
        for i in range(j + 1, users):
            store(matrix, i, j, pair(real(load(matrix, j, i)), 0 - imag(load(matrix, j, i))))
