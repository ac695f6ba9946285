"""ADMIN: ADMM on the box relaxation (Shahabuddin, Hautala, Juntti and Studer, 2021)."""

from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor

from l2box import checks
from l2box.baselines.base import RidgeSystem, clip, outer_level
from l2box.baselines.unrolled import Iterations, Unrolled
from l2box.problem import Problem
from l2box.qam import Orders

MAX_GAMMA = 2.0  # a longer dual step diverges


class Admin(Unrolled):
    """ADMM on the box relaxation. The defaults suit many more antennas than users.

        s = (G + beta n0 I)^-1 (b + beta n0 (z - l))
        z = clip(s + l)
        l = l + gamma (s - z)

    Args:
        qam: One order for all users.
        iterations: How many times the three steps run.
        beta: The penalty, in units of n0.
        gamma: The dual step, at most 2.
        learn: Give each iteration its own beta and gamma, as parameters.

    >>> Admin(qam=4).bits([1 - 1j, -1 + 1j], [[1, 0.2], [0.2, 1]], 0.1).tolist()
    [[0, 1], [1, 0]]
    """

    name = "admin"
    needs_n0 = True
    tunable: ClassVar = {"beta": (1e-2, 1e6), "gamma": (0.05, MAX_GAMMA)}

    def __init__(
        self, qam: Orders = 16, *, iterations: int = 5, beta: float = 3.0, gamma: float = 2.0, learn: bool = False
    ) -> None:
        super().__init__(qam, iterations, learn)
        self.beta = checks.positive("beta", beta, 1e9)
        self.gamma = checks.positive("gamma", gamma, MAX_GAMMA)
        self.unroll(beta=self.beta, gamma=self.gamma)

    def penalty_unit(self, problem: Problem) -> Tensor:
        return problem.n0

    def estimates(self, equations: RidgeSystem, iterations: Iterations) -> Iterator[Tensor]:
        z = dual = torch.zeros_like(equations.target)
        for solve, carry_over, _, (gamma,) in iterations:
            dual = carry_over * dual
            s = solve(z - dual)
            z = clip(s + dual, outer_level(self.qam))
            dual = dual + gamma * (s - z)
            yield s
