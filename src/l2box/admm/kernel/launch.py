"""From tensors to the compiled loops: choose what the lanes hold, and give each thread its sheets."""

from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2box.admm.factor import Factors, factorise
from l2box.admm.kernel import effort, tasks
from l2box.admm.kernel.jit import Array
from l2box.admm.kernel.layers import PLANE_ROWS, SCALE_ROWS, X
from l2box.admm.kernel.records import Settings, Vectors, Workspace
from l2box.admm.kernel.sheets import lane_count, new_sheet
from l2box.admm.kernel.threads import run_tasks
from l2box.admm.kernel.tridiagonal import BAND_ROWS, DIAGONAL
from l2box.admm.solver import GUARD_RIDGE
from l2box.qam import Qam


def launch(
    y: Tensor,
    h: Tensor,
    table: Tensor,
    equilibrate: bool,
    guard: bool,
    tolerance: float,
    factors: Factors | None,
    soft: tuple[Tensor, Tensor] | None,
) -> Tensor:
    (channels, vectors, antennas), users = y.shape, h.shape[-1]
    scalars = _array(table.permute(3, 0, 2, 1))
    lanes, epsilon, planes = lane_count(scalars.dtype), float(np.finfo(scalars.dtype).eps), table.shape[2]
    shared = effort.shares(channels, vectors, effort.nominal_lanes(y.dtype))
    if factors is None and shared and effort.lapack_is_faster(channels, antennas, users, lanes):
        factors = factorise(h, equilibrate)
    settings = Settings(
        antennas=antennas,
        users=users,
        table=scalars,
        scale=Qam(4**planes).scale,
        tolerance=tolerance,
        epsilon=epsilon,
        ridge=GUARD_RIDGE * epsilon,
        equilibrate=equilibrate,
        guard=guard,
        dense=shared or factors is not None,
        soft=soft is not None,
        readout=(0.0,) * 5 if soft is None else tuple(soft[1].tolist()),
        labels=_levels_by_bit(planes),
    )
    if soft is None:
        n0, out = np.empty(0, scalars.dtype), y.new_empty(channels, vectors, users)
    else:
        n0, out = _array(soft[0]), table.new_empty(channels, vectors, users, 2 * planes)
    data = Vectors(_table(_array(y)), n0.reshape(-1, 1), _table(out.numpy().reshape(channels * vectors, -1)))
    _run(settings, data, _array(h), factors, shared)
    return out


def _run(settings: Settings, data: Vectors, h: Array, factors: Factors | None, shared: bool) -> None:
    channels, antennas, users = h.shape
    branches, layers, planes, _ = settings.table.shape
    vectors, lanes, precision = len(data.y) // channels, lane_count(data.y.dtype), data.y.dtype.name
    band = np.zeros((channels if settings.dense else 0, 2, users), h.dtype)
    if factors is None:
        basis = np.empty((len(band), users, users), h.dtype)
    else:
        band[:, DIAGONAL], basis = _array(factors.eigenvalues), _array(factors.eigenvectors)
        if basis.shape != (channels, users, users):  # compiled code would read past the end
            raise ValueError("the prepared factors do not belong to this channel: prepare it again")

    groups, tables = -(-channels // lanes), [_table(part) for part in (h, basis, band)]
    factoring = effort.factorisation(antennas, users) if factors is None else 0
    solving = effort.detection(antennas, users, layers * branches, planes)
    roomy, lean = partial(_workspace, settings, True), partial(_workspace, settings, False)
    if not shared:
        each = factoring + vectors * solving
        run_tasks(tasks.across_channels[precision], groups, each, roomy, settings, data, *tables)
        return
    if factors is None:
        run_tasks(tasks.dense_factors[precision], groups, 2 * factoring, roomy, settings, *tables)
    count = channels * -(-vectors // lanes)
    run_tasks(tasks.across_vectors[precision], count, solving, lean, settings, data, h, basis, band)


@cache
def _levels_by_bit(planes: int) -> Array:
    qam = Qam(4**planes)
    levels = qam.levels(torch.empty(0, dtype=torch.float64, device="cpu"))
    labels = qam.bits(levels / qam.scale + 0j)[:, ::2]
    return _array(levels[labels.T.argsort(stable=True)])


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
        sliced=sheet(max(candidates, 2), users),
        fitted=sheet(max(candidates, 2), antennas),
        noise=sheet(1, 1),
        llr=sheet(1, planes * users),
    )
