"""When single precision is not enough. Every detector follows this one rule, in torch and in the core.

Forming H^H H squares the condition number. The noise, which is added to its diagonal, hides that only while it is
well above the rounding.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from l2box.problem import Detection, Problem, each_part
from l2box.tensors import SAFE_POWER, column_energy, widest

DOUBLE_BELOW = 1e-4  # of the signal's level: single precision then keeps three digits of its seven
RECEIVED_SHARE = 16  # no constellation gives ||y||^2 this many times the energy of U strongest columns


def signal_level(y: Tensor, h: Tensor) -> Tensor:
    """(C, M) the size of the numbers that are rounded: the strongest column's energy, unless y is far above that."""
    peak = column_energy(h.detach()).amax(-1, keepdim=True).clamp_min(SAFE_POWER[0])
    return peak.maximum(torch.view_as_real(y.detach()).square().sum((-2, -1)) / (RECEIVED_SHARE * h.shape[-1]))


def least_noise(y: Tensor, h: Tensor) -> Tensor:
    """(C, M) the smallest noise variance that outweighs the rounding of H^H H, with a margin of 64."""
    return 64 * math.sqrt(h.shape[-1]) * torch.finfo(y.dtype).eps * signal_level(y, h)


def needs_double(y: Tensor, h: Tensor, noise: Tensor) -> bool:
    return y.dtype == torch.complex64 and bool((noise < DOUBLE_BELOW * signal_level(y, h)).any())


def with_enough_precision(solve: Callable[[Problem], Detection], problem: Problem, noise: Tensor) -> Detection:
    """`solve(problem)`, worked in double precision if `noise` (C, M) calls for it."""
    if not needs_double(problem.y, problem.h, noise):
        return solve(problem)
    y, h, n0, prior = (None if part is None else widest(part) for part in problem[:4])
    assert y is not None and h is not None
    return each_part(solve(Problem(y, h, n0, prior, by_layer=problem.by_layer)), _single)


def _single(part: Tensor) -> Tensor:
    return part.to(torch.complex64) if part.is_complex() else part.float() if part.is_floating_point() else part
