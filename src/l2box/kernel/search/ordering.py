"""What the search needs from a channel: the real Gram matrix, and the order of the coordinates."""

from typing import Any

import numpy as np

from l2box.kernel.jit import Array, compiled, inlined
from l2box.kernel.packs import if_less, zero_like
from l2box.kernel.rows import lane_min, lanes_of, lanes_up_to, lowest_bit, read, turn, weighted_rows, write
from l2box.kernel.search.records import (
    CURVATURE,
    INDEX,
    LEFT,
    RIDGE,
    SCALE,
    SIGNED_SCALE,
    VARIANCE,
    Settings,
    Workspace,
)

TAKEN = 3e38  # the variance left to a coordinate that has its place


@compiled
def take_channel(settings: Settings, h: Array, channel: int, work: Workspace) -> tuple[float, float]:
    """Fill `work.h` and `work.gram`. Returns the columns' mean and greatest energy."""
    antennas, size, own, lanes = settings.antennas, settings.size, work.h, lanes_of(work.h)
    height = size // 2 if settings.normal else antennas
    for k in range(height):
        if size >= lanes:
            for column in range(0, size, lanes):
                write(own, k, min(column, size - lanes), read(h, channel * height + k, min(column, size - lanes)))
        else:
            for column in range(size):
                own[k, column] = h[channel * height + k, column]
    for k in range(height if settings.normal else 0):
        for column in range(0, size, lanes):
            entries = read(own, k, column) * read(settings.constants, SCALE, column) * settings.constants[SCALE, 2 * k]
            _store_pair(work.gram, 2 * k, column, entries)
    for column in range(0, 0 if settings.normal else size, 2 * lanes):
        for i in range(0, size, 4):
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = zero_like(read(own, 0, 0))
            at = np.uintp(i)
            for k in range(antennas):
                p, q, row = read(own, k, column), read(own, k, column + lanes), own[np.uintp(k)]
                a, b, c, d = row[at], row[at + np.uintp(1)], row[at + np.uintp(2)], row[at + np.uintp(3)]
                a0, a1, b0, b1 = a0 + a * p, a1 + a * q, b0 + b * p, b1 + b * q
                c0, c1, d0, d1 = c0 + c * p, c1 + c * q, d0 + d * p, d1 + d * q
            _store_user(settings, work.gram, i, column, a0 + turn(b0))
            _store_user(settings, work.gram, i, column + lanes, a1 + turn(b1))
            _store_user(settings, work.gram, i + 2, column, c0 + turn(d0))
            _store_user(settings, work.gram, i + 2, column + lanes, c1 + turn(d1))
    total = peak = 0.0
    for u in range(size):
        work.vectors[CURVATURE, u] = work.gram[u, u]
        energy = work.gram[u, u] / settings.constants[SCALE, u] ** 2
        total, peak = total + energy, max(peak, energy)
    return total / size, peak


@inlined
def _store_user(settings: Settings, gram: Array, i: int, column: int, products: Any) -> None:
    _store_pair(
        gram, i, column, products * read(settings.constants, SIGNED_SCALE, column) * settings.constants[SCALE, i]
    )


@inlined
def _store_pair(matrix: Array, i: int, column: int, row: Any) -> None:
    """Every matrix here is the real form of a complex one, so a user's second row follows from its first."""
    write(matrix, i, column, row)
    write(matrix, i + 1, column, 0 - turn(row))


@compiled
def invert(size: int, work: Workspace) -> None:
    """(G + diag(ridge))^-1 = W^T W, with W lower triangular in `work.inverse`."""
    factor, inverse, lanes = work.factor, work.inverse, lanes_of(work.factor)
    block, real = 2 * lanes, factor.dtype.type
    for j in range(0, size, 2):
        home, weights, ridge = j - j % block, factor[:, j], work.vectors[RIDGE, j]
        scale = real(1)
        for column in range(home, size, block):
            p, q = weighted_rows(weights, factor, 0, j, column)
            p, q = read(work.gram, j, column) - p, read(work.gram, j, column + lanes) - q
            if column == home:
                write(factor, j, column, p)
                write(factor, j, column + lanes, q)
                scale = real(1) / np.sqrt(max(factor[j, j], real(0)) + ridge)
            _store_pair(factor, j, column, p * scale)
            _store_pair(factor, j, column + lanes, q * scale)
        for column in range(0, home + 1, block):
            p, q = weighted_rows(weights, inverse, column, j, column)
            _store_pair(inverse, j, column, p * -scale)
            _store_pair(inverse, j, column + lanes, q * -scale)
        inverse[j, j] = inverse[j + 1, j + 1] = scale


@compiled
def order(settings: Settings, work: Workspace) -> None:
    """Take the user of least variance, again and again: a Cholesky factorisation of W^T W with pivoting.

    Row `step` of `work.factor` becomes that coordinate's column of the remaining covariance, over its deviation.
    """
    size, vectors, columns, inverse = settings.size, work.vectors, work.factor, work.inverse
    lanes, real = lanes_of(columns), columns.dtype.type
    for column in range(0, vectors.shape[1], lanes):
        total = zero_like(read(vectors, 0, 0))
        for k in range(column, size):
            total = total + read(inverse, k, column) * read(inverse, k, column)
        write(vectors, LEFT, column, if_less(read(settings.constants, INDEX, column), size, total, TAKEN))
    for step in range(0, size, 2):
        least = read(vectors, LEFT, 0)
        for column in range(lanes, size, lanes):
            least = if_less(read(vectors, LEFT, column), least, read(vectors, LEFT, column), least)
        smallest = lane_min(least)
        limit, u = smallest + abs(smallest) * real(settings.tie), size - 2
        for column in range((size - 1) // lanes * lanes, -1, -lanes):
            near = lanes_up_to(read(vectors, LEFT, column), limit)
            u = min(column + lowest_bit(near), size - 1) & -2 if near else u
        variance = max(vectors[LEFT, u], real(1) / (vectors[CURVATURE, u] + vectors[RIDGE, u]))
        work.order[step], work.order[step + 1], scale = u, u + 1, real(1) / np.sqrt(variance)
        vectors[VARIANCE, step] = vectors[VARIANCE, step + 1] = variance
        for column in range(0, size, 2 * lanes):
            p, q = weighted_rows(inverse[:, u], inverse, max(u, column), size, column)
            r, s = weighted_rows(columns[:, u], columns, 0, step, column)
            _store_columns(settings, work, step, u, column, (p - r) * scale)
            _store_columns(settings, work, step, u, column + lanes, (q - s) * scale)


@inlined
def _store_columns(settings: Settings, work: Workspace, step: int, u: int, column: int, value: Any) -> None:
    left, distance = read(work.vectors, LEFT, column), read(settings.constants, INDEX, column) - (u + 0.5)
    left = if_less(distance * distance, 1, TAKEN, left)
    value = if_less(left, TAKEN / 2, value, 0)  # the search itself sets the coordinate that it decides
    _store_pair(work.factor, step, column, value)
    write(work.vectors, LEFT, column, left - value * value - turn(value) * turn(value))
