"""Run the layers in torch, and choose among the candidates."""

from collections.abc import Iterator

import torch
from torch import Tensor

from l2box.admm.factor import System, is_uniform, stretch
from l2box.admm.iteration import Layer, State, combine, start, step
from l2box.qam import Qam

GUARD_RIDGE = 16  # times the machine epsilon: just enough to outweigh the rounding of the eigenvalues


def iterate(system: System, table: Tensor, tolerance: float | None = None) -> Iterator[tuple[State, Tensor | int]]:
    """Yield the state after each layer of `table`, which is (layers, fields of Layer, planes, branches).

    Beside it comes the number of each vector's branches that ran. With a tolerance, each vector and branch
    keeps the first state whose `residual` is below it, and the layers end once all have stopped.
    """
    state = start(system, table.shape[-1])
    stopped = None
    for row in table[..., None, None]:
        after = step(system, state, Layer(*row))
        running = table.shape[-1] if stopped is None else (~stopped).sum((1, 2, 4))
        if tolerance is not None:
            if stopped is not None:
                after = State(*(old.where(stopped, new) for old, new in zip(state, after, strict=True)))
            stopped = residual(state.x, after.x) < tolerance
        state = after
        yield state, running
        if stopped is not None and stopped.all():
            return


def residual(before: Tensor, after: Tensor) -> Tensor:
    """The paper's sum_q ||xbar_q' - xbar_q||^2, where xbar_q stacks x_q twice."""
    return 2 * (after - before).square().sum((1, -1), keepdim=True)


def best_candidate(system: System, x: Tensor, guard: bool) -> Tensor:
    """(C, M, U) the unit-energy estimate whose sliced value leaves the least ||y - Hs||. The earliest wins a tie."""
    qam, candidates = system.qam, combine(system, x)
    if guard:
        candidates = torch.cat([candidates, _least_squares(system)], dim=2)
    if candidates.shape[2] > 1:
        sliced = _sliced(qam, candidates.detach())
        eigen = system.to_eigenbasis(sliced if system.bound is None else sliced * system.bound)
        misfit = (eigen * (system.spectrum * eigen - 2 * system.target)).detach().sum(-1, keepdim=True)
        # Equal decisions can differ in their rounded misfit, so ties are found by comparing the decisions.
        winner = sliced.take_along_dim(misfit.argmin(2, keepdim=True), dim=2)
        first = (sliced == winner).all(-1, keepdim=True).byte().argmax(2, keepdim=True)
        candidates = candidates.take_along_dim(first, dim=2)
    return as_symbols(qam, candidates[:, 0, 0])


@torch.no_grad()
def guard_noise(system: System) -> Tensor:
    """(C, M) what stands in for n0 in the choice of precision, where the caller gives none.

    It is roughly the least eigenvalue of H^H H, plus the noise that would leave least squares this far off the grid.
    """
    ridge, x = GUARD_RIDGE * torch.finfo(system.spectrum.dtype).eps, _least_squares(system)
    share = x.new_ones(1) if system.bound is None else system.bound.square()
    distance = (share * (x - _sliced(system.qam, x)).square()).sum(-1) / system.qam.energy
    trace = (system.spectrum + ridge).reciprocal().sum(-1) / 2
    return system.gain * ((share.amin(-1) + distance) / trace)[:, 0, 0]


def as_symbols(qam: Qam, x: Tensor) -> Tensor:
    """(..., U) unit-energy symbols from (..., 2U) sums of planes."""
    symbols = as_complex(x / qam.scale)
    return symbols / stretch(qam, x) if qam.mixed else symbols


def as_complex(x: Tensor) -> Tensor:
    return torch.view_as_complex(x.unflatten(-1, (-1, 2)).contiguous())


def _sliced(qam: Qam, x: Tensor) -> Tensor:
    if is_uniform(qam):
        return qam.nearest_level(x)
    users = x.shape[-1] // 2
    spacing, used = (qam.side / qam.sides(x)).expand(users).repeat_interleave(2), qam.axes(x).expand(users, 2).flatten()
    return (spacing * qam.nearest_level(x / spacing)).clamp(spacing - qam.side, qam.side - spacing) * used


def _least_squares(system: System) -> Tensor:
    """An overloaded link has many solutions. A larger ridge picks the shortest, where rounding would pick any."""
    eps = torch.finfo(system.spectrum.dtype).eps
    shifted = system.spectrum + (eps**0.5 if system.is_overloaded else GUARD_RIDGE * eps)
    x = system.target / shifted
    if system.change is not None:
        x = x - system.change_times(x) / shifted
    return combine(system, system.from_eigenbasis(x))
