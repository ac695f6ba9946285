"""The linear detectors: zero forcing and unbiased MMSE."""

from functools import partial

from torch import Tensor

from l2box import checks
from l2box.baselines.base import Baseline, ridge_system
from l2box.baselines.ridge import divide, ridge_solver
from l2box.checks.syntax import ALL_ORDERS
from l2box.detector import Array
from l2box.detector.precision import with_enough_precision
from l2box.linear.equations import NormalEquations
from l2box.linear.estimate import Gaussians, equalise
from l2box.problem import Detection, Problem
from l2box.qam import Orders, Qam

SILENT_VARIANCE = 1e30  # stands for the infinite variance of a user whose column is zero


class Mmse(Baseline):
    """(W y)_u / (W H)_uu, with W = (G + n0 I)^-1 H^H. The LLRs take the other users as Gaussian noise.

    With a prior it is MMSE-PIC: the other users' means are cancelled, and their variances weight G.

    Args:
        backend: "torch", "kernel" for the compiled core, or "auto".

    >>> Mmse(qam=4).llr([1 + 1j], [[1]], 0.1).shape
    (1, 2)
    """

    name = "mmse"
    needs_n0 = has_llr = takes_prior = takes_mixed_orders = True
    takes_orders = ALL_ORDERS
    prefers_posterior = True  # in an iterative receiver, MMSE-PIC does better on the decoder's whole LLRs

    def __init__(self, qam: Orders = 16, *, backend: str = "auto") -> None:
        super().__init__(qam)
        self.backend = checks.choice("backend", backend, checks.BACKENDS)

    def variance(self, y: Array, h: Array, n0: Array = None, *, prior: Array = None, covariance: Array = None) -> Array:
        """Return the variance of the noise and interference in each user's estimate, (..., users). It is 1 / SINR."""
        return self._answer(
            ("variance",), y, h, n0, prior, covariance, partial(Mmse.run, self, gives_variance=True)
        ).estimate.clip(max=SILENT_VARIANCE)

    def run(self, problem: Problem, *, soft: bool, gives_variance: bool = False) -> Detection:
        def cancelled(part: Problem) -> Detection:
            normal = NormalEquations.of(part, self.qam)
            linear = equalise(normal, Gaussians.fitted(normal, normal.log_prior))
            found = 1 / linear.precision.clamp_min(1 / SILENT_VARIANCE) if gives_variance else linear.equalised
            return Detection(found, linear.llr(normal) if soft else None)

        if problem.prior is None and not gives_variance:
            return _equalise(problem, self.qam, problem.n0, soft)
        return with_enough_precision(cancelled, problem)

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return _memory_cost(antennas, users)


class ZeroForcing(Baseline):
    """G^-1 H^H y, as the limit of MMSE without noise: that stays finite where G is singular.

    >>> ZeroForcing(qam=4).bits([1 - 1j], [[1]]).tolist()
    [[0, 1]]
    """

    name = "zf"
    has_llr = takes_mixed_orders = True
    takes_orders = ALL_ORDERS

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        return _equalise(problem, self.qam, problem.y.real.new_zeros(1, 1), soft)

    def check_size(self, antennas: int, users: int) -> None:
        if users > antennas:
            raise ValueError(f"zf needs at least as many antennas as users, got {antennas}x{users}: use mmse")

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return _memory_cost(antennas, users)


def _equalise(problem: Problem, qam: Qam, ridge: Tensor, soft: bool) -> Detection:
    """With one factorisation for each channel."""
    y, h, n0 = problem[:3]
    equations = ridge_system(y, h, ridge)
    solver = ridge_solver(equations)
    inverse, gain = solver.diagonals()
    estimate, llr = divide(solver.solve(equations.target), gain), None
    if soft and n0 is not None:
        llr = qam.demap(estimate, gain / (equations.ridge.maximum(n0)[..., None] * inverse)).to(n0.dtype)
    return Detection(estimate.to(y.dtype), llr)


def _memory_cost(antennas: int, users: int) -> tuple[int, int]:
    return 2 * antennas * users + 8 * users * users, 2 * antennas + 12 * users
