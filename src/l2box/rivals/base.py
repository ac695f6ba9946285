"""What the comparison detectors share: their options, and the normal equations."""

import inspect
import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.batching import column_energy
from l2box.detector import Detector
from l2box.qam import Qam

MAX_RECEIVED = 1e6  # a larger entry of y, on a channel of moderate power, overflows single precision
PENALTY_RANGE = (1e-4, 1e3)  # in units of g, for `tune`


class Rival(Detector):
    """A detector whose keyword arguments are kept as attributes of the same names."""

    tunable: ClassVar[dict[str, tuple[float, float]]] = {}  # option: the range that `tune` searches

    @property
    def options(self) -> dict[str, Any]:
        parameters = inspect.signature(type(self)).parameters.values()
        own = {each.name: getattr(self, each.name) for each in parameters if each.kind is each.KEYWORD_ONLY}
        return super().options | own


class Normal(NamedTuple):
    """The normal equations G s = b, in a precision that can factorise G + ridge I."""

    gram: Tensor  # (C, U, U) H^H H
    target: Tensor  # (C, M, U) H^H y
    ridge: Tensor  # (C, M) as asked for, or a few times `least` if that is more
    least: Tensor  # (C, 1) the smallest ridge that outweighs the rounding of G
    heard: Tensor  # (C, 1, U) false for a user whose column is zero


def normal_equations(y: Tensor, h: Tensor, ridge: Tensor) -> Normal:
    """For y (C, M, B), h (C, B, U) and a ridge that broadcasts to (C, M).

    Forming G squares the condition number, so single precision gives way to double where the ridge is too
    small to hide that. Otherwise a rival would show an error floor that is the arithmetic's and not its own.
    """
    energy = column_energy(h.detach())
    peak = energy.amax(-1, keepdim=True).clamp_min(1e-3)
    margin = 16 * math.sqrt(h.shape[-1]) * peak
    if (ridge < 4 * margin * torch.finfo(peak.dtype).eps).any() or is_huge(y):
        y, h = widest(y), widest(h)
    least = (margin * torch.finfo(h.dtype).eps).to(h.dtype.to_real())
    ridge = torch.maximum(ridge.to(least), 4 * least).expand(y.shape[:2])
    return Normal(h.mH @ h, (y.conj() @ h).conj().resolve_conj(), ridge, least, energy[:, None] > 0)


def widest(x: Tensor) -> Tensor:
    """A complex tensor in double precision, on every device that has it."""
    return x if x.device.type == "mps" else x.to(torch.complex128)


def is_huge(y: Tensor) -> bool:
    return bool(torch.view_as_real(y).abs().amax() > MAX_RECEIVED)


def mean_energy(h: Tensor) -> Tensor:
    """(C, 1) g = ||H||_F^2 / U, the unit of every penalty. It is 1 for a zero channel."""
    gain = column_energy(h).mean(-1, keepdim=True)
    return gain.masked_fill(gain == 0, 1)


def clip(x: Tensor, limit: float) -> Tensor:
    """Limit the real and the imaginary parts to +-limit."""
    return torch.view_as_complex(torch.view_as_real(x).clamp(-limit, limit))


def outermost(qam: Qam) -> float:
    """The largest level on the unit-energy grid."""
    return (qam.side - 1) / qam.scale


def iteration_count(value: Any) -> int:
    return checks.integer("iterations", value, 1, checks.MAX_ITERATIONS)
