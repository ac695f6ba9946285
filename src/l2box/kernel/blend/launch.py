"""The compiled read-out, and the way to it from tensors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from l2box.kernel.jit import Array, EntryPoint, inlined
from l2box.kernel.lanes import as_array, count_from, from_lanes, lane_count, lane_matrices, load, store, to_lanes
from l2box.kernel.packs import at_least, clip, imag, magnitude, pair, real, zero_like
from l2box.kernel.threads import run_tasks

SIGNS_ROW = 3  # of `Workspace.inputs`, after the three sources


class Network(NamedTuple):
    hidden: Array
    hidden_bias: Array
    output: Array
    output_bias: Array
    used_bits: int
    limit: float
    knee: float


class Workspace(NamedTuple):
    indices: Array
    shared: Array  # each hidden unit's input from the whole vector
    inputs: Array


@inlined
def _bit_inputs(network: Network, inputs: Array, bit: int) -> tuple[Any, Any]:
    """The three sources of a bit, and the network's six inputs from them."""
    p, q, r = load(inputs, 0, bit >> 1), load(inputs, 1, bit >> 1), load(inputs, 2, bit >> 1)
    p, q, r = (imag(p), imag(q), imag(r)) if bit & 1 else (real(p), real(q), real(r))
    p, q, r = clip(p, network.limit), clip(q, network.limit), clip(r, network.limit)
    a, b, c = p / (network.knee + magnitude(p)), q / (network.knee + magnitude(q)), r / (network.knee + magnitude(r))
    return (p, q, r), (magnitude(a), magnitude(b), magnitude(c), a * b, b * c, c * a)


@inlined
def _weighted(total: Any, weights: Array, x: Any) -> Any:
    total = total + weights[0] * x[0] + weights[1] * x[1] + weights[2] * x[2]
    return total + weights[3] * x[3] + weights[4] * x[4] + weights[5] * x[5]


@EntryPoint
def blend(start: int, stop: int, work: Workspace, network: Network, tables: tuple[Array, ...], out: Array) -> None:
    """A task is one vector for each lane. `tables` are the three sources and the signs."""
    inputs, bits, units = work.inputs, out.shape[1], len(network.hidden)
    rows, zero = (work.indices, np.intp(1), np.intp(0)), zero_like(load(work.shared, 0, 0))
    for task in range(start, stop):
        count_from(task * len(work.indices), len(out), work.indices)
        for row in range(len(tables)):
            to_lanes(tables[row], rows, inputs, row)
        s = (zero, zero, zero, zero, zero, zero)
        for bit in range(bits):
            x = _bit_inputs(network, inputs, bit)[1]
            s = (s[0] + x[0], s[1] + x[1], s[2] + x[2], s[3] + x[3], s[4] + x[4], s[5] + x[5])
        for unit in range(units):
            weights = network.hidden[unit]
            total = _weighted(zero, weights[6:], s) * (1 / network.used_bits) + network.hidden_bias[unit]
            for sign in range(tables[SIGNS_ROW].shape[1]):
                both = load(inputs, SIGNS_ROW, sign >> 1)
                total = total + weights[12 + sign] * (imag(both) if sign & 1 else real(both))
            store(work.shared, 0, unit, total)
        last = zero
        for bit in range(bits):
            (p, q, r), x = _bit_inputs(network, inputs, bit)
            u, v, w = zero + network.output_bias[0], zero + network.output_bias[1], zero + network.output_bias[2]
            for unit in range(units):
                active = at_least(_weighted(load(work.shared, 0, unit), network.hidden[unit], x), 0)
                u, v = u + network.output[0, unit] * active, v + network.output[1, unit] * active
                w = w + network.output[2, unit] * active
            llr = u * u * p + v * v * q + w * w * r
            if bit & 1:
                store(inputs, 0, bit >> 1, pair(last, llr))
            last = llr
        from_lanes(out, rows, inputs, np.intp(0))


def launch(
    llrs: Sequence[Tensor], signs: Tensor, weights: Sequence[Tensor], used_bits: int, limit: float, knee: float
) -> Tensor:
    total, out = signs.shape[0] * signs.shape[1], torch.empty(llrs[0].shape, dtype=signs.dtype)
    tables = tuple(as_array(part).reshape(total, -1) for part in (*llrs, signs))
    hidden, hidden_bias, output, output_bias = map(as_array, weights)
    network = Network(hidden, hidden_bias, output, output_bias, used_bits, limit, knee)
    dtype, bits = hidden.dtype, tables[0].shape[1]
    lanes, columns = lane_count(dtype), max(bits, signs.shape[-1]) // 2

    def workspace() -> Workspace:
        matrices = lane_matrices(dtype, {"shared": (1, len(hidden))}, inputs=(len(tables), columns))
        return Workspace(np.empty(lanes, np.intp), **matrices)

    each = 12 * bits * len(hidden)
    run_tasks(blend, dtype.name, -(-total // lanes), each, workspace, network, tables, out.numpy().reshape(total, -1))
    return out
