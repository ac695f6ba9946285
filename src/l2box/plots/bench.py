"""Error rate against time per vector."""

import math
import os
import textwrap
from collections.abc import Sequence
from itertools import cycle

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from l2box.evaluation.timing import MMSE, PLAIN_MMSE, Benchmark
from l2box.evaluation.timing_table import benchmark_title
from l2box.plots.figures import COLOURS, legend, save_figure

PANELS_ACROSS = 3
# The yardsticks look the same in every panel, and leave the colours to the detectors under test.
YARDSTICKS = {MMSE: "*", PLAIN_MMSE: "X", "sionna-lmmse": "P", "sionna-ep": "s", "sionna-kbest": "D"}


def error_against_time(benchmarks: Sequence[Benchmark], path: str | os.PathLike[str] | None = None) -> Figure:
    """One panel for each link, with 95% intervals. Lower left is better.

    A detector that made no errors is an open marker at its upper limit, with an arrow down.
    """
    across = min(len(benchmarks), PANELS_ACROSS)
    down = math.ceil(len(benchmarks) / across)
    figure = Figure(figsize=(4 * across, 3.9 * down), layout="constrained")
    for number, benchmark in enumerate(benchmarks, 1):
        axes = figure.add_subplot(down, across, number, xscale="log", yscale="log")
        axes.set(xlabel="Time per vector (µs)", ylabel="Bit error rate")
        axes.set_title(textwrap.fill(benchmark_title(benchmark), 48), fontsize=9, parse_math=False)
        colours = cycle(COLOURS)
        for timing in benchmark.timings:
            name, errors = timing.detector, timing.counts.bit_errors
            colour = "0.3" if name in YARDSTICKS else next(colours)
            microseconds, (low, high) = 1e6 * timing.seconds_per_vector, timing.counts.ber_interval
            axes.plot(
                microseconds,
                timing.counts.ber or high,
                ls="",
                marker=YARDSTICKS.get(name, "o"),
                color=colour,
                mfc=colour if errors else "none",
                label=name if errors else f"{name} (no errors)",
            )
            if errors:
                axes.vlines(microseconds, max(low, timing.counts.ber / 30), high, color=colour, linewidth=0.9)
            else:
                arrow = {"arrowstyle": "<-", "color": colour, "shrinkB": 4}
                axes.annotate("", (microseconds, high), (0, -28), textcoords="offset points", arrowprops=arrow)
        axes.margins(0.15)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.88", linewidth=0.6)
        legend(axes, axes.lines, fontsize=7, ncols=2, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.2))
    if path is not None:
        save_figure(figure, path)
    return figure
