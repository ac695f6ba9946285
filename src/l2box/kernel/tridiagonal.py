"""G = P T P^H with T tridiagonal: all that the layers need, for a fraction of an eigensolver's work.

P is a product of reflectors I - u u^H. Reflector k lies in row k of a lane matrix, from column k + 1 on.
T lies in a `band` matrix, with the rows below.
"""

from typing import Any

from l2box.kernel.jit import Array, compiled, inlined
from l2box.kernel.lanes import load, store
from l2box.kernel.packs import (
    as_complex,
    at_least,
    dot,
    if_less,
    minus_inner,
    minus_product,
    plus_inner,
    plus_product,
    real,
    sqrt,
    zero_like,
)

DIAGONAL, BELOW, _SPARE, _PRODUCT = range(4)  # BELOW holds T[k + 1, k], and a final zero
BAND_ROWS = 4


@compiled
def tridiagonalise(a: Array, size: int, band: Array, epsilon: float) -> None:
    """Replace the half of G that `gram` wrote by the reflectors, and fill the band.

    Reflector v changes the rest of G by -v w^H - w v^H. That change is made in the same pass that multiplies
    by the next reflector u, so each step reads the matrix once.
    """
    zero = zero_like(load(a, 0, 0))
    for i in range(size):
        store(band, _SPARE, i, zero)  # w
    for k in range(size):
        last = max(k - 1, 0)
        v_k, w_k = load(a, last, k), load(band, _SPARE, k)
        for i in range(k, size):
            store(a, k, i, minus_inner(minus_inner(load(a, k, i), w_k, load(a, last, i)), v_k, load(band, _SPARE, i)))
            store(band, _PRODUCT, i, zero)
        store(band, DIAGONAL, k, load(a, k, k))
        store(band, BELOW, k, _make_reflector(a, k, size, epsilon) if k + 1 < size else zero)

        curvature = real(zero)
        for j in range(k + 1, size):
            u_j, v_j, w_j = load(a, k, j), load(a, last, j), load(band, _SPARE, j)
            corner = real(load(a, j, j)) - 2 * dot(v_j, w_j)
            store(a, j, j, as_complex(corner))
            total = load(band, _PRODUCT, j) + corner * u_j
            for i in range(j + 1, size):
                entry = minus_inner(minus_inner(load(a, j, i), w_j, load(a, last, i)), v_j, load(band, _SPARE, i))
                store(a, j, i, entry)
                total = plus_inner(total, entry, load(a, k, i))
                store(band, _PRODUCT, i, plus_product(load(band, _PRODUCT, i), entry, u_j))
            store(band, _PRODUCT, j, total)
            curvature = curvature + dot(u_j, total)
        for i in range(k + 1, size):
            store(band, _SPARE, i, load(band, _PRODUCT, i) - 0.5 * curvature * load(a, k, i))


@inlined
def _make_reflector(a: Array, k: int, size: int, epsilon: float) -> Any:
    """Turn column k of G, below the diagonal, into its reflector. Return the one entry that the column keeps."""
    head = load(a, k, k + 1)
    energy = head_energy = dot(head, head)
    for i in range(k + 2, size):
        energy = energy + dot(load(a, k, i), load(a, k, i))
    norm, length = sqrt(energy), sqrt(head_energy)
    phase = if_less(head_energy, epsilon**5, as_complex(zero_like(norm) + 1), head / length)
    scale = if_less(energy, epsilon**4, 0, 1 / sqrt(norm * (norm + length)))  # a zero column needs no reflector
    store(a, k, k + 1, phase * (norm + length))
    for i in range(k + 1, size):
        store(a, k, i, scale * load(a, k, i))
    return phase * (0 - norm)


@inlined
def _reflect_and_project(a: Array, done: int, then: int, size: int, x: Array, row: int, s: Any, t: Any) -> Any:
    """Finish reflector `done` on two rows of x, given its inner products; return those of reflector `then`."""
    next_s = next_t = zero_like(s)
    for i in range(max(done, then) + 1, size):
        u, following = load(a, done, i), load(a, then, i)
        p, q = minus_product(load(x, row, i), u, s), minus_product(load(x, row + 1, i), u, t)
        store(x, row, i, p)
        store(x, row + 1, i, q)
        next_s, next_t = plus_inner(next_s, following, p), plus_inner(next_t, following, q)
    return next_s, next_t


@compiled
def reflect(a: Array, size: int, x: Array, count: int, adjoint: bool) -> None:
    """x[r] = P^H x[r] if `adjoint`, else P x[r], for r below `count`. Rows go in pairs, so x has an even number."""
    zero = zero_like(load(x, 0, 0))
    for row in range(0, count, 2):
        if adjoint:
            s, t = _reflect_and_project(a, 0, 0, size, x, row, zero, zero)
            for k in range(size - 1):
                store(x, row, k + 1, minus_product(load(x, row, k + 1), load(a, k, k + 1), s))
                store(x, row + 1, k + 1, minus_product(load(x, row + 1, k + 1), load(a, k, k + 1), t))
                s, t = _reflect_and_project(a, k, k + 1, size, x, row, s, t)
        else:
            s = t = zero
            for k in range(size - 2, -1, -1):
                s, t = _reflect_and_project(a, k + 1, k, size, x, row, s, t)
                s = plus_inner(s, load(a, k, k + 1), load(x, row, k + 1))
                t = plus_inner(t, load(a, k, k + 1), load(x, row + 1, k + 1))
            _reflect_and_project(a, 0, 0, size, x, row, s, t)


@compiled
def solve_shifted(band: Array, size: int, shift: Any, x: Array, row: int) -> None:
    """x[row] = (T + shift I)^-1 (x[row] + shift x[row - 1]), without the second term in row 0."""
    zero = zero_like(load(x, 0, 0))
    ratio = value = zero
    taken = real(zero)
    for k in range(size):
        right = load(x, row, k) + shift * load(x, row - 1, k) if row else load(x, row, k)
        value = minus_product(right, ratio, value)
        # T has no negative eigenvalue, so only rounding can take a pivot below the shift.
        inverse = 1 / at_least(real(load(band, DIAGONAL, k)) + shift - taken, shift)
        below = load(band, BELOW, k)
        ratio, taken = below * inverse, dot(below, below) * inverse
        store(band, _SPARE, k, ratio)
        store(x, row, k, value * inverse)
    value = zero
    for k in range(size - 1, -1, -1):
        value = minus_inner(load(x, row, k), load(band, _SPARE, k), value)
        store(x, row, k, value)


@compiled
def inverse_trace(band: Array, size: int, shift: Any) -> Any:
    """tr (T + shift I)^-1: the derivative of its log-determinant, pivot by pivot."""
    total = taken = slope = zero_like(real(load(band, 0, 0)))
    for k in range(size):
        inverse = 1 / at_least(real(load(band, DIAGONAL, k)) + shift - taken, shift)
        share, below = (1 + slope) * inverse, load(band, BELOW, k)
        taken = dot(below, below) * inverse
        total, slope = total + share, 0 - at_least(0 - taken * share, -1e20)
    return total
