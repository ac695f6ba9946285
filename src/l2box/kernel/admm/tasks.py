"""The compiled loops that threads run, each over a range of tasks.

Constants are passed as NumPy scalars, since Numba would compile the callee again for each literal.
"""

from numpy import bool_, intp

from l2box.kernel.admm.group import detect_group, factorise, measure
from l2box.kernel.admm.readout import read_out
from l2box.kernel.admm.records import Settings, Vectors, Workspace
from l2box.kernel.jit import Array, EntryPoint, compiled
from l2box.kernel.lanes import count_from, from_lanes, load, matrices_to_lanes, store, to_lanes
from l2box.kernel.packs import as_complex, imag, pair, real, zero_like
from l2box.kernel.products import complete_gram, gram, multiply_adjoint
from l2box.kernel.tridiagonal import BELOW, DIAGONAL, reflect


@compiled
def _take_channels(settings: Settings, h: Array, task: int, work: Workspace) -> None:
    """Give each lane a channel."""
    channels = work.indices[0]
    count_from(task * len(channels), len(h) // settings.antennas, channels)
    matrices_to_lanes(h, channels, settings.antennas, work.h)
    measure(settings, work.h, work.scales)


@compiled
def _factorise_channels(settings: Settings, grams: Array, work: Workspace) -> None:
    gram(work.h, settings.antennas, settings.users, work.basis)
    if len(grams):
        complete_gram(work.basis, settings.users)
        for row in range(settings.users):
            from_lanes(grams, (work.indices[0], settings.users, row), work.basis, row)
    factorise(settings, work.scales, work.basis, work.band)


@compiled
def _detect_vectors(settings: Settings, data: Vectors, h: Array, basis: Array, work: Workspace) -> None:
    rows, zero = (work.indices[1], intp(1), intp(0)), intp(0)
    to_lanes(data.y, rows, work.y, zero)
    if len(data.n0):
        to_lanes(data.n0, rows, work.noise, zero)
    multiply_adjoint(h, settings.users, settings.antennas, work.y, work.state, intp(1))
    if len(data.targets):
        from_lanes(data.targets, rows, work.state, zero)
    detect_group(settings, h, basis, work)
    from_lanes(data.estimate, rows, work.candidates, zero)
    if len(data.summary):
        from_lanes(data.summary, rows, work.summary, zero)
    if len(data.llr):
        read_out(settings, h, work)
        from_lanes(data.llr, rows, work.llr, zero)


@EntryPoint
def across_channels(
    start: int, stop: int, work: Workspace, settings: Settings, data: Vectors, h: Array, basis: Array, band: Array
) -> None:
    """A task is one channel for each lane, with all their vectors. `basis` and `band` are read only if dense."""
    vectors = len(data.y) // (len(h) // settings.antennas)
    for task in range(start, stop):
        _take_channels(settings, h, task, work)
        channels = work.indices[0]
        if settings.dense:
            matrices_to_lanes(basis, channels, settings.users, work.basis)
            matrices_to_lanes(band, channels, intp(2), work.band)
        else:
            _factorise_channels(settings, data.grams, work)
        for vector in range(vectors):
            for lane in range(len(channels)):
                work.indices[1, lane] = channels[lane] * vectors + vector
            _detect_vectors(settings, data, work.h, work.basis, work)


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
            measure(settings, h[channel], work.scales)
            for u in range(settings.users):
                store(work.band, DIAGONAL, u, load(band[channel], DIAGONAL, u))
                store(work.band, BELOW, u, load(band[channel], BELOW, u))
        count_from(channel * vectors + first, (channel + 1) * vectors, work.indices[1])
        _detect_vectors(settings, data, h[channel], basis[channel], work)


@EntryPoint
def shared_factors(
    start: int, stop: int, work: Workspace, settings: Settings, grams: Array, h: Array, basis: Array, band: Array
) -> None:
    """A task is one channel for each lane. Fills the tables of the band and of P, for `across_vectors`."""
    users, zero = settings.users, zero_like(load(work.right, 0, 0))
    for task in range(start, stop):
        _take_channels(settings, h, task, work)
        channels = work.indices[0]
        _factorise_channels(settings, grams, work)
        for row in range(2):
            from_lanes(band, (channels, intp(2), row), work.band, row)
        for row in range(0 if settings.dense else users):
            from_lanes(basis, (channels, users, row), work.basis, row)
        for top in range(0, users if settings.dense else 0, 2):
            height = min(2, users - top)
            for row in range(2):
                for u in range(users):
                    store(work.right, row, u, as_complex(real(zero) + (1 if u == top + row else 0)))
            reflect(work.basis, users, work.right, height, bool_(True))
            for row in range(height):  # P^H e_i is the conjugate of row i of P
                for u in range(users):
                    entry = load(work.right, row, u)
                    store(work.right, row, u, pair(real(entry), 0 - imag(entry)))
                from_lanes(basis, (channels, users, top + row), work.right, row)
