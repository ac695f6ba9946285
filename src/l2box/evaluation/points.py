"""What was counted for one detector at one SNR."""

import math
from dataclasses import asdict, dataclass, replace
from itertools import zip_longest
from typing import Any, Self

from l2box import checks
from l2box.evaluation.counts import Counts, whole_numbers
from l2box.evaluation.intervals import rate_interval

ML_ESTIMATE = "ml-estimate"  # stands in a point's `detector` for the estimate of maximum likelihood's errors
STOPS = ("min_errors", "max_vectors", "interrupted")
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
_BY_LAYER = {"layer_symbol_errors": "symbols", "layer_bit_errors": "bits"}  # and their trials


@dataclass(frozen=True, kw_only=True)
class Point(Counts):
    """One point of a curve. The counts are stored, and the rates follow from them.

    In a coded sweep the counts of vectors, symbols and bits are still the detector's own, before any decoding.
    """

    detector: str
    snr_db: float
    ebn0_db: float | None = None  # in a sweep by Eb/N0
    blocks: int = 0  # codewords
    block_errors: int = 0
    frames: int = 0  # a frame holds whole codewords and whole channels, so frames fail independently
    frame_errors: int = 0
    block_error_squares: int = 0
    message_bits: int = 0
    message_bit_errors: int = 0  # after the decoder
    layer_symbol_errors: tuple[int, ...] = ()  # had the detector stopped after each layer
    layer_bit_errors: tuple[int, ...] = ()
    seconds: float = 0.0  # inside the detector
    one_user_ber: float = 0.0  # the bound, on this point's channels
    stop: str = "interrupted"

    def __add__(self, other: Self) -> Self:
        """The point that two sets of draws give together."""
        layers: dict[str, Any] = {
            name: tuple(map(sum, zip_longest(getattr(self, name), getattr(other, name), fillvalue=0)))
            for name in _BY_LAYER
        }
        bound = self.pooled(other, "one_user_ber")
        return replace(super().__add__(other), seconds=self.seconds + other.seconds, one_user_ber=bound, **layers)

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


def to_record(point: Point) -> dict[str, Any]:
    """The point as a result file holds it. Without errors there is no rate, only the interval."""
    record: dict[str, Any] = {"detector": point.detector, "snr_db": point.snr_db, "ebn0_db": point.ebn0_db}
    for rate in RATES if point.blocks else ("ber", "ser"):
        record |= {rate: getattr(point, rate) or None, f"{rate}_interval": list(getattr(point, f"{rate}_interval"))}
    record |= {"seconds_per_vector": point.seconds_per_vector} | asdict(point)
    absent = [
        *(() if point.blocks else _CODED),
        *(() if point.layer_bit_errors else _BY_LAYER),
        *(["ebn0_db"] if point.ebn0_db is None else []),
    ]
    return {name: value for name, value in record.items() if name not in absent}


def from_record(record: dict[str, Any]) -> Point:
    """The inverse of `to_record`, for a record that may have been damaged."""
    if not isinstance(record.get("detector"), str):
        raise ValueError("a point names no detector")
    counted = [name for name in whole_numbers(Point) if name not in _CODED or "blocks" in record]
    values: dict[str, Any] = {name: checks.integer(name, record.get(name), 0) for name in counted}
    values |= {name: checks.number(name, record.get(name), 0) for name in ("seconds", "one_user_ber")}
    for name in ("information", "ebn0_db"):
        values[name] = None if record.get(name) is None else checks.number(name, record[name])
    for name, trials in _BY_LAYER.items():
        if not isinstance(errors := record.get(name) or [], list):
            raise ValueError(f"{name} must be a list, got {errors!r}")
        values[name] = tuple(checks.integer(name, count, 0, values[trials]) for count in errors)
    values["snr_db"] = checks.number("snr_db", record.get("snr_db"), -checks.MAX_DB, checks.MAX_DB)
    point = Point(detector=record["detector"], stop=checks.choice("stop", record.get("stop"), STOPS), **values)
    if not _consistent(point):
        raise ValueError(f"the counts of {point.detector} at {point.decibels:g} dB contradict each other")
    return point


def _consistent(point: Point) -> bool:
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
    return uncoded and coded and len(point.layer_bit_errors) == len(point.layer_symbol_errors)


def _nested(trials: list[int], errors: list[int], squares: dict[int, int]) -> bool:
    """Whether these can be the counts of ever smaller units, and the squared errors of some within the largest."""
    if trials != sorted(trials) or errors != sorted(errors) or not trials[0] or any(errors) != all(errors):
        return False
    return all(wrong <= sent for wrong, sent in zip(errors, trials, strict=True)) and all(
        errors[unit] <= square <= errors[unit] * trials[unit] // trials[0] for unit, square in squares.items()
    )
