"""Choose among the answers of several branches, and that of least squares."""

import torch
from torch import Tensor

from l2box.constants import GUARD_RIDGE, LEAST_COLUMN_ENERGY
from l2box.detector.tensors import widest
from l2box.problem import Problem
from l2box.qam import Qam


def best_branch(qam: Qam, branches: Tensor, problem: Problem, guard: bool, equilibrate: bool) -> Tensor:
    """(C, M, U) from the estimates (C, branches, M, U)."""
    candidates = branches.movedim(1, 0)
    y, h = problem.y, widest(problem.h) if guard else problem.h
    if guard:
        candidates = torch.cat([candidates, _least_squares(y, h, equilibrate)[None]])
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


def _least_squares(y: Tensor, h: Tensor, equilibrate: bool) -> Tensor:
    """In double precision, since it has no penalty to hide the rounding of H^H H.

    An overloaded link has many solutions. A larger ridge picks the shortest, where rounding would pick any.
    """
    antennas, users = h.shape[1:]
    ridge = torch.finfo(y.dtype).eps ** 0.5 if users > antennas else GUARD_RIDGE * torch.finfo(torch.float64).eps
    adjoint = h.mH.resolve_conj()
    gram = adjoint @ h
    energy = gram.detach().diagonal(dim1=1, dim2=2).real
    mean = energy.mean(-1, keepdim=True).clamp_min(LEAST_COLUMN_ENERGY)
    scale = energy.maximum(LEAST_COLUMN_ENERGY * mean) if equilibrate else mean.expand_as(energy)
    return torch.linalg.solve_ex(gram + torch.diag_embed(ridge * scale), adjoint @ widest(y).mT)[0].mT.to(y.dtype)
