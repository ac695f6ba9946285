"""A benchmark as text, and as a file's record."""

from dataclasses import asdict

from l2box.checks import Record
from l2box.evaluation.settings import describe_detector, plain
from l2box.evaluation.table import format_records, link_title
from l2box.evaluation.timing import MMSE, PLAIN_MMSE, Benchmark, Timing


def format_benchmark(benchmark: Benchmark, product_rate: float | None = None) -> str:
    """A table with a row for each detector. `product_rate` is the machine's, in FLOP/s."""
    seconds = {timing.detector: timing.seconds_per_vector for timing in benchmark.timings}
    is_soft = any(timing.soft for timing in benchmark.timings)

    def row(timing: Timing) -> Record:
        own, counts, flops = timing.seconds_per_vector, timing.counts, timing.flops_per_vector
        multiplications = timing.multiplications_per_vector
        return {
            "detector": timing.detector,
            "runs": "fused" if timing.fused else "torch",
            "us/vector": f"{1e6 * own:.2f}",
            "time/MMSE": f"{own / seconds[MMSE]:.2f}",
            "time/plain": f"{own / seconds[PLAIN_MMSE]:.2f}",
            "LMMSE/time": f"{seconds['sionna-lmmse'] / own:.1f}" if "sionna-lmmse" in seconds else None,
            "EP/time": f"{seconds['sionna-ep'] / own:.1f}" if "sionna-ep" in seconds else None,
            "GFLOP/s": flops and f"{flops / own / 1e9:.0f}",
            "share": flops and product_rate and f"{flops / own / product_rate:.0%}",
            "output": ("LLRs" if timing.soft else "hard") if is_soft else None,
            "mults/vector": "-" if multiplications is None else round(multiplications),
            "ms/call": f"{1e3 * timing.seconds_per_call:.3f}",
            "work MB": f"{timing.working_bytes / 1e6:.1f}",
            "per call": timing.vectors_per_call,
            "BER": f"{counts.ber:.1e}" if counts.bit_errors else "-",
            "bit errors": counts.bit_errors,
            "vectors": counts.vectors,
        }

    table = format_records(list(map(row, benchmark.timings)), left=("detector", "runs"))
    return f"{benchmark_title(benchmark)}\n{table}"


def benchmark_title(benchmark: Benchmark) -> str:
    return f"{link_title(benchmark.link.describe())}, {benchmark.snr_db:g} dB"


def benchmark_record(benchmark: Benchmark) -> Record:
    """Plain values: the link, the detectors, and each row's times and counts."""
    rows = list(map(_record, benchmark.timings))
    detectors = {name: describe_detector(detector) for name, detector in benchmark.detectors.items()}
    return plain({"link": benchmark.link.describe(), "snr_db": benchmark.snr_db, "detectors": detectors, "rows": rows})


def _record(timing: Timing) -> Record:
    record, calls = asdict(timing), timing.calls
    counts = {name: count for name, count in record.pop("counts").items() if count is not None}
    return record | {
        "seconds_per_vector": timing.seconds_per_vector,
        "seconds_per_call": {"least": min(calls), "median": timing.seconds_per_call, "most": max(calls)},
        "calls": len(calls),
        **counts,
    }
