"""The linear detectors: zero forcing and unbiased MMSE."""

from typing import Any

from torch import Tensor

from l2box.rivals.base import Rival, normal_equations
from l2box.rivals.ridge import divide, ridge_solver


class Mmse(Rival):
    """W = (G + n0 I)^-1 H^H, and (W y)_u / (W H)_uu. The LLRs take the other users as Gaussian noise."""

    name = "mmse"
    needs_n0 = True

    def solve(self, y: Tensor, h: Tensor, n0: Any) -> Tensor:
        return self._equalise(y, h, n0)[0].to(y.dtype)

    def solve_llr(self, y: Tensor, h: Tensor, n0: Tensor) -> Tensor:
        return self.qam.demap(*self._equalise(y, h, n0)).to(n0.dtype)

    def _ridge(self, y: Tensor, n0: Any) -> Tensor:
        return n0

    def _equalise(self, y: Tensor, h: Tensor, n0: Any) -> tuple[Tensor, Tensor]:
        """(C, M, U) the estimates, and the precision of the noise on each."""
        problem = normal_equations(y, h, self._ridge(y, n0))
        solver = ridge_solver(problem)
        inverse, gain = solver.diagonals()
        noise = problem.ridge if n0 is None else problem.ridge.maximum(n0)
        return divide(solver.solve(problem.target), gain), gain / (noise[..., None] * inverse)

    def _cost(self, antennas: int, users: int) -> tuple[int, int]:
        return 2 * antennas * users + 8 * users * users, 2 * antennas + 12 * users


class ZeroForcing(Mmse):
    """G^-1 H^H y, as the limit of MMSE without noise: that stays finite where G is singular."""

    name = "zf"
    needs_n0 = False

    def _ridge(self, y: Tensor, n0: Any) -> Tensor:
        return y.real.new_zeros(1, 1)

    def _check_size(self, antennas: int, users: int) -> None:
        if users > antennas:
            raise ValueError(f"zf needs at least as many antennas as users, got {antennas}x{users}: use mmse")
