"""ADMIN: ADMM on the box relaxation (Shahabuddin, Hautala, Juntti and Studer, 2021)."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from l2box import checks
from l2box.qam import Qam
from l2box.rivals.base import Rival, clip, iteration_count, normal_equations, outermost
from l2box.rivals.ridge import ridge_solver

MAX_GAMMA = 2.0  # a longer dual step diverges


class Admin(Rival):
    """The penalty is `beta` times n0 / Es, and `gamma` is the dual step. The defaults suit tall channels."""

    name = "admin"
    needs_n0 = True
    tunable: ClassVar = {"beta": (1e-2, 1e6), "gamma": (0.05, MAX_GAMMA)}

    def __init__(
        self, qam: int | str | Qam = 16, *, iterations: int = 5, beta: float = 3.0, gamma: float = 2.0
    ) -> None:
        super().__init__(qam)
        self.iterations = iteration_count(iterations)
        self.beta = checks.positive("beta", beta, 1e9)
        self.gamma = checks.positive("gamma", gamma, MAX_GAMMA)

    def solve(self, y: Tensor, h: Tensor, n0: Any) -> Tensor:
        problem = normal_equations(y, h, self.beta * n0)
        solver, penalty = ridge_solver(problem), problem.ridge[..., None]
        z = dual = torch.zeros_like(problem.target)
        for _ in range(self.iterations):
            s = solver.solve(problem.target + penalty * (z - dual))
            z = clip(s + dual, outermost(self.qam))
            dual = dual + self.gamma * (s - z)
        return s.to(y.dtype)
