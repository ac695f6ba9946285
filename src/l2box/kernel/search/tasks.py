"""The compiled loop of the search."""

import math

from numpy import intp

from l2box.kernel.jit import EntryPoint, compiled
from l2box.kernel.packs import all_zero, clip, magnitude, nearest_odd, zero_like
from l2box.kernel.rows import lanes_of, read, row_product, turn, weighted_rows, write
from l2box.kernel.search.lists import list_llrs, slope_at
from l2box.kernel.search.ordering import invert, order, take_channel
from l2box.kernel.search.records import (
    CHANGE,
    LOST,
    MEAN,
    PEAK,
    RESIDUAL,
    RIDGE,
    SCALE,
    SIGNED_SCALE,
    SLOPE,
    SOLVED,
    START,
    START_SLOPE,
    TARGET,
    TOP,
    Settings,
    Tables,
    Workspace,
)
from l2box.kernel.search.tree import PATH, descend


@EntryPoint
def search(start: int, stop: int, work: Workspace, settings: Settings, tables: Tables) -> None:
    """A task is one vector. It keeps the order of the one before, if that had its channel and its ridge."""
    size, has_prior = settings.size, len(tables.prior_cost) > 0
    channel, ordered_for, gain, peak = -1, 0.0, 0.0, 0.0
    for task in range(start, stop):
        vector = tables.chosen[task]
        if vector // settings.vectors != channel:
            channel, ordered_for = vector // settings.vectors, 0.0
            gain, peak = take_channel(settings, tables.h, channel, work)
            gain, peak = max(gain, 1e-3), max(peak, 1e-3)
        noise = max(tables.noise[vector], settings.least_noise * peak)
        rounded = gain * 2.0 ** math.floor(math.log2(noise / gain) + 0.5)
        _take_vector(settings, tables, vector, noise if has_prior else rounded / (1 - settings.trust), work)
        if has_prior or rounded != ordered_for:
            invert(size, work)
            order(settings, work)
            ordered_for = rounded
        _plant_root(settings, tables, vector, work)
        first, count, lost = descend(settings, work, noise, has_prior)

        winner, change = 0, 0.0
        for path in range(1, count):
            winner = path if work.costs[PATH, path] < work.costs[PATH, winner] else winner
        if len(tables.start):
            winner, count, change = _add_start(settings, work, (first, count, winner), noise if has_prior else 0.0)
            if not has_prior:
                noise = max(noise, (tables.misfit[vector] + change) / settings.antennas)
        for u in range(size):
            tables.best[vector, u] = work.paths[first + winner, u] * settings.constants[SCALE, u]
        tables.summary[vector, CHANGE], tables.summary[vector, LOST], tables.summary[vector, PEAK] = change, lost, peak
        if len(tables.llr):
            list_llrs(settings, work, (first, count), work.costs[PATH, winner], noise, has_prior, tables.llr[vector])


@compiled
def _take_vector(settings: Settings, tables: Tables, vector: int, noise: float, work: Workspace) -> None:
    """The rows START, and the prior's MEAN and RIDGE."""
    size, vectors, constants = settings.size, work.vectors, settings.constants
    for u in range(size):
        scale = constants[SCALE, u]
        vectors[START, u] = tables.start[vector, u] / scale if len(tables.start) else 0
        vectors[RIDGE, u] = noise * scale * scale
    for column in range(0, size, lanes_of(vectors)):
        start, top = read(vectors, START, column), read(constants, TOP, column)
        write(vectors, MEAN, column, settings.trust * clip(start, top))
        write(vectors, START, column, clip(nearest_odd(start), top))
    if len(tables.prior_cost):
        for u in range(size):
            vectors[MEAN, u] = tables.gaussians[vector, u]
            vectors[RIDGE, u] = noise / (2 * tables.gaussians[vector, size + u])
        for place in range(settings.side):
            for u in range(size):
                work.prior_cost[place, u] = tables.prior_cost[vector * settings.side + place, u]


@compiled
def _plant_root(settings: Settings, tables: Tables, vector: int, work: Workspace) -> None:
    """Row 0 of the paths becomes m + W^T W (b - G m), and the row RESIDUAL b - G m."""
    size, vectors, lanes = settings.size, work.vectors, lanes_of(work.vectors)
    for u in range(size if settings.normal else 0):
        vectors[TARGET, u] = tables.y[vector, u] * settings.constants[SCALE, u]
    centred = settings.trust == 0 and not len(tables.prior_cost)
    for column in range(0, size, 2 * lanes):
        second = column + lanes
        if not settings.normal:
            p, q = weighted_rows(tables.y[vector, ::2], work.h, 0, settings.antennas, column)
            r, s = weighted_rows(tables.y[vector, 1::2], work.h, 0, settings.antennas, column)
            write(vectors, TARGET, column, (p + turn(r)) * read(settings.constants, SIGNED_SCALE, column))
            write(vectors, TARGET, second, (q + turn(s)) * read(settings.constants, SIGNED_SCALE, second))
        p, q = weighted_rows(vectors[MEAN], work.gram, 0, 0 if centred else size, column)
        write(vectors, RESIDUAL, column, read(vectors, TARGET, column) - p)
        write(vectors, RESIDUAL, second, read(vectors, TARGET, second) - q)
    for k in range(size):
        vectors[SOLVED, k] = row_product(work.inverse, k, vectors, RESIDUAL, k + 1)
    for column in range(0, size, 2 * lanes):
        p, q = weighted_rows(vectors[SOLVED], work.inverse, column, size, column)
        write(work.paths, 0, column, read(vectors, MEAN, column) + p)
        write(work.paths, 0, column + lanes, read(vectors, MEAN, column + lanes) + q)


@compiled
def _add_start(
    settings: Settings, work: Workspace, leaves: tuple[int, int, int], prior_weight: float
) -> tuple[int, int, float]:
    """Make the sliced start a leaf, unless it is one. Returns the winner, the count, and the change in misfit."""
    size, vectors, paths = settings.size, work.vectors, work.paths
    first, count, winner = leaves
    known = -1
    for path in range(count):
        distance = zero_like(read(paths, 0, 0))
        for column in range(0, size, lanes_of(paths)):
            distance = distance + magnitude(read(paths, first + path, column) - read(vectors, START, column))
        known = path if all_zero(distance) else known
    if known == winner:
        return winner, count, 0.0
    slope_at(size, work, vectors, intp(START), intp(START_SLOPE))
    slope_at(size, work, paths, first + winner, intp(SLOPE))
    excess = against = 0.0
    for u in range(size):
        ours, theirs = paths[first + winner, u], vectors[START, u]
        excess += (ours - theirs) * (vectors[SLOPE, u] + vectors[START_SLOPE, u])
        if prior_weight and abs(theirs) < settings.side:
            against += work.prior_cost[int(theirs + settings.side) >> 1, u]
            against -= work.prior_cost[int(ours + settings.side) >> 1, u]
        paths[first + count, u] = theirs
    if known >= 0:
        return winner, count, -excess
    work.costs[PATH, count] = work.costs[PATH, winner] + (excess + prior_weight * against)
    return (winner, count + 1, -excess) if excess + prior_weight * against > 0 else (count, count + 1, 0.0)
