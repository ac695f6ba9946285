"""ADMIN: ADMM on the box relaxation (Shahabuddin, Hautala, Juntti and Studer, 2021)."""

from typing import ClassVar

import torch

from l2box import checks
from l2box.baselines.base import Baseline, clip, iteration_count, outer_level, ridge_system
from l2box.baselines.ridge import ridge_solver
from l2box.problem import Detection, Problem
from l2box.qam import Orders

MAX_GAMMA = 2.0  # a longer dual step diverges


class Admin(Baseline):
    """ADMM on the box relaxation. The defaults suit many more antennas than users.

        s = (G + beta n0 I)^-1 (b + beta n0 (z - l))
        z = clip(s + l)
        l = l + gamma (s - z)

    Args:
        qam: One order for all users.
        iterations: How many times the three steps run.
        beta: The penalty, in units of n0.
        gamma: The dual step, at most 2.

    >>> Admin(qam=4).bits([1 - 1j, -1 + 1j], [[1, 0.2], [0.2, 1]], 0.1).tolist()
    [[0, 1], [1, 0]]
    """

    name = "admin"
    needs_n0 = True
    tunable: ClassVar = {"beta": (1e-2, 1e6), "gamma": (0.05, MAX_GAMMA)}

    def __init__(self, qam: Orders = 16, *, iterations: int = 5, beta: float = 3.0, gamma: float = 2.0) -> None:
        super().__init__(qam)
        self.iterations = iteration_count(iterations)
        self.beta = checks.positive("beta", beta, 1e9)
        self.gamma = checks.positive("gamma", gamma, MAX_GAMMA)

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        y, h, n0 = problem[:3]
        equations = ridge_system(y, h, self.beta * n0)
        solver, penalty = ridge_solver(equations), equations.ridge[..., None]
        z = dual = torch.zeros_like(equations.target)
        for _ in range(self.iterations):
            s = solver.solve(equations.target + penalty * (z - dual))
            z = clip(s + dual, outer_level(self.qam))
            dual = dual + self.gamma * (s - z)
        return Detection(s.to(y.dtype))
