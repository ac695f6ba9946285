"""A sweep's error rates, against SNR and against layer."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from l2box.checks import Record, choice
from l2box.evaluation.points import ML_ESTIMATE, RATES, Point
from l2box.evaluation.results import Results
from l2box.evaluation.sweep_table import axis_name, sweep_title
from l2box.files.atomic import File
from l2box.plots import figures

PANELS_ACROSS = 3
_AXES = {"SNR": "SNR per receive antenna (dB)", "Eb/N0": "$E_b/N_0$ per receive antenna (dB)"}
_BY_LAYER: Record = {"markersize": 3.5, "linewidth": 1.2}
_ML_STYLE = {"color": "black", "marker": ".", "linestyle": ":"}


def ber_curves(
    results: Results | File,
    path: File | None = None,
    *,
    rate: str | None = None,
    labels: Mapping[str, str] | None = None,
    title: str | None = None,
    overwrite: bool = False,
) -> Figure:
    """Plot error rates with their 95% intervals. Points with no errors are in a strip under the scale.

    Args:
        results: of a sweep, or its file.
        path: a .png, .pdf or .svg file to save the figure in.
        rate: "ber", which comes with the one-user bound, "ser" or "bler". By default "bler" for a coded sweep.
        labels: picks detectors, in the order of the legend, and names them. The others are left out.
            These may hold $mathematics$.
        title: in place of the link's description.
        overwrite: replace an existing file.

    >>> import l2box
    >>> results = l2box.ber({"zf": l2box.load("zf")}, l2box.Link(8, 4), [5, 10], max_vectors=50)
    >>> ber_curves(results, rate="ser").axes[0].get_ylabel()
    'Symbol error rate'
    """
    results, curves, written = _curves(results, labels)
    rate = results.rate(rate)
    figure = Figure(figsize=(5.6, 4.2), layout="constrained")
    axes = figure.add_subplot(yscale="log", xlabel=_AXES[axis_name(results.points)], ylabel=RATES[rate][0])
    figures.set_title(axes, title, sweep_title(results.settings))
    handles, clean, rates, limits = [], [], [], []
    for points, style in curves:
        snrs, own, low, high = np.transpose([_measured(point, rate) for point in points])
        seen = own > 0
        handles += axes.plot(snrs, np.where(seen, own, np.nan), markersize=4.5, linewidth=1.3, **style)
        axes.vlines(snrs[seen], low[seen], high[seen], color=style["color"], linewidth=0.9)
        if not seen.all():
            clean.append((snrs[~seen], style))
        rates.extend(own[seen])
        limits.extend(high)
    figure.set_figheight(figure.get_figheight() + figures.mark_no_errors(figure, axes, clean) / 72)
    rates = rates or limits
    axes.set_ylim(min(rates) / 4, min(1.3 if rate == "bler" else 1.0, max(rates) * 3))
    if rate == "ber" and any(point.one_user_ber for point in results):
        handles += _draw_bound(axes, results.points)
    axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10]))
    figures.add_grid(axes)
    figures.place_legend(figure, axes, handles, written)
    return figures.save_figure(figure, path, overwrite)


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
    name, errors, trials = RATES[choice("rate", rate, ("ber", "ser"))]
    results, curves, written = _curves(results, labels)
    snrs = sorted({point.decibels for points, _ in curves for point in points if point.layer_bit_errors})
    if not snrs:
        raise ValueError("there are no counts by layer to plot: the sweep needs by_layer, and a detector with layers")

    across, down = min(len(snrs), PANELS_ACROSS), math.ceil(len(snrs) / PANELS_ACROSS)
    figure = Figure(figsize=(max(5.6, 3.4 * across), 0.9 + 3.1 * down), layout="constrained")
    for number, snr in enumerate(snrs):
        axes = figure.add_subplot(down, across, number + 1, xlabel="Layer", ylabel="" if number % across else name)
        shown = [(point, style) for points, style in curves for point in points if point.decibels == snr]
        for point, style in shown:
            if rates := [count / getattr(point, trials) or math.nan for count in getattr(point, f"layer_{errors}")]:
                axes.plot(range(1, len(rates) + 1), rates, markevery=1 + len(rates) // 40, **_BY_LAYER, **style)
            if getattr(point, errors):
                axes.axhline(getattr(point, rate), color=style["color"], linestyle="--", linewidth=1)
        if any(point.bit_errors or any(point.layer_bit_errors) for point, _ in shown):
            axes.set_yscale("log")
        axes.set_title(f"{axis_name(results.points)} {snr:g} dB", fontsize=9)
        axes.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, steps=[1, 2, 5, 10]))
        figures.add_grid(axes)
    handles = [
        Line2D([], [], **_BY_LAYER, **style | ({} if points[0].layer_bit_errors else {"marker": "", "linestyle": "--"}))
        for points, style in curves
    ]
    handles.append(Line2D([], [], color="0.5", linestyle="--", linewidth=1, label="dashed: the detector's output"))
    heading = sweep_title(results.settings) if title is None else title
    figure.suptitle(heading, fontsize=10, parse_math=figures.is_mathematics(title or ""))
    figures.legend(figure, handles, written, loc="outside lower center", ncols=1 + across, fontsize=8, frameon=False)
    return figures.save_figure(figure, path, overwrite)


def _curves(source: Results | File, labels: Mapping[str, str] | None) -> tuple[Results, list[Any], list[str]]:
    """The results; the points and the style of each curve that is picked; and the labels that the caller wrote."""
    results = source if isinstance(source, Results) else Results.load(source)
    detectors = results.settings["detectors"]
    if labels is None:
        labels = {name: "ML, a low estimate" if name == ML_ESTIMATE else name for name in detectors}
    styles, curves = figures.styles(), []
    for name in filter(results.curve, labels):
        style = _ML_STYLE if detectors[name].get("kind") == ML_ESTIMATE else next(styles)
        curves.append((results.curve(name), style | {"label": labels[name]}))
    if not curves:
        raise ValueError("there are no points to plot")
    return results, curves, [label for name, label in labels.items() if label != name]


def _measured(point: Point, rate: str) -> list[float]:
    """Its place on the axis, its rate, and the limits of that."""
    return [point.decibels, getattr(point, rate), *getattr(point, f"{rate}_interval")]


def _draw_bound(axes: Axes, points: list[Point]) -> list[Line2D]:
    """At each SNR, the bound of the point that saw the most channels."""
    best = {point.decibels: point.one_user_ber for point in sorted(points, key=lambda point: point.channels)}
    snrs = sorted(best)
    marker = "_" if len(snrs) == 1 else ""
    bound = [best[snr] or math.nan for snr in snrs]
    # The axis may grow by two decades to show a bound that lies wholly below the curves.
    bottom, highest = axes.get_ylim()[0], max(best.values())
    axes.set_ylim(bottom=max(min(bottom, highest / 4), bottom / 100))
    return axes.plot(snrs, bound, color="black", ls="--", lw=1, marker=marker, label="one-user bound", zorder=1.5)
