"""TASER: a triangular approximation of semidefinite relaxation (Castaneda, Goldstein and Studer, 2016)."""

from typing import ClassVar

import torch

from l2box import checks
from l2box.baselines.base import Baseline, iteration_count, mean_energy, precise_enough
from l2box.baselines.ridge import divide
from l2box.problem import Detection, Problem
from l2box.qam import Orders

MAX_USERS = 512  # an iteration is a product of two matrices of side 2U + 1, for each vector


class Taser(Baseline):
    """Projected gradient steps on a triangular factor L of the semidefinite relaxation. The estimate is already sliced.

    With A = [H, -y] in the real model, and T = A^T A scaled to a unit diagonal:

        L = tril(L - 2 step L T / ||T||_2), with each column then scaled back to its first length

    The signs of the last row of L are the decisions.

    Args:
        qam: Must be 4.
        iterations: The gradient steps.
        step: Their length. The published 0.99 oscillates on some tall channels.

    >>> Taser(qam=4, step=0.5).bits([1 - 1j, -1 + 1j], [[1, 0.2], [0.2, 1]]).tolist()
    [[0, 1], [1, 0]]
    """

    name = "taser"
    tunable: ClassVar = {"step": (0.05, 2.0)}

    def __init__(self, qam: Orders = 16, *, iterations: int = 100, step: float = 0.99) -> None:
        super().__init__(qam)
        if self.qam.order != 4:
            raise ValueError(f"taser detects QPSK only, so qam must be 4, got {self.qam.order}")
        self.iterations = iteration_count(iterations)
        self.step = checks.positive("step", step, 2)

    @torch.no_grad()
    def run(self, problem: Problem, *, soft: bool) -> Detection:
        y, h = problem.y, problem.h
        received, channel = precise_enough(y, h, mean_energy(h))
        columns = torch.cat([channel, 1j * channel], -1)[:, None].expand(-1, y.shape[1], -1, -1)
        a = torch.cat([columns, -self.qam.scale * received[..., None]], -1)
        t = (a.mH @ a).real
        norms = t.diagonal(dim1=-2, dim2=-1).sqrt()[..., None, :]
        t = divide(divide(t, norms), norms.mT)
        values = torch.linalg.eigvalsh(t)
        t = t * (2 * self.step / values[..., -1:, None].clamp_min(1))

        factor = torch.diag_embed(norms[..., 0, :])
        for _ in range(self.iterations):
            factor = (factor - factor @ t).tril_()
            factor *= divide(norms, factor.square().sum(-2, keepdim=True).sqrt())
        return Detection(self.qam.slice(torch.complex(*factor[..., -1, :-1].sign().chunk(2, -1)).to(y.dtype)))

    def check_size(self, antennas: int, users: int) -> None:
        if users > MAX_USERS:
            raise ValueError(f"taser takes at most {MAX_USERS} users, got {users}")

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return 3 * antennas * users, (2 * users + 1) * (2 * antennas + 8 * users)
