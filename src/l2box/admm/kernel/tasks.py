"""The compiled loops that threads run, each over a range of tasks.

A table is a complex array seen as real, with all but its last axis flattened: y is (C M, 2B), h is (C B, 2U).
Constants are passed as NumPy scalars, since Numba would compile the callee again for each literal.
"""

from numpy import bool_, intp

from l2box.admm.kernel.group import detect_group, factorise, measure
from l2box.admm.kernel.jit import Array, EntryPoint, compiled
from l2box.admm.kernel.packs import as_complex, imag, pair, real, zero_like
from l2box.admm.kernel.records import Settings, Vectors, Workspace
from l2box.admm.kernel.sheets import Rows, collect, deal, load, store
from l2box.admm.kernel.soft import read_out
from l2box.admm.kernel.tridiagonal import BELOW, DIAGONAL, reflect


@compiled
def _deal_matrices(table: Array, height: int, first: int, count: int, sheet: Array) -> None:
    for row in range(height):
        deal(table, (first * height + row, height, count), sheet, row)


@compiled
def _take_channels(settings: Settings, h: Array, task: int, work: Workspace) -> tuple[int, int]:
    """Give each lane a channel. Returns the first one's index, and their count."""
    lanes = work.h.shape[3]
    first, count = task * lanes, min(lanes, len(h) // settings.antennas - task * lanes)
    _deal_matrices(h, settings.antennas, first, count, work.h)
    measure(work.h, settings.antennas, settings.users, settings.equilibrate, work.scales)
    return first, count


@compiled
def _detect_rows(settings: Settings, data: Vectors, rows: Rows, h: Array, basis: Array, work: Workspace) -> None:
    deal(data.y, rows, work.y, intp(0))
    detect_group(settings, h, basis, work)
    if settings.soft:
        deal(data.n0, rows, work.noise, intp(0))
        read_out(settings, h, work)
    collect(data.out, rows, work.llr if settings.soft else work.candidates, intp(0))


@EntryPoint
def across_channels(
    start: int, stop: int, work: Workspace, settings: Settings, data: Vectors, h: Array, basis: Array, band: Array
) -> None:
    """A task is one channel for each lane, with all their vectors. `basis` and `band` are read only if dense."""
    vectors = len(data.y) // (len(h) // settings.antennas)
    for task in range(start, stop):
        first, count = _take_channels(settings, h, task, work)
        if settings.dense:
            _deal_matrices(basis, settings.users, first, count, work.basis)
            _deal_matrices(band, intp(2), first, count, work.band)
        else:
            factorise(settings, work.h, work.scales, work.basis, work.band)
        for vector in range(vectors):
            _detect_rows(settings, data, (first * vectors + vector, vectors, count), work.h, work.basis, work)


@EntryPoint
def across_vectors(
    start: int, stop: int, work: Workspace, settings: Settings, data: Vectors, h: Array, basis: Array, band: Array
) -> None:
    """A task is one vector for each lane, all on one channel. `h`, `basis` and `band` are complex, (C, ., U)."""
    lanes, vectors = work.y.shape[3], len(data.y) // len(h)
    groups = (vectors + lanes - 1) // lanes
    for task in range(start, stop):
        channel, first = task // groups, task % groups * lanes
        if task == start or first == 0:
            measure(h[channel], settings.antennas, settings.users, settings.equilibrate, work.scales)
            for u in range(settings.users):
                store(work.band, DIAGONAL, u, load(band[channel], DIAGONAL, u))
                store(work.band, BELOW, u, load(band[channel], BELOW, u))
        rows = (channel * vectors + first, intp(1), min(lanes, vectors - first))
        _detect_rows(settings, data, rows, h[channel], basis[channel], work)


@EntryPoint
def dense_factors(
    start: int, stop: int, work: Workspace, settings: Settings, h: Array, basis: Array, band: Array
) -> None:
    """A task is one channel for each lane. Fills the tables of P and of the band, for `across_vectors`."""
    users, zero = settings.users, zero_like(load(work.right, 0, 0))
    for task in range(start, stop):
        first, count = _take_channels(settings, h, task, work)
        factorise(settings, work.h, work.scales, work.basis, work.band)
        for row in range(2):
            collect(band, (2 * first + row, intp(2), count), work.band, row)
        for top in range(0, users, 2):
            height = min(2, users - top)
            for row in range(2):
                for u in range(users):
                    store(work.right, row, u, as_complex(real(zero) + (1 if u == top + row else 0)))
            reflect(work.basis, users, work.right, height, bool_(True))
            for row in range(height):  # P^H e_i is the conjugate of row i of P
                for u in range(users):
                    entry = load(work.right, row, u)
                    store(work.right, row, u, pair(real(entry), 0 - imag(entry)))
                collect(basis, (first * users + top + row, users, count), work.right, row)
