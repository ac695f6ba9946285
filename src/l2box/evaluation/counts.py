"""Error counts, from which every rate is derived."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from l2box.link.link import Batch
from l2box.qam import Qam


@dataclass(frozen=True)
class Counts:
    """What was sent and how much of it was wrong. Counts add, and `Counts()` is zero."""

    vectors: int = 0
    vector_errors: int = 0
    symbols: int = 0
    symbol_errors: int = 0
    bits: int = 0
    bit_errors: int = 0

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(Counts)))

    @property
    def ber(self) -> float:
        return self.bit_errors / self.bits if self.bits else math.nan

    @property
    def ser(self) -> float:
        return self.symbol_errors / self.symbols if self.symbols else math.nan


def wrong_bits(decisions: Tensor, batch: Batch, qam: int | Qam) -> Tensor:
    """(..., users, bits per symbol) true where the nearest point to a decision has the wrong bit."""
    if decisions.shape != batch.symbols.shape:
        raise ValueError(f"decisions must have shape {tuple(batch.symbols.shape)}, got {tuple(decisions.shape)}")
    decisions = decisions.detach().to(batch.bits.device)
    suspect = (decisions != batch.symbols).nonzero(as_tuple=True)  # labelling is slow, and most decisions are right
    wrong = torch.zeros_like(batch.bits, dtype=torch.bool)
    wrong[suspect] = Qam(qam).bits(decisions[suspect]) != batch.bits[suspect]
    return wrong


def count_errors(decisions: Tensor, batch: Batch, qam: int | Qam) -> Counts:
    """Compare (..., users) unit-energy symbols, sliced or not, with what `batch` sent."""
    return tally(wrong_bits(decisions, batch, qam))


def tally(bits: Tensor) -> Counts:
    """The counts for (..., users, bits per symbol) flags of wrong bits."""
    symbols = bits.any(-1)
    vectors = symbols.any(-1)
    return Counts(*(n for wrong in (vectors, symbols, bits) for n in (wrong.numel(), int(wrong.sum()))))
