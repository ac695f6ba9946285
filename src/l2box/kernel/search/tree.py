"""The breadth-first search of one vector."""

import numpy as np

from l2box.kernel.jit import Array, compiled, inlined
from l2box.kernel.packs import at_least, if_less, magnitude, zero_like
from l2box.kernel.rows import count_bits, lane_min, lanes_of, lanes_up_to, lowest_bit, read, write
from l2box.kernel.search.records import INDEX, MEAN, RIDGE, TOP, VARIANCE, Settings, Workspace

PATH, CHILD, SEEN = range(3)  # rows of `Workspace.costs`
HALVINGS = 60  # enough to tell any two costs apart that matter


@compiled
def descend(settings: Settings, work: Workspace, noise: float, has_prior: bool) -> tuple[int, int, float]:
    """From the root in row 0 of `work.paths` to the leaves. Returns their first row, their count, and `lost`.

    A path's row holds its levels in the coordinates decided so far, and the conditional means of the others.
    """
    costs, lanes, index, real = work.costs, lanes_of(work.paths), np.uintp, work.costs.dtype.type
    first, count, lost, margin = 0, 1, 0.0, real(min(settings.margin * noise, 1e36))
    costs[PATH, 0] = 0
    for step in range(settings.size):
        if count == 1 and not has_prior and _take_sure_level(settings, work, step, first, margin):
            continue
        top = int(settings.constants[TOP, index(work.order[index(step)])])
        parents = (count + lanes - 1) // lanes * lanes
        best = _cost_children(settings, work, step, (first, count, parents), real(noise if has_prior else 0))
        children, low, high = (top + 1) * parents, best + margin, best + margin
        if count * (top + 1) > settings.k and _count_to(costs, children, high) > settings.k:
            low, high = _cut(costs, children, best, high, settings.k)
            lost += np.exp((best - _highest_to(costs, children, high, best)) / noise)

        before, first, kept = first, settings.k + 1 - first, 0
        scale = np.sqrt(real(1) / work.vectors[VARIANCE, index(step)])
        for tied in range(2 if low < high else 1):  # ties fill what room is left
            for place in range(top + 1):
                for start in range(0, parents, lanes):
                    pack = read(costs, CHILD, place * parents + start)
                    chosen = lanes_up_to(pack, high) & ~lanes_up_to(pack, low) if tied else lanes_up_to(pack, low)
                    while chosen and kept < settings.k:
                        path, chosen = start + lowest_bit(chosen), chosen & (chosen - 1)
                        _extend(settings, work, step, (before + path, first + kept), real(2 * place - top), scale)
                        costs[PATH, index(kept)] = costs[CHILD, index(place * parents + path)] - best
                        kept += 1
        count, first = max(kept, 1), first if kept else before  # only an overflow leaves none
    return first, count, lost


@inlined
def _cost_children(settings: Settings, work: Workspace, step: int, paths: tuple[int, int, int], weight: float) -> float:
    """Fill the row CHILD, with a block of `parents` for each level, and return its least. `weight` is the prior's."""
    costs, index, real, (first, count, parents) = work.costs, np.uintp, work.costs.dtype.type, paths
    u, numbers = index(work.order[index(step)]), read(settings.constants, INDEX, 0)
    top, precision = int(settings.constants[TOP, u]), real(1) / work.vectors[VARIANCE, index(step)]
    ridge, mean, least = work.vectors[RIDGE, u], work.vectors[MEAN, u], zero_like(numbers) + np.inf
    for path in range(count):
        costs[SEEN, index(path)] = work.paths[index(first + path), u]
    for place in range(top + 1):
        level = real(2 * place - top)
        own = -ridge * (level - mean) * (level - mean)
        if weight:
            own += weight * work.prior_cost[index((2 * place - top + settings.side) >> 1), u]
        for path in range(0, count, lanes_of(costs)):
            error = read(costs, SEEN, path) - level
            cost = if_less(numbers, count - path, read(costs, PATH, path) + (precision * error * error + own), np.nan)
            write(costs, CHILD, place * parents + path, cost)  # a lane with no path holds a NaN, which is never chosen
            least = if_less(cost, least, cost, least)
    return lane_min(least)


@inlined
def _take_sure_level(settings: Settings, work: Workspace, step: int, row: int, margin: float) -> bool:
    """Extend a lone path in place, if one child leads the others by the margin. The cost is a parabola in the level."""
    paths, real, u = work.paths, work.paths.dtype.type, np.uintp(work.order[np.uintp(step)])
    precision, ridge = real(1) / work.vectors[VARIANCE, np.uintp(step)], work.vectors[RIDGE, u]
    top, seen, curvature = settings.constants[TOP, u], paths[np.uintp(row), u], precision - ridge
    vertex = min(max((precision * seen - ridge * work.vectors[MEAN, u]) * (real(1) / curvature), -top), top)
    level = real(2) * np.floor(vertex * real(0.5)) + real(1)
    if not real(4) * curvature * (real(1) - abs(level - vertex)) > margin:
        return False
    _extend(settings, work, step, (row, row), level, np.sqrt(precision))
    return True


@inlined
def _extend(settings: Settings, work: Workspace, step: int, rows: tuple[int, int], level: float, scale: float) -> None:
    """From a parent's row of the paths to that of its child at this level."""
    paths, u, (parent, child) = work.paths, work.order[np.uintp(step)], rows
    shift = (level - paths[np.uintp(parent), np.uintp(u)]) * scale
    for column in range(0, settings.size, lanes_of(paths)):
        moved = read(paths, parent, column) + shift * read(work.factor, step, column)
        write(paths, child, column, if_less(magnitude(read(settings.constants, INDEX, column) - u), 0.5, level, moved))


@inlined
def _count_to(costs: Array, children: int, limit: float) -> int:
    total = 0
    for child in range(0, children, lanes_of(costs)):
        total += count_bits(lanes_up_to(read(costs, CHILD, child), limit))
    return total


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
    low = best - (high - best) * costs.dtype.type(1e-3)
    for _ in range(HALVINGS):
        middle = (low + high) * costs.dtype.type(0.5)
        if not low < middle < high:
            break
        below = _count_to(costs, children, middle)
        if below == k:
            return middle, middle
        low, high = (middle, high) if below < k else (low, middle)
    return low, high
