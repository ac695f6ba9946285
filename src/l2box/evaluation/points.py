"""What was counted for one detector at one SNR."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from l2box import checks
from l2box.evaluation.intervals import rate_interval

STOPS = ("min_errors", "max_vectors", "interrupted")


@dataclass(frozen=True)
class Point:
    """One point of a curve. The counts are stored, and the rates follow from them."""

    detector: str
    snr_db: float
    vectors: int
    vector_errors: int
    symbols: int
    symbol_errors: int
    bits: int
    bit_errors: int
    channels: int
    channel_errors: int  # channels with any error
    symbol_error_squares: int  # the sum over channels of the squared count, for the intervals
    bit_error_squares: int
    seconds: float  # inside the detector, for the hard decisions
    one_user_ber: float  # the bound, on this point's channels
    information: float | None = None  # per bit, from the LLRs
    stop: str = "interrupted"

    @property
    def ber(self) -> float:
        """Zero only says that no error was seen: quote `ber_interval[1]` then."""
        return self.bit_errors / self.bits

    @property
    def ser(self) -> float:
        return self.symbol_errors / self.symbols

    @property
    def ber_interval(self) -> tuple[float, float]:
        """95% limits, which allow for errors that cluster in a vector or on a channel."""
        return rate_interval(self.bit_errors, self.bit_error_squares, self.bits, self.channels, self.channel_errors)

    @property
    def ser_interval(self) -> tuple[float, float]:
        return rate_interval(
            self.symbol_errors, self.symbol_error_squares, self.symbols, self.channels, self.channel_errors
        )

    @property
    def seconds_per_vector(self) -> float:
        return self.seconds / self.vectors


_COUNTS = tuple(field.name for field in fields(Point) if field.type is int)


def combine(first: Point | None, second: Point) -> Point:
    """The point that two sets of draws give together."""
    if first is None:
        return second
    totals = {name: getattr(first, name) + getattr(second, name) for name in (*_COUNTS, "seconds")}
    for name in ("one_user_ber", "information"):
        if getattr(first, name) is not None and getattr(second, name) is not None:
            weighted = getattr(first, name) * first.vectors + getattr(second, name) * second.vectors
            totals[name] = weighted / totals["vectors"]
    return replace(second, **totals)


def to_record(point: Point) -> dict[str, Any]:
    """The point as a result file holds it. Without errors there is no rate, only the interval."""
    rates = {
        "ber": point.ber or None,
        "ber_interval": list(point.ber_interval),
        "ser": point.ser or None,
        "ser_interval": list(point.ser_interval),
        "seconds_per_vector": point.seconds_per_vector,
    }
    return {"detector": point.detector, "snr_db": point.snr_db} | rates | asdict(point)


def from_record(record: dict[str, Any]) -> Point:
    """The inverse of `to_record`, for a record that may have been damaged."""
    if not isinstance(record.get("detector"), str):
        raise ValueError("a point names no detector")
    values: dict[str, Any] = {name: checks.integer(name, record.get(name), 0) for name in _COUNTS}
    values |= {name: checks.number(name, record.get(name), 0) for name in ("seconds", "one_user_ber")}
    if record.get("information") is not None:
        values["information"] = checks.number("information", record["information"])
    snr_db = checks.number("snr_db", record.get("snr_db"), -checks.MAX_DB, checks.MAX_DB)
    point = Point(record["detector"], snr_db, stop=checks.choice("stop", record.get("stop"), STOPS), **values)
    if not _consistent(point):
        raise ValueError(f"the counts of {point.detector} at {snr_db:g} dB contradict each other")
    return point


def _consistent(point: Point) -> bool:
    trials = [point.channels, point.vectors, point.symbols, point.bits]
    errors = [point.channel_errors, point.vector_errors, point.symbol_errors, point.bit_errors]
    if trials != sorted(trials) or errors != sorted(errors) or not point.channels or any(errors) != all(errors):
        return False
    squares = (point.symbol_error_squares, point.bit_error_squares)
    return all(wrong <= sent for wrong, sent in zip(errors, trials, strict=True)) and all(
        wrong <= square <= wrong * sent // point.channels
        for square, wrong, sent in zip(squares, errors[2:], trials[2:], strict=True)
    )
