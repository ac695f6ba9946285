"""The read-out of `admm.readout`, on packs."""

from numpy import intp

from l2box.kernel.admm.choice import nearest_point
from l2box.kernel.admm.layers import ENERGY
from l2box.kernel.admm.records import Settings, Workspace
from l2box.kernel.demap import demap
from l2box.kernel.jit import Array, compiled
from l2box.kernel.lanes import load, store
from l2box.kernel.packs import at_least, dot, real, zero_like
from l2box.kernel.products import multiply, multiply_adjoint


@compiled
def read_out(settings: Settings, h: Array, work: Workspace) -> None:
    """From the estimate in row 0 of `work.candidates` to `work.llr`, where a cell holds one bit of both axes."""
    antennas, users, scale, width = settings.antennas, settings.users, settings.scale, settings.table.shape[2]
    pull, matching, leaking, noise_share, interference_share = settings.readout
    inputs, back = work.sliced, work.right
    for u in range(users):
        x = load(work.candidates, 0, u)
        store(inputs, 0, u, x)
        store(inputs, 1, u, x - nearest_point(settings, u, scale * x))
    multiply(h, antennas, users, inputs, work.fitted, intp(2))
    for k in range(antennas):
        store(work.fitted, 0, k, load(work.y, 0, k) - load(work.fitted, 0, k))
    multiply_adjoint(h, users, antennas, work.fitted, back, intp(2))

    interference = zero_like(load(work.scales, 0, 0))
    for u in range(users):
        energy, offset = load(work.scales, ENERGY, u), load(inputs, 1, u)
        inverse = 1 / at_least(energy, 1e-20)
        leak = load(back, 1, u) * inverse - offset
        store(inputs, 0, u, load(inputs, 0, u) + pull * offset + matching * inverse * load(back, 0, u) + leaking * leak)
        interference = interference + energy * dot(leak, leak)
    variance = noise_share * real(load(work.noise, 0, 0)) + (interference_share / users) * interference
    for u in range(users):
        own = scale / (1 << width - settings.planes[u])  # to the user's own odd integers
        seen, precision = own * load(inputs, 0, u), load(work.scales, ENERGY, u) / (own * own * variance)
        demap(
            seen, precision, settings.planes[u], settings.labels, (work.llr[:0], 0), (work.llr, width * u), work.scratch
        )
