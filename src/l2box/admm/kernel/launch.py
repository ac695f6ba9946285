"""From tensors to the compiled loops: choose what the lanes hold, and give each thread its sheets."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2box.admm.factor import Factors, factorise
from l2box.admm.kernel import effort, tasks
from l2box.admm.kernel.group import Settings, Workspace
from l2box.admm.kernel.jit import Array
from l2box.admm.kernel.layers import PLANE_ROWS, SCALE_ROWS, X
from l2box.admm.kernel.sheets import lane_count, new_sheet
from l2box.admm.kernel.threads import run_tasks
from l2box.admm.kernel.tridiagonal import BAND_ROWS, DIAGONAL
from l2box.admm.solver import GUARD_RIDGE
from l2box.qam import Qam


def launch(
    y: Tensor, h: Tensor, table: Tensor, equilibrate: bool, guard: bool, tolerance: float, factors: Factors | None
) -> Tensor:
    (channels, vectors, antennas), users = y.shape, h.shape[-1]
    scalars = _array(table.permute(3, 0, 2, 1))
    branches, layers, planes, _ = scalars.shape
    lanes, epsilon = lane_count(scalars.dtype), float(np.finfo(scalars.dtype).eps)
    shared = effort.shares(channels, vectors, effort.nominal_lanes(y.dtype))
    if factors is None and shared and effort.lapack_is_faster(channels, antennas, users, lanes):
        factors = factorise(h, equilibrate)
    scale, ridge, dense = Qam(4**planes).scale, GUARD_RIDGE * epsilon, shared or factors is not None
    settings = Settings(antennas, users, scalars, scale, tolerance, epsilon, ridge, equilibrate, guard, dense)

    matrices, out = _array(h), y.new_empty(channels, vectors, users)
    band = np.zeros((channels if dense else 0, 2, users), matrices.dtype)
    if factors is None:
        basis = np.empty((len(band), users, users), matrices.dtype)
    else:
        band[:, DIAGONAL], basis = _array(factors.eigenvalues), _array(factors.eigenvectors)

    groups = -(-channels // lanes)
    factoring = effort.factorisation(antennas, users) if factors is None else 0
    solving = effort.detection(antennas, users, layers * branches, planes)
    received, tables = _table(_array(y)), [_table(part) for part in (matrices, basis, band)]
    roomy, result = partial(_workspace, settings, True), _table(out.numpy())
    precision = scalars.dtype.name
    if not shared:
        each = factoring + vectors * solving
        run_tasks(tasks.across_channels[precision], groups, each, roomy, settings, received, *tables, result)
        return out
    if factors is None:
        run_tasks(tasks.dense_factors[precision], groups, 2 * factoring, roomy, settings, *tables)
    count, lean = channels * -(-vectors // lanes), partial(_workspace, settings, False)
    run_tasks(tasks.across_vectors[precision], count, solving, lean, settings, received, matrices, basis, band, result)
    return out


def is_compiled(dtype: torch.dtype, shared: bool) -> bool:
    precision = "float32" if dtype == torch.complex64 else "float64"
    return (tasks.across_vectors if shared else tasks.across_channels).is_compiled(precision)


def _array(tensor: Tensor) -> Array:
    return tensor.detach().resolve_conj().resolve_neg().contiguous().numpy()


def _table(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1]).view(array.real.dtype)


def _workspace(settings: Settings, with_channels: bool) -> Workspace:
    antennas, users = settings.antennas, settings.users
    branches, _, planes, _ = settings.table.shape
    sheet: Any = partial(new_sheet, dtype=settings.table.dtype)
    candidates, paired = branches + settings.guard, planes + planes % 2
    return Workspace(
        h=sheet(antennas * with_channels, users, clear=False),
        basis=sheet(users * with_channels, users, clear=False),
        band=sheet(BAND_ROWS, users),
        scales=sheet(SCALE_ROWS, max(users, planes), is_complex=False),
        state=sheet(X + PLANE_ROWS * planes, users),
        y=sheet(1, antennas),
        right=sheet(paired, users),
        turned=sheet(paired, users),
        candidates=sheet(candidates, users),
        sliced=sheet(candidates, users),
        fitted=sheet(candidates, antennas),
    )
