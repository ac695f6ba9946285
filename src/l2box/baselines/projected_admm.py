"""ADMM with a projection on the constellation itself, after Souto and Dinis (2016).

Derived from the paper's objective, and not checked against its authors' code.
"""

from typing import ClassVar

import torch

from l2box import checks
from l2box.baselines.base import PENALTY_RANGE, Baseline, iteration_count, mean_energy, ridge_system
from l2box.baselines.ridge import ridge_solver
from l2box.problem import Detection, Problem
from l2box.qam import Orders

DEFAULT_RHO = {4: 0.516, 16: 0.242, 64: 0.0042, 256: 0.000328}  # docs/measure/defaults.py says how


class ProjectedAdmm(Baseline):
    """ADMM on the constellation. Returns the z with the least ||y - H z||, so the estimate is already sliced.

        s = (G + rho g I)^-1 (b + rho g (z - l))
        z = slice(s + l)
        l = l + s - z

    Args:
        qam: One order for all users.
        iterations: How many times the three steps run.
        rho: The penalty, in units of g. The default depends on `qam`.

    >>> ProjectedAdmm(qam=4).bits([1 - 1j, -1 + 1j], [[1, 0.2], [0.2, 1]]).tolist()
    [[0, 1], [1, 0]]
    """

    name = "admm"
    tunable: ClassVar = {"rho": PENALTY_RANGE}

    def __init__(self, qam: Orders = 16, *, iterations: int = 20, rho: float | None = None) -> None:
        super().__init__(qam)
        self.iterations = iteration_count(iterations)
        self.rho = checks.positive("rho", DEFAULT_RHO[self.qam.order] if rho is None else rho)

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        y, h = problem.y, problem.h
        equations = ridge_system(y, h, self.rho * mean_energy(h))
        solver, penalty = ridge_solver(equations), equations.ridge[..., None]
        best = z = dual = torch.zeros_like(equations.target)
        least = torch.full_like(penalty, torch.inf)
        for _ in range(self.iterations):
            s = solver.solve(equations.target + penalty * (z - dual))
            z = self.qam.slice(s + dual)
            dual = dual + s - z
            misfit = torch.linalg.vecdot(z, z @ equations.gram.mT - 2 * equations.target).real[..., None]
            best, least = z.where(misfit < least, best), least.minimum(misfit)
        return Detection(best.to(y.dtype))
