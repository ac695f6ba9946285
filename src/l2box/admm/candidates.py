"""Choose among the answers of several branches, and that of least squares."""

import torch
from torch import Tensor

from l2box.admm.system import System
from l2box.constants import GUARD_RIDGE
from l2box.detector.tensors import widest
from l2box.qam import Qam


def best_branch(qam: Qam, branches: Tensor, system: System, guard: bool) -> Tensor:
    """(C, M, U) from the estimates (C, branches, M, U)."""
    candidates = branches.movedim(1, 0)
    y, h = system.problem.y, widest(system.problem.h) if guard else system.problem.h
    if guard:
        candidates = torch.cat([candidates, _least_squares(y, h, system.ridge_unit)[None]])
    return best_fit(qam, candidates, y, h[:, None])


def best_fit(qam: Qam, candidates: Tensor, y: Tensor, h: Tensor) -> Tensor:
    """Of (candidates, ..., U) estimates, the one whose decisions leave the least ||y - Hs||. The first wins a tie."""
    if len(candidates) == 1:
        return candidates[0]
    decisions = qam.slice(candidates.detach())
    # Unlike a broadcast product, einsum does not copy a shared channel for each of its vectors.
    residual = widest(y.detach()) - torch.einsum("...bu,k...u->k...b", widest(h.detach()), widest(decisions))
    best = torch.view_as_real(residual).square().sum((-2, -1)).nan_to_num(torch.inf).argmin(0)
    # Equal decisions can differ in their rounded misfit, so ties are found by comparing the decisions.
    is_best = (decisions == decisions.take_along_dim(best[None, ..., None], 0)).all(-1, keepdim=True)
    return candidates.take_along_dim(is_best.int().argmax(0, keepdim=True), 0)[0]


def _least_squares(y: Tensor, h: Tensor, ridge_unit: Tensor) -> Tensor:
    """In double precision, since it has no penalty to hide the rounding of H^H H.

    An overloaded link has many solutions. A larger ridge picks the shortest, where rounding would pick any.
    """
    antennas, users = h.shape[1:]
    ridge = torch.finfo(y.dtype).eps ** 0.5 if users > antennas else GUARD_RIDGE * torch.finfo(torch.float64).eps
    adjoint = h.mH.resolve_conj()
    return torch.linalg.solve_ex(adjoint @ h + torch.diag_embed(ridge * ridge_unit.detach()), adjoint @ widest(y).mT)[
        0
    ].mT.to(y.dtype)
