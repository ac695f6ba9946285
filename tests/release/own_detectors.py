"""Detectors as users wrote them against release 0.1.0."""

from typing import ClassVar

import torch

import l2box


def ridge(y, h, n0, weight=1.0):
    gram = h.mH @ h + weight * n0[..., None, None] * torch.eye(h.shape[-1])
    return torch.linalg.solve(gram, h.mH @ y[..., None])[..., 0]


class LeastSquares(l2box.Detector):
    def solve(self, y, h, n0):
        return torch.linalg.solve(h.mH @ h, h.mH @ y.mT).mT


class Soft(l2box.Detector):
    needs_n0 = True
    tunable: ClassVar = {"weight": (0.01, 100)}

    def __init__(self, qam=16, weight=8.0):
        super().__init__(qam)
        self.weight = weight

    @property
    def options(self):
        return super().options | {"weight": self.weight}

    def solve(self, y, h, n0):
        return ridge(y, h[:, None], n0, self.weight)

    def solve_llr(self, y, h, n0):
        x = self.solve(y, h, n0)
        return -torch.stack([x.real, x.imag, 0.632 - x.real.abs(), 0.632 - x.imag.abs()], -1)


class OwnEstimate(l2box.Detector):
    def estimate(self, y, h, n0=None):
        return (torch.linalg.pinv(h) @ y[..., None])[..., 0]


class OwnLlr(LeastSquares):
    def llr(self, y, h, n0=None):
        return 3.0 * (2 * self.bits(y, h, n0) - 1)


class OwnForward(LeastSquares):
    def forward(self, y, h, n0=None):
        return super().forward(0.8 * y, h, n0)


class OwnHelpers(l2box.Detector):
    """Its helpers have names that the base class did not use."""

    title = "Matched filter"

    def run(self, y, h):
        return y @ h.conj() / h.abs().square().sum(-2, keepdim=True)

    def solve(self, y, h, n0):
        return self.run(y, h)


class CautiousMmse(type(l2box.load("mmse"))):
    def solve(self, y, h, n0):
        return super().solve(y, h, 6 * n0)


class ShrunkAdmm(type(l2box.load("l2box"))):
    def solve(self, y, h, n0):
        return 0.8 * super().solve(y, h, n0)

    def solve_llr(self, y, h, n0):
        return 0.5 * super().solve_llr(y, h, n0)


class ClippedEp(type(l2box.load("ep"))):
    def llr(self, y, h, n0=None):
        return super().llr(y, h, n0).clamp(-4, 4)


built = Soft(weight=2.0)
