"""Make the LLRs of one answer safe on links for which its detector was not trained."""

import math
from collections.abc import Callable

from torch import Tensor

from l2box.detector.precision import with_enough_precision
from l2box.linear.equations import NormalEquations
from l2box.linear.estimate import Gaussians, equalise, with_fallback
from l2box.problem import Detection, Problem
from l2box.qam import Qam


def hedged(
    qam: Qam, x: Tensor, problem: Problem, read_out: Callable[[Qam, Tensor, Problem], Tensor], is_strict: bool = False
) -> Tensor:
    """The LLRs of `read_out` where the estimate `x` is likely to be right, and otherwise LMMSE's.

    The odds against x are the likelihood of y if the symbols were Gaussian, over that of its decisions. That misses a
    rival that fits as well, so they are at least the odds of the likeliest change of two axes. Among many users one
    such rival leaves most of the answer right, so unless `is_strict` it is charged for the number of pairs.
    A bit of which LMMSE is surer keeps LMMSE's LLR in any case.
    """

    def solve(part: Problem) -> Detection:
        normal, estimate = NormalEquations.of(part, qam), x.to(part.y)
        linear, decided = equalise(normal, Gaussians.standard(normal)), qam.slice(estimate.detach())
        own, safe = read_out(qam, estimate, part._replace(n0=normal.noise)), linear.llr(normal)
        points = 2 * qam.sides(normal.noise).log().expand(normal.users).sum()  # the Gaussians span both axes
        odds = normal.misfit(decided) - linear.misfit + points - linear.capacity
        charge = 0 if is_strict else 2 * math.log(max(normal.users / 2, 1))
        odds = odds.maximum(normal.best_pair(decided) - charge)
        return Detection(llr=with_fallback(own.where(own.abs() > safe.abs(), safe), safe, odds))

    return with_enough_precision(solve, problem).llr
