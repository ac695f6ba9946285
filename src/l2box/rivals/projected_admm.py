"""ADMM with a projection on the constellation itself, after Souto and Dinis (2016).

Derived from the paper's objective, and not checked against its authors' code.
"""

from typing import Any, ClassVar

import torch
from torch import Tensor

from l2box import checks
from l2box.qam import Qam
from l2box.rivals.base import PENALTY_RANGE, Rival, iteration_count, mean_energy, normal_equations
from l2box.rivals.ridge import ridge_solver

DEFAULT_RHO = {4: 0.516, 16: 0.242, 64: 0.0042, 256: 0.000328}  # from docs/paper/defaults.py


class ProjectedAdmm(Rival):
    """Returns the iterate with the least ||y - Hs||, already sliced. `rho` is in units of g."""

    name = "admm"
    tunable: ClassVar = {"rho": PENALTY_RANGE}

    def __init__(self, qam: int | str | Qam = 16, *, iterations: int = 20, rho: float | None = None) -> None:
        super().__init__(qam)
        self.iterations = iteration_count(iterations)
        self.rho = checks.positive("rho", DEFAULT_RHO[self.qam.order] if rho is None else rho)

    def solve(self, y: Tensor, h: Tensor, n0: Any) -> Tensor:
        problem = normal_equations(y, h, self.rho * mean_energy(h))
        solver, penalty = ridge_solver(problem), problem.ridge[..., None]
        best = z = dual = torch.zeros_like(problem.target)
        least = torch.full_like(penalty, torch.inf)
        for _ in range(self.iterations):
            s = solver.solve(problem.target + penalty * (z - dual))
            z = self.qam.slice(s + dual)
            dual = dual + s - z
            misfit = torch.linalg.vecdot(z, z @ problem.gram.mT - 2 * problem.target).real[..., None]
            best, least = z.where(misfit < least, best), least.minimum(misfit)
        return best.to(y.dtype)
