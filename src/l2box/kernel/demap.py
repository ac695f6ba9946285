"""`Qam.demap` and the moments of a level, on packs. A prior is a row of LLRs, where a cell holds a bit of both axes."""

from functools import cache
from typing import Any

import numpy as np

from l2box.kernel.functions import exp, log
from l2box.kernel.jit import Array, compiled, inlined
from l2box.kernel.lanes import load, store
from l2box.kernel.packs import at_least, clip, if_less, imag, pair, real, zero_like
from l2box.qam import ORDERS, Qam

LIMIT = 1e6  # qam.MAX_LLR
LEVELS = 16  # the columns of the real scratch matrix, which needs two rows


@cache
def label_table() -> Array:
    """[planes, bit] the indices of the ascending levels where that bit is 0, then of those where it is 1."""
    table = np.zeros((len(ORDERS) + 1, len(ORDERS), LEVELS), np.intp)
    for qam in map(Qam, ORDERS):
        table[qam.planes, : qam.planes, : qam.side] = qam.labels("cpu").T.argsort(stable=True).numpy()
    return table


@cache
def user_planes(qam: Qam, users: int) -> Array:
    return np.array([order.bit_length() // 2 for order in qam.for_users(users)], np.intp)


@inlined
def grid_scale(planes: int) -> float:
    return np.sqrt(2 * ((1 << 2 * planes) - 1) / 3)


@compiled
def demap(seen: Any, precision: Any, planes: int, labels: Array, prior: Any, out: Any, scratch: Array) -> None:
    """Write the LLRs of a complex `seen` on the odd-integer grid, whose noise has the variance 1 / `precision`.

    `prior` and `out` are each a one-row lane matrix and the user's first column. A prior of no rows is none.
    """
    matrix, first = out
    for axis in range(2):
        for bit in range(planes):
            if bit == 0 or len(prior[0]):
                _log_weights(imag(seen) if axis else real(seen), precision, planes, labels, prior, axis, bit, scratch)
            llr = clip(_llr(labels[planes, bit], 1 << planes, scratch), LIMIT)
            store(matrix, 0, first + bit, pair(real(load(matrix, 0, first + bit)), llr) if axis else pair(llr, llr))


@compiled
def moments(seen: Any, precision: Any, planes: int, labels: Array, prior: Any, scratch: Array) -> tuple[Any, Any]:
    """The posterior's complex mean and its variance, for the arguments of `demap`."""
    side, mean, variance = 1 << planes, seen, zero_like(precision)
    for axis in range(2):
        _log_weights(imag(seen) if axis else real(seen), precision, planes, labels, prior, axis, planes, scratch)
        peak = load(scratch, 0, 0)
        for index in range(1, side):
            peak = at_least(peak, load(scratch, 0, index))
        total = centre = spread = zero_like(peak)
        for index in range(side):
            weight = exp(load(scratch, 0, index) - peak)
            store(scratch, 1, index, weight)
            total, centre = total + weight, centre + (2 * index + 1 - side) * weight
        inverse = 1 / total
        centre = centre * inverse
        for index in range(side):
            distance = (2 * index + 1 - side) - centre
            spread = spread + load(scratch, 1, index) * distance * distance
        mean, variance = pair(real(mean), centre) if axis else pair(centre, centre), variance + spread * inverse
    return mean, variance


@compiled
def _log_weights(
    seen: Any, precision: Any, planes: int, labels: Array, prior: Any, axis: int, without: int, scratch: Array
) -> None:
    """Row 0 of `scratch` gets each level's log-weight, with the prior of every bit but `without`."""
    side = 1 << planes
    for index in range(side):
        distance = seen - (2 * index + 1 - side)
        store(scratch, 0, index, at_least(0 - distance * distance * precision, -1e30))
    for bit in range(planes if len(prior[0]) else 0):
        if bit != without:
            both = load(prior[0], 0, prior[1] + bit)
            llr = imag(both) if axis else real(both)
            for place in range(side):
                index, against = labels[planes, bit, place], llr if 2 * place < side else 0 - llr
                store(scratch, 0, index, load(scratch, 0, index) - if_less(against, 0, 0, against))


@inlined
def _llr(indices: Array, side: int, scratch: Array) -> Any:
    peak_zero, sum_zero = _peak_and_sum(indices[: side // 2], scratch)
    peak_one, sum_one = _peak_and_sum(indices[side // 2 : side], scratch)
    return peak_one - peak_zero + log(sum_one / sum_zero)


@inlined
def _peak_and_sum(indices: Array, scratch: Array) -> Any:
    """The largest log-weight among these levels, and the sum of their weights in units of it."""
    peak = load(scratch, 0, indices[0])
    for place in range(1, len(indices)):
        peak = at_least(peak, load(scratch, 0, indices[place]))
    total = zero_like(peak)
    for place in range(len(indices)):
        total = total + exp(load(scratch, 0, indices[place]) - peak)
    return peak, total
