"""Choose among the candidates, and assess the winner as `admm.assessment` does."""

from typing import Any

from numpy import intp

from l2box.kernel.admm.layers import BOUND, ENERGY, WEIGHT
from l2box.kernel.admm.records import Settings, Workspace
from l2box.kernel.jit import Array, compiled, inlined
from l2box.kernel.lanes import load, store
from l2box.kernel.packs import at_least, clip, dot, if_less, imag, nearest_odd, pair, real, zero_like
from l2box.kernel.products import multiply, multiply_adjoint
from l2box.kernel.tridiagonal import BELOW, DIAGONAL


@inlined
def nearest_point(settings: Settings, u: int, x: Any) -> Any:
    """From the odd-integer grid to user u's nearest point, in the estimate's units."""
    spacing = 1 << settings.table.shape[2] - settings.planes[u]
    return clip(nearest_odd(x * (1 / spacing)), (1 << settings.planes[u]) - 1) * (spacing / settings.scale)


@compiled
def fragility(settings: Settings, work: Workspace, row: int, trace: Any) -> Any:
    """For the least-squares solution in that row of the candidates."""
    top, share = (1 << settings.table.shape[2]) - 1, settings.ridge * trace
    distance = zero_like(trace)
    for u in range(settings.users):
        x = load(work.candidates, row, u)
        away = (x - settings.scale * nearest_point(settings, u, x)) * load(work.scales, BOUND, u)
        distance = distance + dot(away, away)
    explained = 0.2 * settings.users + (20 * top * top) * share * if_less(share, 1, share, 1)
    return if_less(distance, explained, top * share / _narrowest(settings, work), 0)


@inlined
def _narrowest(settings: Settings, work: Workspace) -> Any:
    least = load(work.scales, BOUND, 0)
    for u in range(1, settings.users):
        least = if_less(load(work.scales, BOUND, u), least, load(work.scales, BOUND, u), least)
    return least


@compiled
def choose(settings: Settings, h: Array, work: Workspace, count: int) -> Any:
    """Move to row 0 the earliest candidate whose sliced value leaves the least ||y - Hs||^2, and return that.

    Row 0 of `work.fitted` becomes its y - Hs.
    """
    users, candidates, fitted = settings.users, work.candidates, work.fitted
    for row in range(count):
        for u in range(users):
            store(work.sliced, row, u, nearest_point(settings, u, load(candidates, row, u)))
    multiply(h, settings.antennas, users, work.sliced, fitted, count)
    least = zero = real(zero_like(load(candidates, 0, 0)))
    for row in range(count):
        misfit = zero
        for k in range(settings.antennas):
            error = load(work.y, 0, k) - load(fitted, row, k)
            store(fitted, row, k, error)
            misfit = misfit + dot(error, error)
        for u in range(users):
            store(candidates, 0, u, if_less(misfit, least, load(candidates, row, u), load(candidates, 0, u)))
        for k in range(settings.antennas if settings.assess else 0):
            store(fitted, 0, k, if_less(misfit, least, load(fitted, row, k), load(fitted, 0, k)))
        least = if_less(misfit, least, misfit, least) if row else misfit
    return least


@compiled
def assess_moves(settings: Settings, h: Array, work: Workspace) -> None:
    """After `choose`, fill the summary from `move` to `offset`. Row 0 of `work.right` becomes H^H (y - Hs)."""
    users, width = settings.users, settings.table.shape[2]
    multiply_adjoint(h, users, settings.antennas, work.fitted, work.right, intp(1))
    offset = move = zero_like(load(work.scales, 0, 0))
    best = second = offset - 3e38
    for u in range(users):
        x, step = load(work.candidates, 0, u), 2 * (1 << width - settings.planes[u]) / settings.scale
        point, edge = nearest_point(settings, u, x), ((1 << settings.planes[u]) - 2) * step / 2
        away = clip(x * (1 / settings.scale), edge + step / 2) - point
        offset = offset + dot(away, away) * (2 / (users * step * step))
        slope, cost = load(work.right, 0, u) * (2 * step), load(work.scales, ENERGY, u) * (step * step)
        for axis in range(2):
            level, pull = (imag(point), imag(slope)) if axis else (real(point), real(slope))
            up, down = if_less(level, edge, pull, -1e30), if_less(0 - edge, level, 0 - pull, -1e30)
            saving, number = at_least(up, down) - cost, 2 * u + axis + 1
            move = if_less(best, saving, if_less(down, up, number, -number), move)
            best, second = at_least(best, saving), at_least(second, if_less(best, saving, best, saving))
    store(work.summary, 0, 1, pair(move, best))
    store(work.summary, 0, 2, pair(second, offset))


@compiled
def assess_channel(settings: Settings, work: Workspace, inside: Any, trace: Any) -> None:
    """Fill the rest of the summary. `inside` is still in units of g."""
    gain, squares = 1 / (load(work.scales, WEIGHT, 0) * load(work.scales, BOUND, 0)), zero_like(trace)
    energy = squares
    for u in range(settings.users):
        energy = energy + load(work.scales, ENERGY, u)
        diagonal, below = real(load(work.band, DIAGONAL, u)), load(work.band, BELOW, u)
        squares = squares + diagonal * diagonal + 2 * dot(below, below)
    least = _narrowest(settings, work)
    coherence = (squares * (1 / settings.users) - 1) * (settings.antennas / settings.users)
    store(work.summary, 0, 3, pair(inside * gain, settings.scale**2 * trace / (gain * least * least)))
    store(work.summary, 0, 4, pair(coherence, energy))
