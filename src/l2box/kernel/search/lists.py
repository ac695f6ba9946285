"""LLRs from the leaves of one vector's search."""

import numpy as np

from l2box.kernel.functions import exp, log
from l2box.kernel.jit import Array, compiled
from l2box.kernel.packs import at_least, if_less, zero_like
from l2box.kernel.rows import lanes_of, read, weighted_rows, write
from l2box.kernel.search.records import CURVATURE, MEAN, RESIDUAL, SLOPE, TOP, Settings, Workspace
from l2box.kernel.search.tree import PATH

LEAST_BELIEF = 1e-30  # search.lists.LEAST_BELIEF


@compiled
def slope_at(size: int, work: Workspace, point: Array, row: int, target: int) -> None:
    """vectors[target] = b - G point[row], from its value at the prior's mean."""
    vectors, lanes = work.vectors, lanes_of(work.vectors)
    for column in range(0, size, lanes):
        write(work.logits, 0, column, read(point, row, column) - read(vectors, MEAN, column))
    for column in range(0, size, 2 * lanes):
        p, q = weighted_rows(work.logits[0], work.gram, 0, size, column)
        write(vectors, target, column, read(vectors, RESIDUAL, column) - p)
        write(vectors, target, column + lanes, read(vectors, RESIDUAL, column + lanes) - q)


@compiled
def list_llrs(
    settings: Settings,
    work: Workspace,
    leaves: tuple[int, int],
    least: float,
    noise: float,
    has_prior: bool,
    out: Array,
) -> None:
    """Average, over the leaves, each coordinate's distribution given that leaf's others. `least` is the best cost."""
    size, side, lanes, vectors = settings.size, settings.side, lanes_of(work.paths), work.vectors
    first, count = leaves
    zero, sharpness = zero_like(read(vectors, 0, 0)), 1 / noise
    for place in range(side):
        for column in range(0, size, lanes):
            write(work.beliefs, place, column, zero)
    for path in range(count):
        weight = exp(zero + (least - work.costs[PATH, path]) * sharpness)
        slope_at(size, work, work.paths, first + path, np.intp(SLOPE))
        for column in range(0, size, lanes):
            own, top = read(work.paths, first + path, column), read(settings.constants, TOP, column)
            slope, curvature = (
                read(vectors, SLOPE, column) * (2 * sharpness),
                read(vectors, CURVATURE, column) * sharpness,
            )
            peak, total = zero - 1e30, zero
            for place in range(side):
                level = 2 * place + 1 - side
                logit = (level - own) * (slope - curvature * (level - own))
                if has_prior:
                    logit = logit - read(work.prior_cost, place, column)
                logit = if_less(top, abs(level), -1e30, logit)
                write(work.logits, place, column, logit)
                peak = at_least(peak, logit)
            for place in range(side):
                chance = exp(read(work.logits, place, column) - peak)
                write(work.logits, place, column, chance)
                total = total + chance
            share = weight / total
            for place in range(side):
                belief = share * read(work.logits, place, column)
                write(work.beliefs, place, column, read(work.beliefs, place, column) + belief)

    planes = len(settings.ones) // side
    for bit in range(planes):
        for column in range(0, size, lanes):
            one = nought = zero + LEAST_BELIEF
            for place in range(side):
                belief, is_one = read(work.beliefs, place, column), read(settings.ones, bit * side + place, column)
                one, nought = one + is_one * belief, nought + (1 - is_one) * belief
            write(work.logits, 0, column, log(one) - log(nought))
        for u in range(size):
            used = 1 << bit <= settings.constants[TOP, u]
            out[(u >> 1) * 2 * planes + 2 * bit + (u & 1)] = work.logits[0, u] if used else 0
