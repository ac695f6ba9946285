"""Detect one group of vectors, one in each lane."""

from typing import Any

from numpy import bool_

from l2box.kernel.admm.choice import assess_channel, assess_moves, choose, fragility
from l2box.kernel.admm.layers import (
    BOUND,
    ENERGY,
    PLANE_ROWS,
    RHO_BOX,
    RHO_SPHERE,
    TARGET,
    WEIGHT,
    X,
    clear,
    project,
    update,
)
from l2box.kernel.admm.records import Settings, Workspace
from l2box.kernel.jit import Array, compiled
from l2box.kernel.lanes import load, store
from l2box.kernel.packs import all_zero, at_least, dot, if_less, pair, real, sqrt, zero_like
from l2box.kernel.products import multiply, multiply_adjoint
from l2box.kernel.tridiagonal import DIAGONAL, inverse_trace, reflect, solve_shifted, tridiagonalise


@compiled
def measure(settings: Settings, h: Array, scales: Array) -> None:
    """The column energies, the box's half-widths, and the weights 1 / (g bound) that take H^H y to b."""
    antennas, users, total = settings.antennas, settings.users, zero_like(load(scales, 0, 0))
    for u in range(users):
        store(scales, ENERGY, u, total)
    for k in range(antennas):
        for u in range(users):
            store(scales, ENERGY, u, load(scales, ENERGY, u) + dot(load(h, k, u), load(h, k, u)))
    for u in range(users):
        total = total + load(scales, ENERGY, u)
    inverse_gain = if_less(0, total, users / total, 1)
    for u in range(users):
        bound = zero_like(total) + 1
        if settings.equilibrate:
            bound = sqrt(at_least(load(scales, ENERGY, u) * inverse_gain, settings.least_energy))
        store(scales, BOUND, u, bound)
        store(scales, WEIGHT, u, inverse_gain / bound)


@compiled
def factorise(settings: Settings, scales: Array, basis: Array, band: Array) -> None:
    """Reflectors and band from the Gram matrix in `basis`, for channels that `measure` has seen."""
    for j in range(settings.users):
        inverse_bound = 1 / load(scales, BOUND, j)
        for i in range(j, settings.users):
            store(basis, j, i, load(basis, j, i) * (load(scales, WEIGHT, i) * inverse_bound))
    tridiagonalise(basis, settings.users, band, settings.epsilon)


@compiled
def detect_group(settings: Settings, h: Array, basis: Array, work: Workspace) -> None:
    """From H^H y in the row TARGET to row 0 of `work.candidates`, given the scales and the band."""
    users, state, scales, right, candidates = settings.users, work.state, work.scales, work.right, work.candidates
    branches, layers, planes, _ = settings.table.shape
    for u in range(users):
        store(state, TARGET, u, load(state, TARGET, u) * (settings.scale * load(scales, WEIGHT, u)))

    # Below this, the rounding of T could outweigh a shift.
    floor = zero = zero_like(load(scales, 0, 0))
    for u in range(users):
        floor = at_least(floor, settings.ridge * real(load(work.band, DIAGONAL, u)))

    for branch in range(branches):
        clear(state, users, planes)
        running = zero + 1
        for depth in range(layers):
            layer = settings.table[branch, depth]
            project(layer, settings.planes, state, scales, right)
            _solve(settings, layer, floor, basis, work.band, right, work.turned)
            running = if_less(update(layer, users, state, right, running), settings.tolerance, 0, running)
            if all_zero(running):
                break
        for u in range(users):
            total = load(state, X, u)
            for q in range(1, planes):
                total = total + (1 << q) * load(state, X + PLANE_ROWS * q, u)
            store(candidates, branch, u, total / load(scales, BOUND, u))

    error = misfit = zero
    trace = inverse_trace(work.band, users, settings.ridge)
    if settings.guard:
        for u in range(users):
            store(right, 0, u, load(state, TARGET, u))
        _solve(settings, settings.table[0, 0, :0], zero + settings.ridge, basis, work.band, right, work.turned)
        for u in range(users):
            store(candidates, branches, u, load(right, 0, u) / load(scales, BOUND, u))
        error = fragility(settings, work, branches, trace)
    if branches + settings.guard > 1 or settings.assess:
        misfit = choose(settings, h, work, branches + settings.guard)
    store(work.summary, 0, 0, pair(error, misfit))
    if settings.assess:
        assess_moves(settings, h, work)
        for u in range(users):
            store(right, 0, u, load(right, 0, u) * load(scales, WEIGHT, u))
            store(work.sliced, 0, u, load(right, 0, u))
        _solve(settings, settings.table[0, 0, :0], zero + settings.ridge, basis, work.band, right, work.turned)
        inside = zero
        for u in range(users):
            inside = inside + dot(load(work.sliced, 0, u), load(right, 0, u))
        assess_channel(settings, work, inside, trace)
    for u in range(users):
        store(candidates, 0, u, load(candidates, 0, u) * (1 / settings.scale))


@compiled
def _solve(
    settings: Settings, layer: Array, floor: Any, basis: Array, band: Array, right: Array, turned: Array
) -> None:
    """The t_q of a layer, in place of their right-hand sides. A layer with no planes stands for least squares."""
    users, count = settings.users, max(len(layer), 1)
    if settings.dense:
        multiply_adjoint(basis, users, users, right, turned, count)
    else:
        reflect(basis, users, right, count, bool_(True))
    for q in range(count):
        shift = (layer[q, RHO_BOX] + layer[q, RHO_SPHERE]) / (1 << 2 * q) if len(layer) else 0.0
        solve_shifted(band, users, at_least(floor, shift), turned if settings.dense else right, q)
    if settings.dense:
        multiply(basis, users, users, turned, right, count)
    else:
        reflect(basis, users, right, count, bool_(False))
