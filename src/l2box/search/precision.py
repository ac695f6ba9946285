"""When single precision is not enough.

Forming H^H H squares the condition number. A ridge of n0 hides that only while n0 is well above the rounding.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from l2box.problem import Problem
from l2box.tensors import widest

DOUBLE_BELOW = 1e-4  # n0 over the strongest column's energy
MAX_RECEIVED = 1e6  # a larger entry of y, on a channel of moderate power, overflows single precision


def least_noise(users: int, dtype: torch.dtype) -> float:
    """The smallest ridge that outweighs the rounding of H^H H, over the strongest column's energy."""
    return 64 * math.sqrt(users) * torch.finfo(dtype).eps


def in_double(problem: Problem) -> Problem:
    n0, prior = (None if part is None else widest(part) for part in (problem.n0, problem.prior))
    return problem._replace(y=widest(problem.y), h=widest(problem.h), n0=n0, prior=prior, normal=None)


def with_enough_precision(solve: Callable[..., tuple[Any, ...]], problem: Problem, *inputs: Tensor) -> list[Any]:
    """`solve(problem, *inputs)`, and again in double precision for each vector that needs it.

    Inputs and results are (C, M, ...) or None. The last result is the strongest column's energy, or 0 for a
    vector that was skipped, and is not returned.
    """
    assert problem.n0 is not None
    *results, peak = solve(problem, *inputs)
    if problem.y.dtype == torch.complex64:
        delicate = problem.n0 < DOUBLE_BELOW * peak
        if torch.linalg.vector_norm(torch.view_as_real(problem.y)) > MAX_RECEIVED:
            delicate |= (problem.y.abs().amax(-1) > MAX_RECEIVED) & (peak > 0)
        if delicate.any():
            for where in delicate.nonzero().split(max(len(problem.h), 64)):  # each gets a copy of its channel
                channel, vector = where.T
                own = (widest(part[channel, vector, None]) for part in inputs)
                again = solve(in_double(problem.pick(channel, vector)), *own)
                for result, part in zip(results, again[:-1], strict=True):
                    if result is not None:
                        result[channel, vector] = part[:, 0].to(result.dtype)
    return results
