"""When single precision is not enough. Every detector follows this one rule, in torch and in the core.

Forming H^H H squares the condition number. The noise, which is added to its diagonal, hides that only while it is
well above the rounding.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from l2box.constants import DOUBLE_BELOW, LEAST_POWER, RECEIVED_SHARE
from l2box.detector.tensors import column_energy, is_known, widest
from l2box.problem import Detection, Problem, each_part

_SINGLE = {torch.complex128: torch.complex64, torch.float64: torch.float32}


def signal_level(y: Tensor, h: Tensor) -> Tensor:
    """(C, M) the size of the numbers that are rounded: the strongest column's energy, unless y is far above that."""
    peak = column_energy(h.detach()).amax(-1, keepdim=True).clamp_min(LEAST_POWER)
    return peak.maximum(torch.view_as_real(y.detach()).square().sum((-2, -1)) / (RECEIVED_SHARE * h.shape[-1]))


def least_noise(y: Tensor, h: Tensor) -> Tensor:
    """(C, M) the smallest noise variance that outweighs the rounding of H^H H, with a margin of 64."""
    return 64 * math.sqrt(h.shape[-1]) * torch.finfo(y.dtype).eps * signal_level(y, h)


def needs_double(y: Tensor, h: Tensor, noise: Tensor) -> bool:
    """A compiled call cannot look, and so always does."""
    return y.dtype == torch.complex64 and not is_known((noise >= DOUBLE_BELOW * signal_level(y, h)).all())


def with_enough_precision(solve: Callable[[Problem], Detection], problem: Problem) -> Detection:
    """`solve(problem)`, worked in double precision if the noise calls for it."""
    return in_double(solve, problem) if needs_double(*problem[:3]) else solve(problem)


def in_double(solve: Callable[[Problem], Detection], problem: Problem) -> Detection:
    """The answers come in the problem's own precision."""
    y, h, n0, prior = [None if part is None else widest(part) for part in problem[:4]]
    found = solve(problem._replace(y=y, h=h, n0=n0, prior=prior, factors=()))  # type: ignore[arg-type]
    is_single = problem.y.dtype == torch.complex64
    return each_part(found, lambda part: part.to(_SINGLE.get(part.dtype, part.dtype))) if is_single else found
