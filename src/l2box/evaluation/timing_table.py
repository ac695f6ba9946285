"""A benchmark as text."""

from collections.abc import Callable

from l2box.evaluation.table import format_rows, link_title
from l2box.evaluation.timing import Comparison, Timing


def format_comparison(comparison: Comparison, product_rate: float | None = None) -> str:
    """A table with a row for each detector. `product_rate` is the machine's, in FLOP/s."""
    timings = comparison.timings
    columns: dict[str, Callable[[Timing], str]] = {
        "us/vector": lambda timing: f"{1e6 * timing.seconds_per_vector:.1f}",
        "time/MMSE": lambda timing: f"{timing.seconds_per_vector / timings[-1].seconds_per_vector:.2f}",
    }
    if ep := next((timing for timing in timings if timing.detector == "sionna-ep"), None):
        columns["EP/time"] = lambda timing: f"{ep.seconds_per_vector / timing.seconds_per_vector:.1f}"
    if product_rate and any(timing.flops for timing in timings):
        columns["GFLOP/s"] = lambda timing: _rate(timing, 1e9, ".0f")
        columns["share"] = lambda timing: _rate(timing, product_rate, ".0%")
    columns |= {
        "work MB": lambda timing: f"{timing.working_bytes / 1e6:.1f}",
        "per call": lambda timing: str(timing.vectors),
        "BER": lambda timing: f"{timing.counts.ber:.1e}" if timing.counts.bit_errors else "-",
        "bit errors": lambda timing: str(timing.counts.bit_errors),
        "vectors": lambda timing: str(timing.counts.vectors),
    }
    rows = [["detector", *columns]]
    rows += [[timing.detector, *(cell(timing) for cell in columns.values())] for timing in timings]
    return f"{comparison_title(comparison)}\n{format_rows(rows)}"


def comparison_title(comparison: Comparison) -> str:
    return f"{link_title(comparison.link.describe())}, {comparison.snr_db:g} dB"


def _rate(timing: Timing, unit: float, style: str) -> str:
    return format(timing.flops / timing.seconds_per_vector / unit, style) if timing.flops else "-"
