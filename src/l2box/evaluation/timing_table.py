"""A benchmark as text, and as a file's record."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from l2box.evaluation.settings import describe_detector, plain
from l2box.evaluation.table import format_rows, link_title
from l2box.evaluation.timing import MMSE, PLAIN_MMSE, Benchmark, Timing

_PEER_COLUMNS = {"LMMSE/time": "sionna-lmmse", "EP/time": "sionna-ep"}


def format_benchmark(benchmark: Benchmark, product_rate: float | None = None) -> str:
    """A table with a row for each detector. `product_rate` is the machine's, in FLOP/s."""
    timings = benchmark.timings
    seconds = {timing.detector: timing.seconds_per_vector for timing in timings}

    def speed_against(peer: str) -> Callable[[Timing], str]:
        return lambda timing: f"{seconds[peer] / timing.seconds_per_vector:.1f}"

    columns: dict[str, Callable[[Timing], object]] = {
        "detector": lambda timing: timing.detector,
        "runs": lambda timing: "fused" if timing.fused else "torch",
        "us/vector": lambda timing: f"{1e6 * timing.seconds_per_vector:.2f}",
        "time/MMSE": lambda timing: f"{timing.seconds_per_vector / seconds[MMSE]:.2f}",
        "time/plain": lambda timing: f"{timing.seconds_per_vector / seconds[PLAIN_MMSE]:.2f}",
    }
    columns |= {title: speed_against(peer) for title, peer in _PEER_COLUMNS.items() if peer in seconds}
    if product_rate and any(timing.flops for timing in timings):
        columns["GFLOP/s"] = lambda timing: _rate(timing, 1e9, ".0f")
        columns["share"] = lambda timing: _rate(timing, product_rate, ".0%")
    if any(timing.soft for timing in timings):
        columns["output"] = lambda timing: "LLRs" if timing.soft else "hard"
    columns |= {
        "mults/vector": lambda timing: "-" if timing.multiplications is None else round(timing.multiplications),
        "ms/call": lambda timing: f"{1e3 * timing.seconds_per_call:.3f}",
        "work MB": lambda timing: f"{timing.working_bytes / 1e6:.1f}",
        "per call": lambda timing: timing.vectors,
        "BER": lambda timing: f"{timing.counts.ber:.1e}" if timing.counts.bit_errors else "-",
        "bit errors": lambda timing: timing.counts.bit_errors,
        "vectors": lambda timing: timing.counts.vectors,
    }
    rows = ([cell(timing) for cell in columns.values()] for timing in timings)
    return f"{benchmark_title(benchmark)}\n{format_rows([list(columns), *rows], (0, 1))}"


def benchmark_title(benchmark: Benchmark) -> str:
    return f"{link_title(benchmark.link.describe())}, {benchmark.snr_db:g} dB"


def benchmark_record(benchmark: Benchmark) -> dict[str, Any]:
    """Plain values: the link, the detectors, and each row's times and counts."""
    rows = [
        {
            "detector": timing.detector,
            "fused": timing.fused,
            "soft": timing.soft,
            "seconds_per_vector": timing.seconds_per_vector,
            "seconds_per_call": {
                "least": min(timing.calls),
                "median": timing.seconds_per_call,
                "most": max(timing.calls),
            },
            "calls": len(timing.calls),
            "vectors_per_call": timing.vectors,
            "working_bytes": timing.working_bytes,
            "flops_per_vector": timing.flops,
            "multiplications_per_vector": timing.multiplications,
            "counted_vectors": timing.counted_vectors,
        }
        | {name: count for name, count in asdict(timing.counts).items() if count is not None}
        for timing in benchmark.timings
    ]
    detectors = {name: describe_detector(detector) for name, detector in benchmark.detectors.items()}
    return plain({"link": benchmark.link.describe(), "snr_db": benchmark.snr_db, "detectors": detectors, "rows": rows})


def _rate(timing: Timing, unit: float, style: str) -> str:
    return format(timing.flops / timing.seconds_per_vector / unit, style) if timing.flops else "-"
