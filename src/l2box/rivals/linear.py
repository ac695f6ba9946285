"""The linear detectors: zero forcing and unbiased MMSE."""

import torch
from torch import Tensor

from l2box.problem import Detection, Problem
from l2box.rivals.base import Rival, normal_equations
from l2box.rivals.ridge import divide, ridge_solver


class Mmse(Rival):
    """W = (G + n0 I)^-1 H^H, and (W y)_u / (W H)_uu. The LLRs take the other users as Gaussian noise."""

    name = "mmse"
    needs_n0 = True
    has_llr = takes_prior = takes_mixed_orders = True

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        y, h, n0, prior = problem[:4]
        if prior is None:
            estimate, precision = self._equalise(y, h, n0)
        else:
            levels = self.qam.levels(y) / self.qam.scales(y)[:, None, None]
            weights = self.qam.log_prior(prior, y).softmax(-1)
            centre = (weights * levels).sum(-1)
            deviation = (weights * (levels - centre[..., None]).square()).sum((-2, -1)).clamp_min(1e-8).sqrt()
            mean = torch.view_as_complex(centre)
            own = (h[:, None] * deviation[:, :, None]).flatten(0, 1)
            assert n0 is not None
            shift, precision = self._equalise((y - mean @ h.mT).flatten(0, 1)[:, None], own, n0.reshape(-1, 1))
            estimate = mean + shift.view_as(mean) * deviation
            precision = precision.view_as(mean) / deviation.square()
        llr = self.qam.demap(estimate, precision, prior).to(y.dtype.to_real()) if soft else None
        return Detection(estimate.to(y.dtype), llr)

    def _ridge(self, y: Tensor, n0: Tensor | None) -> Tensor:
        assert n0 is not None
        return n0

    def _equalise(self, y: Tensor, h: Tensor, n0: Tensor | None) -> tuple[Tensor, Tensor]:
        """(C, M, U) the estimates, and the precision of the noise on each."""
        problem = normal_equations(y, h, self._ridge(y, n0))
        solver = ridge_solver(problem)
        inverse, gain = solver.diagonals()
        noise = problem.ridge if n0 is None else problem.ridge.maximum(n0)
        return divide(solver.solve(problem.target), gain), gain / (noise[..., None] * inverse)

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return 2 * antennas * users + 8 * users * users, 2 * antennas + 12 * users


class ZeroForcing(Mmse):
    """G^-1 H^H y, as the limit of MMSE without noise: that stays finite where G is singular."""

    name = "zf"
    needs_n0 = takes_prior = False

    def _ridge(self, y: Tensor, n0: Tensor | None) -> Tensor:
        return y.real.new_zeros(1, 1)

    def check_size(self, antennas: int, users: int) -> None:
        if users > antennas:
            raise ValueError(f"zf needs at least as many antennas as users, got {antennas}x{users}: use mmse")
