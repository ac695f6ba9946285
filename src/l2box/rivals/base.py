"""What the comparison detectors share: their options, and the normal equations.

Their docstrings write G = H^H H and b = H^H y. Symbols have unit energy, g = ||H||_F^2 / U is the unit of the
penalties, and clip limits each real axis to the outermost level.
"""

import inspect
import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.detector import Detector
from l2box.qam import ORDERS, Qam
from l2box.tensors import column_energy

MAX_RECEIVED = 1e6  # a larger entry of y, on a channel of moderate power, overflows single precision
PENALTY_RANGE = (1e-4, 1e3)  # in units of g, for `tune`


class Rival(Detector):
    """A detector whose keyword arguments are kept as attributes of the same names."""

    takes_orders: ClassVar[tuple[int, ...]] = ORDERS

    @property
    def options(self) -> dict[str, Any]:
        parameters = inspect.signature(type(self)).parameters.values()
        own = {each.name: getattr(self, each.name) for each in parameters if each.kind is each.KEYWORD_ONLY}
        return super().options | own


class NormalEquations(NamedTuple):
    """The normal equations G s = b, in a precision that can factorise G + ridge I."""

    gram: Tensor  # (C, U, U) H^H H
    target: Tensor  # (C, M, U) H^H y
    ridge: Tensor  # (C, M) as asked for, or a few times `least_ridge` if that is more
    least_ridge: Tensor  # (C, 1) the smallest ridge that outweighs the rounding of G
    active: Tensor  # (C, 1, U) false for a user whose column is zero


def normal_equations(y: Tensor, h: Tensor, ridge: Tensor) -> NormalEquations:
    """For y (C, M, B), h (C, B, U) and a ridge that broadcasts to (C, M).

    Forming G squares the condition number, so single precision gives way to double where the ridge is too
    small to hide that. Otherwise a rival would show an error floor that is the arithmetic's and not its own.
    """
    energy = column_energy(h.detach())
    peak = energy.amax(-1, keepdim=True).clamp_min(1e-3)
    margin = 16 * math.sqrt(h.shape[-1]) * peak
    if (ridge < 4 * margin * torch.finfo(peak.dtype).eps).any() or overflows_single(y):
        y, h = to_double(y), to_double(h)
    least = (margin * torch.finfo(h.dtype).eps).to(h.dtype.to_real())
    ridge = torch.maximum(ridge.to(least), 4 * least).expand(y.shape[:2])
    return NormalEquations(h.mH @ h, (y.conj() @ h).conj().resolve_conj(), ridge, least, energy[:, None] > 0)


def to_double(x: Tensor) -> Tensor:
    """A complex tensor in double precision, on every device that has it."""
    return x if x.device.type == "mps" else x.to(torch.complex128)


def overflows_single(y: Tensor) -> bool:
    """Whether the squares of `y` are too large for single precision."""
    return bool(torch.view_as_real(y).abs().amax() > MAX_RECEIVED)


def mean_energy(h: Tensor) -> Tensor:
    """(C, 1) g = ||H||_F^2 / U, the unit of every penalty. It is 1 for a zero channel."""
    gain = column_energy(h).mean(-1, keepdim=True)
    return gain.masked_fill(gain == 0, 1)


def clip(x: Tensor, limit: float) -> Tensor:
    """Limit the real and the imaginary parts to +-limit."""
    return torch.view_as_complex(torch.view_as_real(x).clamp(-limit, limit))


def outer_level(qam: Qam) -> float:
    """The largest level on the unit-energy grid."""
    return (qam.side - 1) / qam.scale


def iteration_count(value: Any) -> int:
    return checks.integer("iterations", value, 1, checks.MAX_ITERATIONS)
