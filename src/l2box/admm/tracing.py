"""The state after each layer, in the caller's shape."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.admm.system import as_complex
from l2box.detector import Array
from l2box.detector.tensors import as_tensor
from l2box.problem import Detection, Problem


class Trace(NamedTuple):
    """The state after one layer. With several branches, each array has a first axis of branches."""

    estimate: Array  # (..., users) on the unit-energy grid
    x: Array  # (..., planes, users), as are the rest; a binary point has entries +-1 +-1j
    z_box: Array
    z_sphere: Array
    dual_box: Array
    dual_sphere: Array


def trace(model: Any, y: Array, h: Array, n0: Array, covariance: Array) -> list[Trace]:
    rows = [1] + 5 * [model.qam.planes]  # of each field
    lead, users = as_tensor("y", y).shape[:-1], model.unpack_channel(h)[0].shape[-1:]
    checks.entries("the trace", (*lead, *users, model.layers, model.branches, sum(rows)))

    def run(problem: Problem, soft: bool) -> Detection:
        system = model.system(problem)
        states = model.unroll(system, keep_all=True)[0]
        packed = torch.stack([torch.cat([system.symbols(each.x)[None], *map(as_complex, each)]) for each in states])
        return Detection(layers=packed.permute(2, 4, 5, 0, 3, 1))  # (C, M, U, layers, branches, rows)

    found = model._answer(("layers",), y, h, n0, None, covariance, run).layers
    layers = torch.as_tensor(found).movedim((-3, -2), (0, 1)).mT
    traces = []
    for layer in layers[:, 0] if model.branches == 1 else layers:
        estimate, *parts = (part if isinstance(found, Tensor) else part.numpy() for part in layer.split(rows, -2))
        traces.append(Trace(estimate[..., 0, :], *parts))
    return traces
