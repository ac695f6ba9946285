"""What the comparison detectors share: their options, and the normal equations.

Their docstrings write G = H^H H and b = H^H y. Symbols have unit energy, g = ||H||_F^2 / U is the unit of the
penalties, and clip limits each real axis to the outermost level.
"""

import inspect
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.detector import Detector
from l2box.detector.precision import least_noise, needs_double
from l2box.detector.tensors import column_energy, widest
from l2box.qam import ORDERS, Qam

PENALTY_RANGE = (1e-4, 1e3)  # in units of g, for `tune`


class Baseline(Detector):
    """A detector whose keyword arguments are kept as attributes of the same names."""

    compiles = False  # they choose their precision by the data
    takes_orders: ClassVar[tuple[int, ...]] = ORDERS

    @property
    def options(self) -> checks.Record:
        parameters = inspect.signature(type(self)).parameters.values()
        own = {each.name: getattr(self, each.name) for each in parameters if each.kind is each.KEYWORD_ONLY}
        return super().options | own


class RidgeSystem(NamedTuple):
    """The normal equations G s = b, in a precision that can factorise G + ridge I."""

    gram: Tensor  # (C, U, U) H^H H
    target: Tensor  # (C, M, U) H^H y
    ridge: Tensor  # (C, M) as asked for, or a few times `least_ridge` if that is more
    least_ridge: Tensor  # (C, 1) the smallest ridge that outweighs the rounding of G
    active: Tensor  # (C, 1, U) false for a user whose column is zero


def ridge_system(y: Tensor, h: Tensor, ridge: Tensor) -> RidgeSystem:
    """For y (C, M, B), h (C, B, U) and a ridge that broadcasts to (C, M).

    Single precision gives way to double where it must, or a rival would show an error floor that is not its own.
    """
    y, h = precise_enough(y, h, ridge)
    least = least_noise(0 * y[:, :1], h)
    ridge = torch.maximum(ridge.to(least), least).expand(y.shape[:2])
    active = column_energy(h.detach())[:, None] > 0
    return RidgeSystem(h.mH @ h, (y.conj() @ h).conj().resolve_conj(), ridge, least / 4, active)


def precise_enough(y: Tensor, h: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """In double precision, if single would lose this much noise in its rounding."""
    return (widest(y), widest(h)) if needs_double(y, h, noise) else (y, h)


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
