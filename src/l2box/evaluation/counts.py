"""Error counts, from which every rate and interval is derived."""

import math
from dataclasses import dataclass, field, fields, replace
from itertools import zip_longest
from typing import Any, Self

import torch
from torch import Tensor

from l2box.evaluation.intervals import rate_interval
from l2box.link.draws import Batch
from l2box.qam import Qam

BY_LAYER = ("layer_symbol_errors", "layer_bit_errors")


@dataclass(frozen=True)
class Counts:
    """What was sent and how much of it was wrong. Counts add, and `Counts()` is zero.

    >>> (Counts(bits=10, bit_errors=1) + Counts(bits=30, bit_errors=1)).ber
    0.05
    """

    vectors: int = 0
    vector_errors: int = 0
    symbols: int = 0
    symbol_errors: int = 0
    bits: int = 0
    bit_errors: int = 0
    channels: int = 0
    channel_errors: int = 0  # channels with any error
    symbol_error_squares: int = 0  # the sum over channels of the squared count, for the intervals
    bit_error_squares: int = 0
    information: float | None = None  # per bit, where LLRs were given
    layer_symbol_errors: tuple[int, ...] = ()  # had the detector stopped after each layer
    layer_bit_errors: tuple[int, ...] = ()
    seconds: float = field(default=0.0, compare=False)  # inside the detector

    def __add__(self, other: Self) -> Self:
        totals = {name: getattr(self, name) + getattr(other, name) for name in (*whole_numbers(self), "seconds")}
        for name in BY_LAYER:
            totals[name] = tuple(map(sum, zip_longest(getattr(self, name), getattr(other, name), fillvalue=0)))
        return replace(other, information=self.pooled(other, "information"), **totals)

    def pooled(self, other: Self, name: str) -> Any:
        """The mean over the bits of both, of a field that is a mean over the bits of each. None if either lacks it."""
        parts = [(getattr(part, name), part.bits) for part in (self, other) if part.bits]
        if not parts or any(mean is None for mean, _ in parts):
            return None
        return parts[0][0] if len(parts) == 1 else sum(mean * bits for mean, bits in parts) / (self.bits + other.bits)

    @property
    def ber(self) -> float:
        """The bit error rate. Zero only says that no error was seen: quote `ber_interval[1]` then."""
        return self.bit_errors / self.bits if self.bits else math.nan

    @property
    def ser(self) -> float:
        """The error rate of complex symbols."""
        return self.symbol_errors / self.symbols if self.symbols else math.nan

    @property
    def ber_interval(self) -> tuple[float, float]:
        """95% limits, which allow for errors that cluster in a vector or on a channel."""
        return rate_interval(self.bit_errors, self.bit_error_squares, self.bits, self.channels, self.channel_errors)

    @property
    def ser_interval(self) -> tuple[float, float]:
        """95% limits, as for `ber_interval`."""
        return rate_interval(
            self.symbol_errors, self.symbol_error_squares, self.symbols, self.channels, self.channel_errors
        )


def whole_numbers(counts: Counts) -> list[str]:
    """The names of the fields that are plain counts."""
    return [each.name for each in fields(counts) if each.type is int]


def count_errors(decisions: Tensor, batch: Batch, qam: Qam, llr: Tensor | None = None) -> Counts:
    """Compare (..., users) unit-energy symbols, sliced or not, with what `batch` sent.

    With `llr`, the counts also hold the information per bit.
    """
    counts = count_flags(wrong_bits(decisions, batch, qam), qam)
    return counts if llr is None else replace(counts, information=information_per_bit(llr, batch.bits, qam))


def wrong_bits(decisions: Tensor, batch: Batch, qam: Qam) -> Tensor:
    """(..., users, bits per symbol) true where the nearest point to a decision has the wrong bit."""
    decisions = decisions.detach().to(batch.bits.device)
    suspect = (decisions != batch.symbols).any(-1)  # labelling is slow, and most sliced vectors are right
    wrong = torch.zeros_like(batch.bits, dtype=torch.bool)
    wrong[suspect] = qam.bits(decisions[suspect]) != batch.bits[suspect]
    return wrong


def count_flags(wrong: Tensor, qam: Qam) -> Counts:
    """The counts for (channels, ..., users, bits per symbol) flags of wrong bits.

    The places that a user of lower order leaves unused are not counted.
    """
    used = qam.used(wrong.shape[-2]).to(wrong.device)
    wrong = wrong & used
    symbols = wrong.any(-1)
    vectors = symbols.any(-1)
    symbol_errors, bit_errors = symbols.flatten(1).sum(1), wrong.flatten(1).sum(1)
    return Counts(
        vectors=vectors.numel(),
        vector_errors=int(vectors.sum()),
        symbols=symbols.numel(),
        symbol_errors=int(symbol_errors.sum()),
        bits=vectors.numel() * int(used.sum()),
        bit_errors=int(bit_errors.sum()),
        channels=len(wrong),
        channel_errors=int(bit_errors.count_nonzero()),
        symbol_error_squares=int(symbol_errors.square().sum()),
        bit_error_squares=int(bit_errors.square().sum()),
    )


def information_per_bit(llr: Tensor, bits: Tensor, qam: Qam | None = None) -> float:
    """1 - mean log2(1 + exp(-(2 bit - 1) LLR)). Nothing is rescaled, so overconfident LLRs are charged for.

    With `qam`, the last two axes are users and bits, and unused places are left out.
    """
    loss = torch.nn.functional.softplus((1 - 2 * bits.cpu()) * llr.detach().cpu().double())
    return 1 - float((loss if qam is None else loss[..., qam.used(loss.shape[-2])]).mean()) / math.log(2)
