"""(G + diag(ridge))^-1 = W^H W on lane matrices, with W the inverse of the Cholesky factor."""

from typing import Any

from l2box.kernel.jit import Array, compiled, inlined
from l2box.kernel.lanes import load, store
from l2box.kernel.packs import as_complex, at_least, dot, minus_inner, plus_inner, plus_product, real, sqrt, zero_like

# Rows of the real matrix `diagonals`: the ridge, and the diagonals of (G + ridge)^-1 and of (G + ridge)^-1 G.
RIDGE, OWN, GAIN, _REST = range(4)
DIAGONAL_ROWS = 4
TILE = 4  # the factor and its inverse need this many spare columns
PANEL = 32  # rows that share one pass over the rows above them


@inlined
def _eliminated(factor: Array, j: int, rows: Array, span: tuple[int, int], i: int, sums: Any) -> Any:
    """`sums` less sum_k conj(factor[k, j]) rows[k, i : i + TILE], for k in the range `span`."""
    s0, s1, s2, s3 = sums
    for k in range(span[0], span[1]):
        weight = load(factor, k, j)
        s0, s1 = minus_inner(s0, weight, load(rows, k, i)), minus_inner(s1, weight, load(rows, k, i + 1))
        s2, s3 = minus_inner(s2, weight, load(rows, k, i + 2)), minus_inner(s3, weight, load(rows, k, i + 3))
    return s0, s1, s2, s3


@inlined
def _tile(matrix: Array, j: int, i: int) -> Any:
    return load(matrix, j, i), load(matrix, j, i + 1), load(matrix, j, i + 2), load(matrix, j, i + 3)


@inlined
def _store_tile(matrix: Array, j: int, i: int, sums: Any, scale: Any) -> None:
    store(matrix, j, i, sums[0] * scale)
    store(matrix, j, i + 1, sums[1] * scale)
    store(matrix, j, i + 2, sums[2] * scale)
    store(matrix, j, i + 3, sums[3] * scale)


@compiled
def _start_panel(gram: Array, size: int, top: int, factor: Array, inverse: Array) -> None:
    """Eliminate the rows above `top` from a panel, one tile of columns at a time, which then stays in the cache."""
    zero, end = zero_like(load(gram, 0, 0)), min(top + PANEL, size)
    for i in range(top, size, TILE):
        for j in range(top, min(end, i + TILE)):
            _store_tile(factor, j, i, _eliminated(factor, j, factor, (0, top), i, _tile(gram, j, i)), 1)
    for i in range(0, top, TILE):
        for j in range(top, end):
            _store_tile(inverse, j, i, _eliminated(factor, j, inverse, (i, top), i, (zero, zero, zero, zero)), 1)


@compiled
def invert(gram: Array, size: int, diagonals: Array, factor: Array, inverse: Array) -> None:
    """From the half of G that `products.gram` wrote to conj(W) in `inverse`, and the rows OWN and GAIN.

    `inverse` must be zero above its diagonal. The gain is summed from small terms, since 1 - ridge own would
    cancel for a weak user.
    """
    zero = zero_like(load(gram, 0, 0))
    for j in range(size):
        scale, top = real(zero), j - j % PANEL
        if j == top > 0:
            _start_panel(gram, size, top, factor, inverse)
        for i in range(j, size, TILE):
            sums = _eliminated(factor, j, factor, (top, j), i, _tile(factor, j, i) if top else _tile(gram, j, i))
            if i == j:
                energy = at_least(real(sums[0]), 0)
                own = 1 / (energy + load(diagonals, RIDGE, j))
                scale = sqrt(own)
                store(diagonals, OWN, j, own)
                store(diagonals, GAIN, j, energy * own)
                store(diagonals, _REST, j, real(zero))
            _store_tile(factor, j, i, sums, scale)
        for i in range(0, j, TILE):
            sums = _tile(inverse, j, i) if i < top else (zero, zero, zero, zero)
            _store_tile(inverse, j, i, _eliminated(factor, j, inverse, (max(i, top), j), i, sums), scale)
        for i in range(j):
            store(diagonals, _REST, i, load(diagonals, _REST, i) + dot(load(inverse, j, i), load(inverse, j, i)))
        store(inverse, j, j, as_complex(scale))
        for i in range(j + 1, j + TILE):  # a lane that overflowed must leave no NaN for the next problem
            store(inverse, j, i, zero)
    for j in range(size):
        rest = load(diagonals, _REST, j)
        store(diagonals, OWN, j, load(diagonals, OWN, j) + rest)
        store(diagonals, GAIN, j, at_least(load(diagonals, GAIN, j) - load(diagonals, RIDGE, j) * rest, 0))


@compiled
def apply_inverse(inverse: Array, size: int, x: Array, source: int, target: int) -> None:
    """x[target] = W^H W x[source]."""
    zero = zero_like(load(x, 0, 0))
    for j in range(size):
        total = zero
        for i in range(j + 1):
            total = plus_inner(total, load(inverse, j, i), load(x, source, i))
        store(x, target, j, zero)
        for i in range(j + 1):
            store(x, target, i, plus_product(load(x, target, i), load(inverse, j, i), total))
