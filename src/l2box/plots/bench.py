"""Error rate against time per vector."""

import math
import textwrap
from itertools import cycle

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from matplotlib.transforms import offset_copy

from l2box.checks import Record
from l2box.evaluation.timing import MMSE, PLAIN_MMSE, Benchmark
from l2box.evaluation.timing_table import benchmark_title
from l2box.files.atomic import File
from l2box.plots.figures import COLOURS, legend, mark_no_errors, save_figure

PANELS_ACROSS = 3
LABEL_POINTS = 34  # the height of the ticks and the label under a panel
# The yardsticks look the same in every panel, and leave the colours to the detectors under test.
YARDSTICKS = {MMSE: "*", PLAIN_MMSE: "X", "sionna-lmmse": "P", "sionna-ep": "s", "sionna-kbest": "D"}


def error_against_time(benchmarks: list[Benchmark], path: File, overwrite: bool) -> Figure:
    """One panel for each link, with 95% intervals. Lower left is better.

    A detector that made no errors is in a strip under the scale.
    """
    across = min(len(benchmarks), PANELS_ACROSS)
    down = math.ceil(len(benchmarks) / across)
    figure = Figure(figsize=(4 * across, 3.9 * down), layout="constrained")
    for number, benchmark in enumerate(benchmarks, 1):
        axes = figure.add_subplot(down, across, number, xscale="log", yscale="log")
        axes.set(xlabel="Time per vector (µs)", ylabel="Bit error rate")
        axes.set_title(textwrap.fill(benchmark_title(benchmark), 48), fontsize=9, parse_math=False)
        colours, handles, clean = cycle(COLOURS), [], []
        for timing in benchmark.timings:
            name, ber = timing.detector, timing.counts.ber
            colour = "0.3" if name in YARDSTICKS else next(colours)
            style: Record = {"color": colour, "marker": YARDSTICKS.get(name, "o")}
            microseconds, (low, high) = 1e6 * timing.seconds_per_vector, timing.counts.ber_interval
            handles += axes.plot(microseconds, ber or math.nan, ls="", label=name, **style)
            if ber:
                axes.vlines(microseconds, max(low, ber / 30), high, color=colour, linewidth=0.9)
            else:
                clean.append(([microseconds], style))
        if len(clean) == len(handles):
            axes.set_ylim(high / 4, 1)
        below = offset_copy(
            axes.transAxes, figure, y=-LABEL_POINTS - mark_no_errors(figure, axes, clean), units="points"
        )
        axes.margins(0.15)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.88", linewidth=0.6)
        legend(
            axes,
            handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            fontsize=7,
            ncols=2,
            frameon=False,
        )
    return save_figure(figure, path, overwrite)
