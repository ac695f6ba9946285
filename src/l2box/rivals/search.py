"""The tree search of the l2-box detectors, with no layers before it."""

import math
from typing import Any

from l2box.kernel.backend import FusedDetector
from l2box.problem import Detection, Problem
from l2box.qam import Orders
from l2box.search.tree import check_width, limited_llrs, memory_cost, tree_search, width


class Search(FusedDetector):
    """Keeps the `k` likeliest paths through the real coordinates, the most reliable user first.

    The estimate is the leaf of least ||y - Hs||, and the LLRs are the list's, with LMMSE's mixed in where k was
    too few.

    Args:
        k: the paths kept at each level, at most 65,536. With room for every path, the search is exhaustive.
        backend: "torch", the fused "kernel", or "auto": the kernel wherever it can run.

    >>> Search(qam=4, backend="torch").bits([1 - 1j], [[1]], 0.1).tolist()
    [[0, 1]]
    """

    name = "search"
    needs_n0 = has_llr = takes_prior = takes_mixed_orders = True

    def __init__(self, qam: Orders = 16, *, k: int = 16, backend: str = "auto") -> None:
        super().__init__(qam, backend)
        self.k = width("k", k)

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"k": self.k, "backend": self.backend}

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        found = tree_search(problem, self.qam, self.k, soft=soft)
        return Detection(found.symbols, limited_llrs(problem, found, self.qam, self.k) if soft else None)

    def check_size(self, antennas: int, users: int) -> None:
        check_width(self.k, users)

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return memory_cost(antennas, users, self.k, self.qam)

    def kernel_memory_cost(self, problem: Problem) -> tuple[int, int]:
        antennas, users = problem.h.shape[-2:]
        return antennas * users // 2, antennas + 8 * users

    def kernel_saving(self, problem: Problem) -> float:
        return math.inf
