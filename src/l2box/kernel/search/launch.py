"""From tensors to the compiled search."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2box.kernel import effort
from l2box.kernel.jit import Array
from l2box.kernel.lanes import aligned, as_array, as_table, equation_tables, lane_count
from l2box.kernel.rows import padded
from l2box.kernel.search.records import VECTOR_ROWS, Settings, Tables, Workspace
from l2box.kernel.search.tasks import search
from l2box.kernel.threads import run_tasks
from l2box.problem import Problem
from l2box.qam import Qam


def launch(
    problem: Problem,
    qam: Qam,
    chosen: Tensor | None,
    start: tuple[Tensor, Tensor] | None,
    prior: tuple[Tensor, Tensor] | None,
    soft: bool,
    **options: Any,
) -> tuple[Tensor, Tensor | None, Tensor]:
    """The decisions (C, M, U), the LLRs if `soft`, and (C, M, 3) the change in misfit, `lost` and the peak energy.

    Vectors that are not `chosen` get zeros. `start` is estimates and their misfits, `prior` is the tables
    `gaussians` and `prior_cost`, and `options` are the search's own among `Settings`.
    """
    assert problem.n0 is not None
    (channels, vectors, antennas), users = problem.y.shape, problem.h.shape[-1]
    noise, size, total = as_array(problem.n0).reshape(-1), 2 * users, channels * vectors
    dtype, width = noise.dtype, padded(size, noise.dtype)
    best, summary = np.zeros((total, size), dtype), np.zeros((total, 3), dtype)
    llr, absent = np.zeros((total * soft, size * qam.planes), dtype), best[:0]
    h, y = equation_tables(problem)
    tables = Tables(
        np.arange(total) if chosen is None else np.flatnonzero(chosen.numpy()),
        y,
        h,
        noise,
        absent if start is None else as_table(as_array(start[0])),
        noise[:0] if start is None else as_array(start[1]).reshape(-1),
        absent if prior is None else as_array(prior[0]).reshape(total, -1),
        absent if prior is None else as_array(prior[1]).reshape(-1, size),
        best,
        summary,
        llr,
    )
    constants, ones = _constants(qam, users, dtype)
    settings = Settings(
        antennas, size, qam.side, vectors, constants=constants, ones=ones, normal=problem.normal is not None, **options
    )
    room = padded(settings.k + 1, dtype)

    def workspace() -> Workspace:
        # An odd number of packs in a row keeps a column from crowding into a few cache sets.
        wide = width + lane_count(dtype)
        heights = (max(antennas, users), size + 2, size, size, 2 * settings.k + 2)
        shapes = [(VECTOR_ROWS, width), *((height, wide) for height in heights), (3, room * qam.side)]
        return Workspace(np.zeros(size, np.intp), *aligned(dtype, *shapes, *[(qam.side, width)] * 3))

    each = effort.search(antennas, users, settings.k, lane_count(dtype))
    if len(tables.chosen):
        run_tasks(search, dtype.name, len(tables.chosen), each, workspace, settings, tables)
    decisions = torch.from_numpy(best.view(np.result_type(dtype, np.complex64)).reshape(channels, vectors, users))
    llrs = torch.from_numpy(llr.reshape(channels, vectors, users, -1)) if soft else None
    return decisions, llrs, torch.from_numpy(summary.reshape(channels, vectors, 3))


@lru_cache(maxsize=32)
def _constants(qam: Qam, users: int, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    orders, width = np.repeat(qam.for_users(users), 2), padded(2 * users, dtype)
    scale = (2 * (orders - 1) / 3) ** -0.5
    constants, ones = np.zeros((4, width), dtype), np.zeros((qam.planes, qam.side, width), dtype)
    constants[:3, : 2 * users] = scale, scale * np.tile([1, -1], users), orders**0.5 - 1
    constants[3] = np.arange(width)
    for own in map(Qam, set(orders.tolist())):
        margin = (qam.side - own.side) // 2
        labels = own.labels("cpu").T.numpy()[..., None]
        ones[: own.planes, margin : margin + own.side, np.flatnonzero(orders == own.order)] = labels
    return constants, ones.reshape(-1, width)
