"""What was counted for one detector at one SNR."""

import math
from dataclasses import asdict, dataclass, replace
from itertools import zip_longest
from typing import Annotated, Literal, Self

from pydantic import Field

from l2box import checks
from l2box.evaluation.counts import BY_LAYER, Counts
from l2box.evaluation.intervals import rate_interval

ML_ESTIMATE = "ml-estimate"  # stands in a point's `detector` for the estimate of maximum likelihood's errors
# Each rate's name in full, its errors and its trials.
RATES = {
    "ber": ("Bit error rate", "bit_errors", "bits"),
    "ser": ("Symbol error rate", "symbol_errors", "symbols"),
    "bler": ("Block error rate", "block_errors", "blocks"),
}
_CODED = (
    "blocks",
    "block_errors",
    "frames",
    "frame_errors",
    "block_error_squares",
    "message_bits",
    "message_bit_errors",
)


@dataclass(frozen=True, kw_only=True)
class Point(Counts):
    """One point of a curve. The counts are stored, and the rates follow from them.

    In a coded sweep the counts of vectors, symbols and bits are still the detector's own, before any decoding.
    """

    detector: str
    snr_db: Annotated[float, Field(ge=-checks.MAX_DB, le=checks.MAX_DB)]
    ebn0_db: float | None = None  # in a sweep by Eb/N0
    blocks: int = 0  # codewords
    block_errors: int = 0
    frames: int = 0  # a frame holds whole codewords and whole channels, so frames fail independently
    frame_errors: int = 0
    block_error_squares: int = 0
    message_bits: int = 0
    message_bit_errors: int = 0  # after the decoder
    one_user_ber: float = 0.0  # the bound, on this point's channels
    stop: Literal["min_errors", "max_vectors", "interrupted"] = "interrupted"

    __pydantic_config__ = {"allow_inf_nan": False}  # noqa: RUF012

    def __add__(self, other: Self) -> Self:
        """The point that two sets of draws give together."""
        return replace(super().__add__(other), one_user_ber=self.pooled(other, "one_user_ber"))

    @property
    def decibels(self) -> float:
        """The point's place on the sweep's axis: its Eb/N0 if it has one, and otherwise its SNR."""
        return self.snr_db if self.ebn0_db is None else self.ebn0_db

    @property
    def failures(self) -> int:
        """The errors that `min_errors` counts: of blocks in a coded sweep, and otherwise of vectors."""
        return self.block_errors if self.blocks else self.vector_errors

    @property
    def bler(self) -> float:
        """The share of codewords that were decoded wrongly. NaN without a code."""
        return self.block_errors / self.blocks if self.blocks else math.nan

    @property
    def bler_interval(self) -> tuple[float, float]:
        """95% limits, which allow for the codewords of a frame failing together."""
        if not self.blocks:
            return math.nan, math.nan
        return rate_interval(self.block_errors, self.block_error_squares, self.blocks, self.frames, self.frame_errors)

    @property
    def seconds_per_vector(self) -> float:
        return self.seconds / self.vectors


def to_record(point: Point) -> checks.Record:
    """The point as a result file holds it. Without errors there is no rate, only the interval."""
    record: checks.Record = dict.fromkeys(["detector", "snr_db", "ebn0_db"])  # these lead
    for rate in RATES if point.blocks else ("ber", "ser"):
        record |= {rate: getattr(point, rate) or None, f"{rate}_interval": getattr(point, f"{rate}_interval")}
    record |= {"seconds_per_vector": point.seconds_per_vector} | asdict(point)
    absent = ["ebn0_db"] if point.ebn0_db is None else []
    absent += () if point.blocks else _CODED
    absent += () if point.layer_bit_errors else BY_LAYER
    return {name: record[name] for name in record if name not in absent}


def is_consistent(point: Point) -> bool:
    """Whether a point that was read from a file can have been counted."""
    uncoded = _nested(
        [point.channels, point.vectors, point.symbols, point.bits],
        [point.channel_errors, point.vector_errors, point.symbol_errors, point.bit_errors],
        {2: point.symbol_error_squares, 3: point.bit_error_squares},
    )
    coded = not any(getattr(point, name) for name in _CODED) or _nested(
        [point.frames, point.blocks, point.message_bits],
        [point.frame_errors, point.block_errors, point.message_bit_errors],
        {1: point.block_error_squares},
    )
    layers = zip_longest(point.layer_symbol_errors, point.layer_bit_errors, fillvalue=-1)
    by_layer = all(0 <= symbols <= bits <= point.bits for symbols, bits in layers)
    return uncoded and coded and by_layer and min(point.seconds, point.one_user_ber, point.channel_errors) >= 0


def _nested(trials: list[int], errors: list[int], squares: dict[int, int]) -> bool:
    """Whether these can be the counts of ever smaller units, and the squared errors of some within the largest."""
    if trials != sorted(trials) or errors != sorted(errors) or trials[0] < 1 or any(errors) != all(errors):
        return False
    return all(wrong <= sent for wrong, sent in zip(errors, trials, strict=True)) and all(
        errors[unit] <= square <= errors[unit] * trials[unit] // trials[0] for unit, square in squares.items()
    )
