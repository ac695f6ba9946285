"""The read-out of `admm.readout` and the demapper of `qam`, on packs."""

from typing import Any

from numpy import intp

from l2box.admm.kernel.jit import Array, compiled, inlined
from l2box.admm.kernel.layers import ENERGY
from l2box.admm.kernel.packs import at_least, clip, dot, imag, nearest_odd, pair, real, sqrt, zero_like
from l2box.admm.kernel.products import multiply, multiply_adjoint
from l2box.admm.kernel.records import Settings, Workspace
from l2box.admm.kernel.sheets import load, store
from l2box.qam import MAX_LLR

_TERMS = 14  # of either series: enough for double precision


@compiled
def read_out(settings: Settings, h: Array, work: Workspace) -> None:
    """From the estimate in row 0 of `work.candidates` to `work.llr`, where a cell holds one bit of both axes."""
    antennas, users, scale, labels = settings.antennas, settings.users, settings.scale, settings.labels
    pull, matching, leaking, noise_share, interference_share = settings.readout
    planes, side = labels.shape
    inputs, back = work.sliced, work.right
    for u in range(users):
        x = load(work.candidates, 0, u)
        store(inputs, 0, u, x)
        store(inputs, 1, u, x - clip(nearest_odd(scale * x), side - 1) * (1 / scale))
    multiply(h, antennas, users, inputs, work.fitted, intp(2))
    for k in range(antennas):
        store(work.fitted, 0, k, load(work.y, 0, k) - load(work.fitted, 0, k))
    multiply_adjoint(h, users, antennas, work.fitted, back, intp(2))

    interference = zero_like(load(work.scales, 0, 0))
    for u in range(users):
        energy, doubt = load(work.scales, ENERGY, u), load(inputs, 1, u)
        inverse = 1 / at_least(energy, 1e-20)
        leak = load(back, 1, u) * inverse - doubt
        store(inputs, 0, u, load(inputs, 0, u) + pull * doubt + matching * inverse * load(back, 0, u) + leaking * leak)
        interference = interference + energy * dot(leak, leak)
    variance = noise_share * real(load(work.noise, 0, 0)) + (interference_share / users) * interference
    for u in range(users):
        seen, precision = scale * load(inputs, 0, u), load(work.scales, ENERGY, u) / (scale * scale * variance)
        for bit in range(planes):
            both = pair(_llr(real(seen), precision, labels[bit]), _llr(imag(seen), precision, labels[bit]))
            store(work.llr, 0, planes * u + bit, clip(both, MAX_LLR))


@inlined
def _llr(seen: Any, precision: Any, levels: Array) -> Any:
    """`levels` lists those whose bit is 0, then those whose bit is 1."""
    half = len(levels) // 2
    peak_zero, sum_zero = _peak_and_sum(seen, precision, levels[:half])
    peak_one, sum_one = _peak_and_sum(seen, precision, levels[half:])
    return peak_one - peak_zero + _log(sum_one / sum_zero)


@inlined
def _peak_and_sum(seen: Any, precision: Any, levels: Array) -> Any:
    """The largest log-weight among `levels`, and the sum of their weights in units of it."""
    total = zero_like(seen)
    peak = total - 1e30
    for level in levels:
        peak = at_least(peak, (level - seen) * (seen - level) * precision)
    for level in levels:
        total = total + _exp(at_least((level - seen) * (seen - level) * precision, -1e30) - peak)
    return peak, total


# LLVM would call the scalar exp and log once for each lane. These need only a short range.


@inlined
def _exp(x: Any) -> Any:
    """For x <= 0, as the 64th power of a Taylor series."""
    small, total = at_least(x, -40) * (1 / 64), zero_like(x) + 1
    for k in range(_TERMS, 0, -1):
        total = 1 + total * (small * (1 / k))
    for _ in range(6):
        total = total * total
    return total


@inlined
def _log(x: Any) -> Any:
    """For x from 1/8 to 8, by the series of atanh at its fourth root."""
    root = sqrt(sqrt(x))
    ratio, total = (root - 1) / (root + 1), zero_like(x)
    for k in range(_TERMS - 1, -1, -1):
        total = 1 / (2 * k + 1) + total * (ratio * ratio)
    return 8 * ratio * total
