"""What the search needs from a channel: the real Gram matrix, and the order of the coordinates."""

from typing import Any

import numpy as np

from l2box.kernel.jit import Array, compiled, inlined
from l2box.kernel.packs import if_less, zero_like
from l2box.kernel.rows import lane_min, lanes_of, read, turn, weighted_rows, write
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
    for k in range(antennas):
        if size >= lanes:
            for column in range(0, size, lanes):
                write(own, k, min(column, size - lanes), read(h, channel * antennas + k, min(column, size - lanes)))
        else:
            for column in range(size):
                own[k, column] = h[channel * antennas + k, column]
    for column in range(0, size, 2 * lanes):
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
    row = products * read(settings.constants, SIGNED_SCALE, column) * settings.constants[SCALE, i]
    write(gram, i, column, row)
    write(gram, i + 1, column, 0 - turn(row))


@compiled
def invert(size: int, work: Workspace) -> None:
    """(G + diag(ridge))^-1 = W^T W, with W lower triangular in `work.inverse`."""
    factor, inverse, lanes = work.factor, work.inverse, lanes_of(work.factor)
    block = 2 * lanes
    for j in range(size):
        home, weights, ridge = j - j % block, factor[:, j], work.vectors[RIDGE, j]
        scale = 1.0
        for column in range(home, size, block):
            p, q = weighted_rows(weights, factor, 0, j, column)
            p, q = read(work.gram, j, column) - p, read(work.gram, j, column + lanes) - q
            if column == home:
                write(factor, j, column, p)
                write(factor, j, column + lanes, q)
                scale = 1 / np.sqrt(max(factor[j, j], 0.0) + ridge)
            write(factor, j, column, p * scale)
            write(factor, j, column + lanes, q * scale)
        for column in range(0, home + 1, block):
            p, q = weighted_rows(weights, inverse, column, j, column)
            write(inverse, j, column, p * -scale)
            write(inverse, j, column + lanes, q * -scale)
        inverse[j, j] = scale


@compiled
def order(settings: Settings, work: Workspace) -> None:
    """Take the coordinate of least variance, again and again: a Cholesky factorisation of W^T W with pivoting.

    Row `step` of `work.factor` becomes that coordinate's column of the remaining covariance, over its deviation.
    """
    size, vectors, columns, inverse = settings.size, work.vectors, work.factor, work.inverse
    lanes = lanes_of(columns)
    for column in range(0, vectors.shape[1], lanes):
        total = zero_like(read(vectors, 0, 0))
        for k in range(column, size):
            total = total + read(inverse, k, column) * read(inverse, k, column)
        write(vectors, LEFT, column, if_less(read(settings.constants, INDEX, column), size, total, TAKEN))
    for step in range(size):
        least = read(vectors, LEFT, 0)
        for column in range(lanes, size, lanes):
            least = if_less(read(vectors, LEFT, column), least, read(vectors, LEFT, column), least)
        # The two axes of a user start out equal, so a near tie goes to the earliest, whatever the rounding.
        smallest = lane_min(least)
        limit, where = smallest + abs(smallest) * 1e-4, zero_like(least) + (size - 1)
        for column in range(0, size, lanes):
            index = read(settings.constants, INDEX, column)
            where = if_less(limit, read(vectors, LEFT, column), where, if_less(index, where, index, where))
        u = int(lane_min(where))
        variance = max(vectors[LEFT, u], 1 / (vectors[CURVATURE, u] + vectors[RIDGE, u]))
        work.indices[0, step], vectors[VARIANCE, step], scale = u, variance, 1 / np.sqrt(variance)
        for column in range(0, size, 2 * lanes):
            p, q = weighted_rows(inverse[:, u], inverse, max(u, column), size, column)
            r, s = weighted_rows(columns[:, u], columns, 0, step, column)
            _store_column(settings, work, step, u, column, (p - r) * scale)
            _store_column(settings, work, step, u, column + lanes, (q - s) * scale)


@inlined
def _store_column(settings: Settings, work: Workspace, step: int, u: int, column: int, value: Any) -> None:
    left, distance = read(work.vectors, LEFT, column), read(settings.constants, INDEX, column) - u
    value = if_less(left, TAKEN / 2, value, 0)
    write(work.factor, step, column, value)
    write(work.vectors, LEFT, column, if_less(distance * distance, 0.5, TAKEN, left - value * value))
