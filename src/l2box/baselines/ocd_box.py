"""OCD-BOX: coordinate descent on the box relaxation (Wu, Dick, Cavallaro and Studer, 2016)."""

from typing import ClassVar

import torch

from l2box import checks
from l2box.baselines.base import Baseline, clip, iteration_count, outer_level
from l2box.baselines.ridge import divide
from l2box.detector.tensors import column_energy
from l2box.problem import Detection, Problem
from l2box.qam import Orders


class OcdBox(Baseline):
    """Coordinate descent on the box relaxation, with no factorisation. For each user in turn:

        z_u = clip(z_u + step h_u^H (y - H z) / ||h_u||^2)

    Args:
        qam: One order for all users.
        iterations: The sweeps over the users.
        step: 1 in the published method. Over-relaxing, towards 2, speeds it up on square channels.

    >>> OcdBox(qam=4).bits([1 - 1j, -1 + 1j], [[1, 0.2], [0.2, 1]]).tolist()
    [[0, 1], [1, 0]]
    """

    name = "ocd-box"
    tunable: ClassVar = {"step": (0.1, 1.99)}

    def __init__(self, qam: Orders = 16, *, iterations: int = 10, step: float = 1.0) -> None:
        super().__init__(qam)
        self.iterations = iteration_count(iterations)
        self.step = checks.positive("step", step, 2)

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        y, h = problem.y, problem.h
        by_user = h.permute(2, 0, 1).contiguous()[:, :, None]  # (U, C, 1, B)
        filters = divide(self.step * by_user.conj(), column_energy(h).T[..., None, None])
        pairs, limit = list(zip(by_user, filters, strict=True)), outer_level(self.qam)
        residual, z = y, [y.new_zeros(*y.shape[:2], 1)] * len(pairs)
        for _ in range(self.iterations):
            for user, (column, matched) in enumerate(pairs):
                new = clip(z[user] + (residual * matched).sum(-1, keepdim=True), limit)
                residual = residual.addcmul(column, z[user] - new)
                z[user] = new
        return Detection(torch.cat(z, -1))

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return 3 * antennas * users, 4 * antennas + 2 * users
