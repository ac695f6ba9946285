"""The tree search of the l2-box detectors, with no layers before it."""

import torch

from l2box import checks
from l2box.baselines.base import Baseline
from l2box.checks.syntax import ALL_ORDERS
from l2box.constants import MAX_PATHS, MAX_PRIOR
from l2box.detector.precision import with_enough_precision
from l2box.linear.equations import NormalEquations
from l2box.linear.estimate import equalise, with_fallback
from l2box.problem import Detection, Problem, Work
from l2box.qam import Orders
from l2box.search import tree
from l2box.search.lists import dropped_odds, list_llrs


class Search(Baseline):
    """Keeps the `k` likeliest paths through the real coordinates, the most reliable user first.

    The estimate is the leaf of least ||y - Hs||, and the LLRs are the list's, with LMMSE's mixed in where k was
    too few.

    Args:
        k: the paths kept at each level, at most 65,536. With room for every path, the search is exhaustive.
        backend: "torch", "kernel" for the compiled core, or "auto".

    >>> Search(qam=4, backend="torch").bits([1 - 1j], [[1]], 0.1).tolist()
    [[0, 1]]
    """

    name = "search"
    revision = 2
    needs_n0 = has_llr = takes_prior = takes_mixed_orders = True
    takes_orders = ALL_ORDERS

    def __init__(self, qam: Orders = 16, *, k: int = 16, backend: str = "auto") -> None:
        super().__init__(qam)
        self.k = checks.integer("k", k, 1, MAX_PATHS)
        self.backend = checks.choice("backend", backend, checks.BACKENDS)

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        def solve(part: Problem) -> Detection:
            normal = NormalEquations.of(part, self.qam, MAX_PRIOR)
            gaussians = tree.prior_gaussians(normal)
            leaves = tree.tree_search(normal, gaussians, self.k)
            best, nodes, llr = leaves.symbols[:, :, 0], leaves.nodes.int(), None
            if soft:
                listed = list_llrs(normal, best, leaves, tree.is_exhaustive(self.k, self.qam, normal.users))
                linear = equalise(normal.noisier(normal.misfit(best)), gaussians)
                paths = torch.full_like(leaves.pruned_odds, self.k)
                odds = dropped_odds(normal, equalise(normal, gaussians), leaves.pruned_odds, paths)
                llr = with_fallback(listed, linear.llr(normal), odds)
            return Detection(best, llr, work=Work(0 * nodes, nodes, 0 * nodes))

        return with_enough_precision(solve, problem)

    def most_work(self, antennas: int, users: int) -> Work:
        return Work(0, 2 * users * self.k, 0)

    def check_size(self, antennas: int, users: int) -> None:
        tree.check_width(self.k, users)

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return tree.memory_cost(antennas, users, self.k, self.qam)
