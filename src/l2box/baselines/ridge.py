"""Solve (G + r I) x = v many times, with one factorisation for each channel."""

import torch
from torch import Tensor

from l2box.baselines.base import RidgeSystem


class CholeskySolver:
    """By Cholesky, where all the vectors of a channel have one ridge."""

    def __init__(self, equations: RidgeSystem) -> None:
        self.gram, self.ridge = equations.gram, equations.ridge[:, :1, None]
        shifted = self.gram.clone()
        shifted.diagonal(dim1=-2, dim2=-1).add_(self.ridge[:, 0])
        self.matrix = positive_inverse(shifted)

    def solve(self, v: Tensor) -> Tensor:
        return v @ self.matrix.mT

    def diagonals(self) -> tuple[Tensor, Tensor]:
        """(C, 1, U) the diagonals of (G + r I)^-1 and of (G + r I)^-1 G."""
        own = self.matrix.diagonal(dim1=-2, dim2=-1).real[:, None]
        direct = (torch.view_as_real(self.matrix) * torch.view_as_real(self.gram)).sum((-2, -1))[:, None]
        return own, accurate_gain(1 - self.ridge * own, direct)


class EigenSolver:
    """By eigenvectors, which serve any ridge. `ridge` is (C, M, 1), and may be replaced between solves."""

    def __init__(self, equations: RidgeSystem) -> None:
        values, vectors = torch.linalg.eigh(equations.gram)
        self.values = values.masked_fill(values < equations.least_ridge, 0)[:, None]
        self.vectors = vectors * equations.active.mT  # rounding would give a silent user a share of the others
        self.ridge = equations.ridge[..., None]

    def to_eigenbasis(self, v: Tensor) -> Tensor:
        return (v.conj() @ self.vectors).conj()

    def from_eigenbasis(self, v: Tensor) -> Tensor:
        return v @ self.vectors.mT

    def solve(self, v: Tensor) -> Tensor:
        return self.from_eigenbasis(self.to_eigenbasis(v) / (self.values + self.ridge))

    def shares(self) -> Tensor:
        """(C, U, U) how much of each eigenvector (a row) belongs to each user (a column)."""
        return torch.view_as_real(self.vectors).square().sum(-1).mT

    def diagonals(self) -> tuple[Tensor, Tensor]:
        """(C, M, U) the diagonals of (G + r I)^-1 and of (G + r I)^-1 G."""
        shares, inverse = self.shares(), (self.values + self.ridge).reciprocal()
        own = inverse @ shares
        return own.where(own > 0, self.ridge.reciprocal()), (self.values * inverse) @ shares


def ridge_solver(equations: RidgeSystem) -> CholeskySolver | EigenSolver:
    """The cheaper solver that serves every vector's ridge."""
    shared = (equations.ridge == equations.ridge[:, :1]).all()
    return CholeskySolver(equations) if shared else EigenSolver(equations)


def positive_inverse(matrix: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky(matrix))


def accurate_gain(by_difference: Tensor, direct: Tensor) -> Tensor:
    """Choose between two forms of one gain in [0, 1]: the first cancels near 0, the second when G is singular."""
    return by_difference.where(by_difference > 0.1, direct).clamp_min(0)


def divide(x: Tensor, gain: Tensor) -> Tensor:
    """x / gain, and 0 where the gain is 0."""
    return x / gain.masked_fill(gain < torch.finfo(gain.dtype).tiny ** 0.75, torch.inf)
