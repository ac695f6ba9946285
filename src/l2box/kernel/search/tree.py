"""The breadth-first search of one vector."""

import numpy as np

from l2box.kernel.jit import Array, compiled, inlined
from l2box.kernel.packs import at_least, if_less, zero_like
from l2box.kernel.rows import lane_min, lane_sum, lanes_of, read, write
from l2box.kernel.search.records import MEAN, RIDGE, TOP, VARIANCE, Settings, Workspace

PATH, CHILD, KEPT = range(3)  # rows of `Workspace.costs`
HALVINGS = 60  # enough to tell any two costs apart that matter


@compiled
def descend(settings: Settings, work: Workspace, noise: float, has_prior: bool) -> tuple[int, int, float]:
    """From the root in row 0 of `work.paths` to the leaves. Returns their first row, their count, and `lost`.

    A path's row holds its levels in the coordinates decided so far, and the conditional means of the others.
    """
    paths, costs, lanes, index = work.paths, work.costs, lanes_of(work.paths), np.uintp
    first, count, lost = 0, 1, 0.0
    costs[PATH, 0] = 0
    for step in range(settings.size):
        u = work.indices[0, step]
        top, variance = int(settings.constants[TOP, u]), work.vectors[VARIANCE, step]
        precision, ridge, mean = 1 / variance, work.vectors[RIDGE, u], work.vectors[MEAN, u]
        parents = (count + lanes - 1) // lanes * lanes
        for path in range(count):
            costs[KEPT, index(path)] = paths[index(first + path), index(u)]
        for path in range(count, parents):
            costs[KEPT, index(path)], costs[PATH, index(path)] = 0, np.inf

        least = zero_like(read(costs, 0, 0)) + np.inf
        for place in range(top + 1):
            level = 2 * place - top
            own = -ridge * (level - mean) * (level - mean)
            if has_prior:
                own += noise * work.prior_cost[(level + settings.side) >> 1, u]
            for path in range(0, count, lanes):
                error = read(costs, KEPT, path) - level
                cost = read(costs, PATH, path) + (precision * error * error + own)
                write(costs, CHILD, place * parents + path, cost)
                least = if_less(cost, least, cost, least)
        best, children = lane_min(least), (top + 1) * parents
        low = high = best + min(settings.margin * noise, 1e36)
        if count * (top + 1) > settings.k and _count_to(costs, children, high) > settings.k:
            low, high = _cut(costs, children, best, high, settings.k)
            lost += np.exp((best - _highest_to(costs, children, high, best)) / noise)

        kept = 0
        for place in range(top + 1):
            for path in range(count):  # without a branch: a child that fails is overwritten by the next
                cost = costs[CHILD, index(place * parents + path)]
                work.indices[1, index(kept)], work.indices[2, index(kept)] = path, place
                costs[KEPT, index(kept)] = cost - best
                kept += cost <= low and kept < settings.k
        for child in range(children if low < high else 0):  # ties fill what room is left
            if low < costs[CHILD, child] <= high and kept < settings.k:
                work.indices[1, kept], work.indices[2, kept] = child % parents, child // parents
                costs[KEPT, kept] = costs[CHILD, child] - best
                kept += 1

        count, before, first, scale = max(kept, 1), first, settings.k + 1 - first, np.sqrt(precision)
        for path in range(count):
            parent, level = before + work.indices[1, index(path)], 2 * work.indices[2, index(path)] - top
            shift = (level - paths[index(parent), index(u)]) * scale
            for column in range(0, settings.size, lanes):
                write(
                    paths, first + path, column, read(paths, parent, column) + shift * read(work.factor, step, column)
                )
            paths[index(first + path), index(u)], costs[PATH, index(path)] = level, costs[KEPT, index(path)]
    return first, count, lost


@inlined
def _count_to(costs: Array, children: int, limit: float) -> float:
    total = zero_like(read(costs, 0, 0))
    for child in range(0, children, lanes_of(costs)):
        total = if_less(limit, read(costs, CHILD, child), total, total + 1)
    return lane_sum(total)


@inlined
def _highest_to(costs: Array, children: int, limit: float, best: float) -> float:
    highest = zero_like(read(costs, 0, 0)) + best
    for child in range(0, children, lanes_of(costs)):
        highest = if_less(limit, read(costs, CHILD, child), highest, at_least(highest, read(costs, CHILD, child)))
    return -lane_min(0 - highest)


@inlined
def _cut(costs: Array, children: int, best: float, high: float, k: int) -> tuple[float, float]:
    """By bisection, limits with at most k children up to the first and at least k up to the second."""
    high = _highest_to(costs, children, high, best)
    low = best - (high - best) * 1e-3
    for _ in range(HALVINGS):
        middle = costs.dtype.type((low + high) / 2)
        if not low < middle < high:
            break
        below = _count_to(costs, children, middle)
        if below == k:
            return middle, middle
        low, high = (middle, high) if below < k else (low, middle)
    return low, high
