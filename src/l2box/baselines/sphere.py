"""The sphere decoder: exact maximum likelihood, for small systems."""

import torch
from torch import Tensor

from l2box import checks
from l2box.baselines.base import Baseline, ridge_system
from l2box.baselines.ridge import CholeskySolver
from l2box.baselines.sphere_search import FIRST_PATHS, SphereSearch
from l2box.detector.tensors import real_form, widest
from l2box.problem import Detection, Problem
from l2box.qam import Orders

MAX_USERS = 64


class Sphere(Baseline):
    """Finds the s with the least ||y - H s||, depth first, on the CPU in double precision.

    Args:
        qam: One order for all users.
        max_nodes: A vector whose search needs more nodes is refused.

    >>> Sphere(qam=4).bits([1 - 1j, -1 + 1j], [[1, 0.2], [0.2, 1]]).tolist()
    [[0, 1], [1, 0]]
    """

    name = "sphere"

    def __init__(self, qam: Orders = 16, *, max_nodes: int = 10**8) -> None:
        super().__init__(qam)
        self.max_nodes = checks.integer("max_nodes", max_nodes, 1, 10**12)

    @torch.no_grad()
    def run(self, problem: Problem, *, soft: bool) -> Detection:
        y, h = problem.y, problem.h
        received, channel = widest(y.cpu()), widest(h.cpu())
        order = _search_order(channel)
        channel = channel.take_along_dim(order, -1)

        real = real_form(channel)
        missing = max(0, real.shape[-1] - real.shape[-2])  # with more users than antennas, R needs rows of zeros
        q, r = torch.linalg.qr(torch.nn.functional.pad(real, (0, 0, 0, missing)))
        targets = torch.view_as_real(received).flatten(-2) @ q[:, : real.shape[1]]
        found = SphereSearch(r, targets, self.qam.levels(r) / self.qam.scale, self.max_nodes).nearest_points()
        symbols = torch.view_as_complex(found.view(*targets.shape[:2], -1, 2))
        return Detection(symbols.take_along_dim(order.argsort(), -1).to(y))

    def check_size(self, antennas: int, users: int) -> None:
        if users > MAX_USERS:
            raise ValueError(
                f"sphere takes at most {MAX_USERS} users, got {antennas}x{users}: "
                "its search grows exponentially with the users; use kbest or ep"
            )

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return 20 * (antennas + users) * users, 2 * antennas + FIRST_PATHS * (6 * users + 3 * self.qam.side)


def _search_order(h: Tensor) -> Tensor:
    """(C, 1, U) the users from the leaves to the root, each the best separated of those still left (V-BLAST).

    The order changes no result, but this one visits far fewer nodes. Silent users go to the root, where they take
    none of R's rows from the others.
    """
    inverse = CholeskySolver(ridge_system(h.new_zeros(len(h), 1, h.shape[1]), h, torch.zeros(1, 1))).matrix
    taken = torch.zeros(len(h), h.shape[-1], dtype=torch.bool)
    order: list[Tensor] = []
    for _ in range(h.shape[-1]):
        variances = inverse.diagonal(dim1=-2, dim2=-1).real.nan_to_num(0, 0, 0)
        noise, user = variances.masked_fill(taken, torch.inf).min(-1, True)
        column = inverse.take_along_dim(user[..., None], -1)
        inverse = inverse - column @ column.mH / noise[..., None]
        taken.scatter_(-1, user, True)
        order.insert(0, user)
    ranked = torch.stack(order, -1)
    silent = (h == 0).all(-2, keepdim=True).take_along_dim(ranked, -1)
    return ranked.take_along_dim(silent.argsort(dim=-1, stable=True), -1)
