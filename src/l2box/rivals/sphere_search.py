"""The sphere decoder's depth-first search, compiled: one node follows another, so torch cannot batch it."""

from contextlib import suppress

import numba
import numpy as np


@numba.njit(nogil=True)
def nearest_point(r: np.ndarray, target: np.ndarray, side: int, max_nodes: int, best: np.ndarray) -> int:
    """Write to `best` the x of odd integers, |x| < side, with the least ||target - r x||, for an upper triangular r.

    Children are visited nearest first, and the radius shrinks at each leaf. Returns the multiplications that it took,
    or 0 if the nodes ran out.
    """
    size = len(target)
    x = np.zeros(size)
    left = np.zeros(size)  # the target, less what the levels above explain
    below, above = np.zeros(size), np.zeros(size)  # the next untried value on either side
    distance = np.zeros(size + 1)
    silent = np.abs(r).sum(0) == 0  # every value ties, so one is enough
    radius, level, arrived = np.inf, size - 1, True
    best[:], multiplications = 1, 0
    for _ in range(max_nodes):
        slope = r[level, level]
        if arrived:
            left[level] = target[level]
            for later in range(level + 1, size):
                left[level] -= r[level, later] * x[later]
            centre = min(max(left[level] / slope, 1 - side), side - 1) if slope else 0.0
            above[level] = 2 * np.floor(centre / 2) + 1
            below[level] = above[level] - 2
            multiplications += size - level
        multiplications += 4  # for the two children below
        open_ = arrived or not silent[level]
        down = (left[level] - slope * below[level]) ** 2 if open_ and below[level] > -side else np.inf
        up = (left[level] - slope * above[level]) ** 2 if open_ and above[level] < side else np.inf
        reach = distance[level + 1] + min(down, up)
        arrived = False
        if reach >= radius:
            level += 1
            if level == size:
                return multiplications
            continue
        if down < up:
            x[level], below[level] = below[level], below[level] - 2
        else:
            x[level], above[level] = above[level], above[level] + 2
        if level == 0:
            radius, best[:] = reach, x
        else:
            distance[level], level, arrived = reach, level - 1, True
    return 0


with suppress(RuntimeError):  # no folder can be written to, so each process compiles for itself
    nearest_point.enable_caching()
