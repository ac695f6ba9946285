"""Square QAM with unit mean energy and the Gray labels of 3GPP TS 38.211 section 5.1."""

import math
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from l2box.syntax import parse_qam

ORDERS = (4, 16, 64, 256)
MAX_LLR = 1e6  # keeps LLRs finite when there is no noise


@dataclass(frozen=True, init=False)
class Qam:
    """4^Q-QAM. Each axis holds 2^Q levels: the odd integers, divided by `scale`."""

    order: int

    def __init__(self, order: "int | str | Qam") -> None:
        value = order.order if isinstance(order, Qam) else parse_qam(order)
        if not isinstance(value, Real) or value not in ORDERS:
            raise ValueError(f"qam must be 4, 16, 64 or 256, got {value!r}")
        object.__setattr__(self, "order", ORDERS[ORDERS.index(value)])

    @property
    def planes(self) -> int:
        """Q, the bits on each axis."""
        return self.order.bit_length() // 2

    @property
    def bits_per_symbol(self) -> int:
        return 2 * self.planes

    @property
    def side(self) -> int:
        """The levels on each axis."""
        return 2**self.planes

    @property
    def energy(self) -> float:
        """Es, the mean energy on the odd-integer grid."""
        return 2 * (self.order - 1) / 3

    @property
    def scale(self) -> float:
        """The factor from the unit-energy grid to the odd integers."""
        return math.sqrt(self.energy)

    def levels(self, like: Tensor) -> Tensor:
        """(side,) the odd integers in ascending order, real, in the precision and on the device of `like`."""
        return torch.arange(1 - self.side, self.side, 2, dtype=like.dtype.to_real(), device=like.device)

    def nearest_level(self, x: Tensor) -> Tensor:
        """The nearest level to each real value on the odd-integer grid."""
        return (2 * torch.floor(x / 2) + 1).clamp(1 - self.side, self.side - 1)

    def slice(self, symbols: Tensor) -> Tensor:
        """The nearest constellation point to each complex value."""
        return torch.view_as_complex(self.nearest_level(self._axes(symbols)) / self.scale)

    def bits(self, symbols: Tensor) -> Tensor:
        """(..., bits_per_symbol) int64 labels of the nearest constellation points."""
        index = (self.nearest_level(self._axes(symbols)).long() + self.side - 1) // 2
        return self._labels(symbols.device)[index].mT.flatten(-2)

    def modulate(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """(...) symbols for (..., bits_per_symbol) labels."""
        signs = 1 - 2 * bits.unflatten(-1, (self.planes, 2)).to(dtype.to_real())
        level = signs[..., -1, :]
        for depth in range(1, self.planes):
            level = signs[..., -1 - depth, :] * (2**depth - level)
        return torch.view_as_complex((level / self.scale).contiguous())

    def demap(self, symbols: Tensor, precision: Tensor) -> Tensor:
        """(..., bits_per_symbol) ln P(1)/P(0) of symbols seen in complex noise of variance 1 / precision."""
        distance = self._axes(symbols)[..., None] - self.levels(symbols)
        return self.marginalise(-(precision / self.energy)[..., None, None] * distance.square())

    def marginalise(self, logits: Tensor) -> Tensor:
        """(..., bits_per_symbol) LLRs from (..., 2, side) log-weights of the real and imaginary levels."""
        by_bit = self._labels(logits.device).T.argsort(dim=-1, stable=True).unflatten(-1, (2, -1))
        zero, one = logits.clamp_min(-1e30)[..., by_bit].logsumexp(-1).unbind(-1)
        return (one - zero).mT.flatten(-2).clamp(-MAX_LLR, MAX_LLR)

    def _axes(self, symbols: Tensor) -> Tensor:
        return torch.view_as_real(symbols.resolve_conj()) * self.scale

    def _labels(self, device: torch.device) -> Tensor:
        """(side, planes) labels of the ascending levels: the Gray code, outwards from the centre."""
        index = torch.arange(self.side, device=device)
        half = self.side // 2
        ring = (2 * index + 1 - self.side).abs() // 2
        gray = (ring ^ (ring >> 1) ^ ((half - 1) >> 1)) + half * (index < half)  # the innermost ring is 0, 1, 1, ...
        return (gray[:, None] >> torch.arange(self.planes - 1, -1, -1, device=device)) & 1
