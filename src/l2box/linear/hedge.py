"""Make the LLRs of one answer safe on links for which its detector was not trained."""

from collections.abc import Callable

from torch import Tensor

from l2box.detector.precision import with_enough_precision
from l2box.linear.equations import NormalEquations
from l2box.linear.estimate import Gaussians, equalise, with_fallback
from l2box.problem import Detection, Problem
from l2box.qam import Qam


def hedged(
    qam: Qam, x: Tensor, problem: Problem, read_out: Callable[[Qam, Tensor, Problem], Tensor], with_pairs: bool
) -> Tensor:
    """The LLRs of `read_out` where the estimate `x` is likely to be right, and otherwise LMMSE's.

    The odds against x are the likelihood of y if the symbols were Gaussian, over that of its decisions. That misses a
    rival that fits as well, so `with_pairs` they are at least the odds of the likeliest change of two axes.
    That is wasteful with many users, where such a rival leaves most of the answer right.
    A bit of which LMMSE is surer keeps LMMSE's LLR in any case.
    """

    def solve(part: Problem) -> Detection:
        normal, estimate = NormalEquations.of(part, qam), x.to(part.y)
        linear, decided = equalise(normal, Gaussians.standard(normal)), qam.slice(estimate.detach())
        own, safe = read_out(qam, estimate, part._replace(n0=normal.noise)), linear.llr(normal)
        points = 2 * qam.sides(normal.noise).log().expand(normal.users).sum()  # the Gaussians span both axes
        odds = normal.misfit(decided) - linear.misfit + points - linear.capacity
        odds = odds.maximum(normal.best_pair(decided)) if with_pairs else odds
        return Detection(llr=with_fallback(own.where(own.abs() > safe.abs(), safe), safe, odds))

    return with_enough_precision(solve, problem).llr
