"""The compiled loop of the linear estimate."""

from typing import Any, NamedTuple

from numpy import intp

from l2box.kernel.cholesky import GAIN, OWN, RIDGE, apply_inverse, invert
from l2box.kernel.demap import demap, grid_scale, moments
from l2box.kernel.jit import Array, EntryPoint, compiled
from l2box.kernel.lanes import from_lanes, load, matrices_to_lanes, store, to_lanes
from l2box.kernel.packs import all_zero, at_least, if_less, minus_inner, minus_product, pair, real, zero_like
from l2box.kernel.products import gram, multiply_adjoint

TARGET, MEAN, RESIDUAL, SEEN = range(4)  # rows of `vectors`
VARIANCE, PRECISION = range(2)  # rows of `gaussians`


class Settings(NamedTuple):
    antennas: int
    users: int
    vectors: int  # on each channel
    run: int  # vectors of one channel that a lane takes in turn
    rounds: int
    least_noise: float  # over the strongest column's energy
    constants: tuple[float, float, float, float]  # STEP, LEAST_VARIANCE, LEAST_SHARE and MOST_VARIANCE
    width: int  # the planes of the highest order
    planes: Array  # (users,)
    labels: Array
    normal: bool  # whether the tables hold `Problem.normal` in place of h and y


class Tables(NamedTuple):
    """A row for each vector. `prior` and `llr` have no rows if they are not wanted."""

    y: Array
    h: Array
    n0: Array
    prior: Array
    estimate: Array
    llr: Array
    energies: Array  # of the strongest column, and of all together


class Workspace(NamedTuple):
    indices: Array  # (3, lanes) each lane's channel, first vector and current vector
    diagonals: Array
    gaussians: Array
    scratch: Array
    h: Array
    gram: Array
    factor: Array
    inverse: Array
    y: Array
    vectors: Array
    single: Array
    prior: Array
    llr: Array


@EntryPoint
def equalise(start: int, stop: int, work: Workspace, settings: Settings, tables: Tables) -> None:
    """A task is one run of vectors for each lane."""
    users, each, zero = settings.users, settings.vectors, intp(0)
    channel, first, vector = work.indices[0], work.indices[1], work.indices[2]
    runs, lanes = (each + settings.run - 1) // settings.run, len(channel)
    for task in range(start, stop):
        for lane in range(lanes):
            run = min(task * lanes + lane, len(tables.y) // each * runs - 1)
            channel[lane], first[lane] = run // runs, run % runs * settings.run
        if settings.normal:
            matrices_to_lanes(tables.h, channel, users, work.gram)
        else:
            matrices_to_lanes(tables.h, channel, settings.antennas, work.h)
            gram(work.h, settings.antennas, users, work.gram)
        peak = total = zero_like(load(work.diagonals, 0, 0))
        for u in range(users):
            peak, total = at_least(peak, real(load(work.gram, u, u))), total + real(load(work.gram, u, u))
        for step in range(settings.run):
            for lane in range(lanes):
                vector[lane] = channel[lane] * each + min(first[lane] + step, each - 1)
            rows = (vector, intp(1), zero)
            if settings.normal:
                to_lanes(tables.y, rows, work.vectors, intp(TARGET))
            else:
                to_lanes(tables.y, rows, work.y, zero)
                multiply_adjoint(work.h, users, settings.antennas, work.y, work.vectors, intp(1))
            to_lanes(tables.n0, rows, work.single, zero)
            if len(tables.prior):
                to_lanes(tables.prior, rows, work.prior, zero)
            noise = at_least(real(load(work.single, 0, 0)), settings.least_noise * at_least(peak, 1e-3))
            _refine(settings, work, noise, step == 0)
            from_lanes(tables.estimate, rows, work.vectors, intp(SEEN))
            store(work.single, 0, 0, pair(peak, total))
            from_lanes(tables.energies, rows, work.single, zero)
            if len(tables.llr):
                _demap_users(settings, work)
                from_lanes(tables.llr, rows, work.llr, zero)


@compiled
def _refine(settings: Settings, work: Workspace, noise: Any, new_channel: bool) -> None:
    """From the row TARGET to the rows SEEN and PRECISION."""
    users, x, gaussians, diagonals = settings.users, work.vectors, work.gaussians, work.diagonals
    for u in range(users):
        store(x, MEAN, u, zero_like(load(x, 0, 0)))
        store(x, SEEN, u, zero_like(load(x, 0, 0)))
        store(gaussians, VARIANCE, u, zero_like(noise) + 1)
        store(gaussians, PRECISION, u, zero_like(noise))
    for turn in range(settings.rounds + 1):
        centred = turn == 0 and not len(work.prior)
        if not centred:
            _refit(settings, work, turn == 0)
        changed = new_channel or not centred
        for u in range(users):
            ridge = noise / load(gaussians, VARIANCE, u)
            changed = changed or not all_zero(ridge - load(diagonals, RIDGE, u))
            store(diagonals, RIDGE, u, ridge)
            store(x, RESIDUAL, u, load(x, TARGET, u))
        if changed:
            invert(work.gram, users, diagonals, work.factor, work.inverse)
        for j in range(0 if centred else users):
            mean = load(x, MEAN, j)
            total = load(x, RESIDUAL, j) - real(load(work.gram, j, j)) * mean
            for i in range(j + 1, users):
                total = minus_inner(total, load(work.gram, j, i), load(x, MEAN, i))
                store(x, RESIDUAL, i, minus_product(load(x, RESIDUAL, i), load(work.gram, j, i), mean))
            store(x, RESIDUAL, j, total)
        apply_inverse(work.inverse, users, x, intp(RESIDUAL), intp(SEEN))
        for u in range(users):
            gain = load(diagonals, GAIN, u)
            store(x, SEEN, u, load(x, MEAN, u) + load(x, SEEN, u) * if_less(gain, 1e-28, 0, 1 / gain))
            store(gaussians, PRECISION, u, gain / (noise * load(diagonals, OWN, u)))


@compiled
def _refit(settings: Settings, work: Workspace, from_prior: bool) -> None:
    """Move each user's Gaussian towards the one that gives the posterior's moments."""
    x, gaussians, width = work.vectors, work.gaussians, settings.width
    step, least_variance, least_share, most_variance = settings.constants
    for u in range(settings.users):
        planes, seen, precision = settings.planes[u], load(x, SEEN, u), load(gaussians, PRECISION, u)
        scale, prior = grid_scale(planes), (work.prior, width * u)
        centre, variance = moments(
            scale * seen, precision * (1 / scale**2), planes, settings.labels, prior, work.scratch
        )
        centre, variance = centre * (1 / scale), at_least(variance * (1 / scale**2), least_variance)
        if not from_prior:
            fitted = 1 / at_least(at_least(1 / variance - precision, least_share * precision), 1 / most_variance)
            mean, old = load(x, MEAN, u), load(gaussians, VARIANCE, u)
            centre = mean + step * (centre + (centre - seen) * (precision * fitted) - mean)
            variance = old + step * (fitted - old)
        store(x, MEAN, u, centre)
        store(gaussians, VARIANCE, u, variance)


@compiled
def _demap_users(settings: Settings, work: Workspace) -> None:
    width = settings.width
    for u in range(settings.users):
        planes, scale = settings.planes[u], grid_scale(settings.planes[u])
        seen, precision = scale * load(work.vectors, SEEN, u), load(work.gaussians, PRECISION, u) * (1 / scale**2)
        demap(seen, precision, planes, settings.labels, (work.prior, width * u), (work.llr, width * u), work.scratch)
