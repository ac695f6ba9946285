"""K-best: a breadth-first search of the tree that a QR decomposition gives."""

import torch

from l2box import checks
from l2box.baselines.base import Baseline, mean_energy, precise_enough
from l2box.detector.tensors import column_energy
from l2box.problem import Detection, Problem
from l2box.qam import Orders

MAX_K = 2**16


class KBest(Baseline):
    """Keeps the `k` nearest paths, from the last user to the first, unsorted. The estimate is already sliced.

    With H = QR, deciding user u adds |(Q^H y)_u - sum_(v >= u) R_uv s_v|^2 to a path's distance.

    Args:
        qam: One order for all users.
        k: The paths that survive each user.

    >>> KBest(qam=4, k=4).bits([1 - 1j, -1 + 1j], [[1, 0.2], [0.2, 1]]).tolist()
    [[0, 1], [1, 0]]
    """

    name = "kbest"

    def __init__(self, qam: Orders = 16, *, k: int = 10) -> None:
        super().__init__(qam)
        self.k = checks.integer("k", k, 1, MAX_K)

    @torch.no_grad()
    def run(self, problem: Problem, *, soft: bool) -> Detection:
        y, h = precise_enough(problem.y, problem.h, mean_energy(problem.h))
        levels = self.qam.levels(y) / self.qam.scale
        points = torch.view_as_complex(torch.cartesian_prod(levels, levels))
        q, r = torch.linalg.qr(h)
        # All the symbols of a silent user tie, and would crowd the other paths out: only its first is tried.
        barred = levels.new_zeros(*r.shape[:2], len(points))
        barred[..., 1:].masked_fill_(column_energy(h)[..., None] == 0, torch.inf)

        # For each path, the entries up to `user` are what is left of Q^H y, and the later ones its symbols.
        paths = (y @ q.conj())[:, :, None]  # (C, M, paths, U)
        distance = levels.new_zeros(paths.shape[:3])
        for user in reversed(range(h.shape[-1])):
            left, images = paths[..., user, None], r[:, None, None, user, user, None] * points
            extended = (left.real - images.real).square() + (left.imag - images.imag).square()
            extended = (extended + distance[..., None] + barred[:, None, None, user]).flatten(2)
            distance, kept = extended.topk(min(self.k, extended.shape[-1]), largest=False)
            symbols = points[kept % len(points)]
            paths = paths.gather(2, (kept // len(points))[..., None].expand(-1, -1, -1, paths.shape[-1]))
            paths[..., :user].addcmul_(symbols[..., None], r[:, None, None, :user, user], value=-1)
            paths[..., user] = symbols
        return Detection(paths[:, :, 0].to(problem.y.dtype))

    def check_size(self, antennas: int, users: int) -> None:
        if users > antennas:
            raise ValueError(f"kbest needs at least as many antennas as users, got {antennas}x{users}")

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return users * (2 * antennas + users + self.qam.order), antennas + self.k * (3 * users + 2 * self.qam.order)
