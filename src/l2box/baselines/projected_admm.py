"""ADMM with a projection on the constellation itself, after Souto and Dinis (2016).

Derived from the paper's objective, and not checked against its authors' code.
"""

from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor

from l2box import checks
from l2box.baselines.base import PENALTY_RANGE, RidgeSystem
from l2box.baselines.unrolled import Iterations, Unrolled
from l2box.problem import Detection, Problem
from l2box.qam import Orders

DEFAULT_RHO = {4: 0.516, 16: 0.242, 64: 0.0042, 256: 0.000328}  # docs/measure/defaults.py says how


class ProjectedAdmm(Unrolled):
    """ADMM on the constellation. Returns the z with the least ||y - H z||, so the estimate is already sliced.

        s = (G + rho g I)^-1 (b + rho g (z - l))
        z = slice(s + l)
        l = l + s - z

    Args:
        qam: One order for all users.
        iterations: How many times the three steps run.
        rho: The penalty, in units of g. The default depends on `qam`.
        learn: Give each iteration its own rho, as a parameter. The slicer passes gradients on as clip would.

    >>> ProjectedAdmm(qam=4).bits([1 - 1j, -1 + 1j], [[1, 0.2], [0.2, 1]]).tolist()
    [[0, 1], [1, 0]]
    """

    name = "admm"
    tunable: ClassVar = {"rho": PENALTY_RANGE}

    def __init__(
        self, qam: Orders = 16, *, iterations: int = 20, rho: float | None = None, learn: bool = False
    ) -> None:
        super().__init__(qam, iterations, learn)
        self.rho = checks.positive("rho", DEFAULT_RHO[self.qam.order] if rho is None else rho)
        self.unroll(rho=self.rho)

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        found = super().run(problem, soft=soft)  # its layers stay unsliced, so that a loss has a gradient
        return found._replace(estimate=self.qam.slice(found.estimate))

    def estimates(self, equations: RidgeSystem, iterations: Iterations) -> Iterator[Tensor]:
        best = z = dual = torch.zeros_like(equations.target)
        least = torch.full_like(equations.ridge[..., None], torch.inf)
        for solve, carry_over, _ in iterations:
            dual = carry_over * dual
            unsliced = solve(z - dual) + dual
            z = self.qam.slice(unsliced.detach())
            misfit = torch.linalg.vecdot(z, z @ equations.gram.mT - 2 * equations.target).real[..., None]
            best, least = unsliced.where(misfit < least, best), least.minimum(misfit)
            if unsliced.requires_grad:
                clipped = self.qam.clip(unsliced)
                z = z + (clipped - clipped.detach())
            dual = unsliced - z
            yield best
