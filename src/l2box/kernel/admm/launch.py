"""From tensors to the compiled layers: choose what the lanes hold, and give each thread its matrices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2box.kernel import effort
from l2box.kernel.admm import tasks
from l2box.kernel.admm.layers import PLANE_ROWS, SCALE_ROWS, X
from l2box.kernel.admm.records import Settings, Vectors, Workspace
from l2box.kernel.demap import LEVELS, label_table, user_planes
from l2box.kernel.jit import Array
from l2box.kernel.lanes import as_array, as_table, lane_count, lane_matrices
from l2box.kernel.threads import run_tasks
from l2box.kernel.tridiagonal import BAND_ROWS, DIAGONAL
from l2box.problem import Problem
from l2box.qam import Qam

SUMMARY_WIDTH = 10


def launch(
    problem: Problem,
    qam: Qam,
    table: Tensor,
    readout: Tensor | None,
    factorise: Callable[[], tuple[Tensor, Tensor]] | None,
    **options: Any,
) -> tuple[Tensor, Tensor | None, list[Tensor], tuple[Tensor, Tensor] | None]:
    """The estimates (C, M, U), the LLRs if given the `readout`'s coefficients, the summary's (C, M) fields,
    and for a search to come, `Problem.normal`.

    `options` are the detector's own among `Settings`. `factorise` is torch's eigensolver, for channels too few to
    fill the lanes. Without it the basis stays as reflectors, so that no result's rounding depends on the batch.
    """
    y, factors = problem.y, problem.factors
    (channels, vectors, antennas), users = y.shape, problem.h.shape[-1]
    scalars = np.ascontiguousarray(table.numpy(force=True).transpose(3, 0, 2, 1))
    dtype, total = scalars.dtype, channels * vectors
    shared = effort.shares(channels, vectors, effort.nominal_lanes(y.dtype))
    if factorise and not factors and shared and effort.lapack_is_faster(channels, antennas, users, lane_count(dtype)):
        factors = factorise()
    settings = Settings(
        antennas=antennas,
        users=users,
        table=scalars,
        scale=qam.scale,
        dense=bool(factors) or (shared and factorise is not None),
        readout=(0.0,) * 5 if readout is None else tuple(readout.tolist()),
        planes=user_planes(qam, users),
        labels=label_table(),
        **options,
    )
    received = as_array(y)
    estimate = np.empty((channels, vectors, users), received.dtype)
    llr = np.empty((0 if readout is None else channels, vectors, users, qam.bits_per_symbol), dtype)
    summary = np.zeros((total * (settings.guard or settings.assess), SUMMARY_WIDTH), dtype)
    n0 = np.empty((0, 1), dtype) if problem.n0 is None or readout is None else as_array(problem.n0).reshape(-1, 1)
    kept = channels if settings.assess and not factors and not qam.mixed else 0
    grams, targets = (np.empty((kept, rows, users), received.dtype) for rows in (users, vectors))
    llr_table = llr.reshape(-1, users * qam.bits_per_symbol)
    data = Vectors(as_table(received), n0, as_table(estimate), summary, llr_table, as_table(grams), as_table(targets))
    _run(settings, data, as_array(problem.h), factors, shared)
    problem.confirm_power(summary[:, -1])
    fields = summary.T[: -1 if settings.assess else 1]
    return (
        torch.from_numpy(estimate),
        None if readout is None else torch.from_numpy(llr),
        [torch.from_numpy(field.reshape(-1, vectors)) for field in fields],
        (torch.from_numpy(grams), torch.from_numpy(targets)) if kept else None,
    )


def is_compiled(precision: str, shared: bool) -> bool:
    return (tasks.across_vectors if shared else tasks.across_channels).is_compiled(precision)


def _run(settings: Settings, data: Vectors, h: Array, factors: tuple[Tensor, ...], shared: bool) -> None:
    channels, antennas, users = h.shape
    branches, layers, planes, _ = settings.table.shape
    vectors, lanes, precision = len(data.y) // channels, lane_count(data.y.dtype), data.y.dtype.name
    band = np.zeros((channels if shared or factors else 0, 2, users), h.dtype)
    if factors:
        band[:, DIAGONAL], basis = map(as_array, factors)
        if basis.shape != (channels, users, users):  # compiled code would read past the end
            raise ValueError("the prepared factors do not belong to this channel: prepare it again")
    else:
        basis = np.empty((len(band), users, users), h.dtype)

    groups, tables = -(-channels // lanes), [as_table(part) for part in (h, basis, band)]
    factoring = 0 if factors else effort.factorisation(antennas, users)
    solving = effort.detection(antennas, users, layers * branches, planes)
    with_channels, without_channels = partial(_workspace, settings, True), partial(_workspace, settings, False)
    if not shared:
        each = factoring + vectors * solving
        run_tasks(tasks.across_channels, precision, groups, each, with_channels, settings, data, *tables)
        return
    if not factors:
        run_tasks(tasks.shared_factors, precision, groups, 2 * factoring, with_channels, settings, data.grams, *tables)
    count = channels * -(-vectors // lanes)
    run_tasks(tasks.across_vectors, precision, count, solving, without_channels, settings, data, h, basis, band)


def _workspace(settings: Settings, with_channels: bool) -> Workspace:
    antennas, users, dtype = settings.antennas, settings.users, settings.table.dtype
    branches, _, planes, _ = settings.table.shape
    candidates, paired = branches + settings.guard, planes + planes % 2
    matrices = lane_matrices(
        dtype,
        {"scales": (SCALE_ROWS, max(users, planes)), "scratch": (2, LEVELS)},
        h=(antennas * with_channels, users),
        basis=(users * with_channels, users),
        band=(BAND_ROWS, users),
        state=(X + PLANE_ROWS * planes, users),
        y=(1, antennas),
        right=(paired, users),
        turned=(paired, users),
        candidates=(candidates, users),
        sliced=(max(candidates, 2), users),
        fitted=(max(candidates, 2), antennas),
        noise=(1, 1),
        summary=(1, SUMMARY_WIDTH // 2),
        llr=(1, planes * users),
    )
    return Workspace(np.empty((2, lane_count(dtype)), np.intp), **matrices)
