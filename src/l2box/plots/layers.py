"""Error rate against layer."""

import math
from collections.abc import Mapping
from itertools import cycle
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from l2box import checks
from l2box.evaluation.points import RATES
from l2box.evaluation.results import Results
from l2box.evaluation.sweep_table import axis_name, sweep_title
from l2box.files.atomic import File
from l2box.plots import figures
from l2box.plots.figures import COLOURS, MARKERS

PANELS_ACROSS = 3


def ber_by_layer(
    results: Results | File,
    path: File | None = None,
    *,
    rate: str = "ber",
    labels: Mapping[str, str] | None = None,
    title: str | None = None,
    overwrite: bool = False,
) -> Figure:
    """Plot the error rate after each layer, with a panel for each SNR. Each detector's output is a level line.

    Args:
        results: of a sweep with `by_layer`, or its file.
        path: a .png, .pdf or .svg file to save the figure in.
        rate: "ber" or "ser".
        labels: picks detectors, in the order of the legend, and names them. These may hold $mathematics$.
        title: in place of the link's description.
        overwrite: replace an existing file.

    >>> import l2box
    >>> detectors = {"l2box": l2box.load("l2box", iterations=5)}
    >>> results = l2box.ber(detectors, l2box.Link(8, 4), [5, 10], max_vectors=50, by_layer=True)
    >>> len(ber_by_layer(results).axes)
    2
    """
    name, errors, trials = RATES[checks.choice("rate", rate, ("ber", "ser"))]
    results = results if isinstance(results, Results) else Results.load(results)
    labels = {each: each for each in results.settings["detectors"]} if labels is None else labels
    curves = [(label, points) for each, label in labels.items() if (points := results.curve(each))]
    snrs = sorted({point.decibels for _, points in curves for point in points if point.layer_bit_errors})
    if not snrs:
        raise ValueError("there are no counts by layer to plot: the sweep needs by_layer, and a detector with layers")

    across, down = min(len(snrs), PANELS_ACROSS), math.ceil(len(snrs) / PANELS_ACROSS)
    figure = Figure(figsize=(max(5.6, 3.4 * across), 0.9 + 3.1 * down), layout="constrained")
    panels = {snr: figure.add_subplot(down, across, number, xlabel="Layer") for number, snr in enumerate(snrs, 1)}
    handles = []
    for (label, points), colour, marker in zip(curves, cycle(COLOURS), cycle(MARKERS)):
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 3.5, "linewidth": 1.2}
        for point in (point for point in points if point.decibels in panels):
            axes = panels[point.decibels]
            if rates := [count / getattr(point, trials) or math.nan for count in getattr(point, f"layer_{errors}")]:
                axes.plot(range(1, len(rates) + 1), rates, markevery=1 + len(rates) // 40, **style)
            if getattr(point, errors):
                axes.axhline(getattr(point, rate), color=colour, linestyle="--", linewidth=1)
        if not any(point.layer_bit_errors for point in points):
            style |= {"marker": "", "linestyle": "--"}
        handles.append(Line2D([], [], label=label, **style))
    for number, (snr, axes) in enumerate(panels.items()):
        if any(value > 0 for line in axes.lines for value in line.get_ydata()):  # type: ignore[union-attr, operator]
            axes.set_yscale("log")
        axes.set_title(f"{axis_name(results.points)} {snr:g} dB", fontsize=9)
        axes.set_ylabel("" if number % across else name)
        axes.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, steps=[1, 2, 5, 10]))
        figures.add_grid(axes)
    handles.append(Line2D([], [], color="0.5", linestyle="--", linewidth=1, label="dashed: the detector's output"))
    heading = sweep_title(results.settings) if title is None else title
    figure.suptitle(heading, fontsize=10, parse_math=title is not None and figures.is_mathematics(title))
    written = [label for each, label in labels.items() if label != each]
    figures.legend(figure, handles, written, loc="outside lower center", ncols=1 + across, fontsize=8, frameon=False)
    return figures.save_figure(figure, path, overwrite)
