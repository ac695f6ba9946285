"""Error rate against SNR."""

import math
from collections.abc import Mapping
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from l2box.evaluation.points import ML_ESTIMATE, RATES, Point
from l2box.evaluation.results import Results
from l2box.evaluation.sweep_table import axis_name, sweep_title
from l2box.files.atomic import File
from l2box.plots import figures
from l2box.plots.figures import COLOURS, MARKERS

_AXES = {"SNR": "SNR per receive antenna (dB)", "Eb/N0": "$E_b/N_0$ per receive antenna (dB)"}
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
    results = results if isinstance(results, Results) else Results.load(results)
    rate = results.rate(rate)
    if labels is None:
        labels = {each: "ML, a low estimate" if each == ML_ESTIMATE else each for each in results.settings["detectors"]}
    curves = {name: points for name in labels if (points := results.curve(name))}
    if not curves:
        raise ValueError("there are no points to plot")

    figure = Figure(figsize=(5.6, 4.2), layout="constrained")
    axes = figure.add_subplot(yscale="log", xlabel=_AXES[axis_name(results.points)], ylabel=RATES[rate][0])
    figures.set_title(axes, title, sweep_title(results.settings))
    styles = ({"color": colour, "marker": marker} for colour, marker in zip(cycle(COLOURS), cycle(MARKERS)))
    handles, clean = [], []
    for name, points in curves.items():
        about = results.settings["detectors"][name]
        style = _ML_STYLE if isinstance(about, dict) and about.get("kind") == ML_ESTIMATE else next(styles)
        handles.append(_draw_curve(axes, points, rate, style | {"label": labels[name]}))
        if snrs := [point.decibels for point in points if not getattr(point, rate)]:
            clean.append((snrs, {"color": style["color"], "marker": style["marker"]}))
    shown = [point for points in curves.values() for point in points]
    rates = [getattr(point, rate) for point in shown if getattr(point, rate)]
    rates = rates or [getattr(point, f"{rate}_interval")[1] for point in shown]
    figure.set_figheight(figure.get_figheight() + figures.mark_no_errors(figure, axes, clean) / 72)
    axes.set_ylim(min(rates) / 4, min(1.3 if rate == "bler" else 1.0, max(rates) * 3))
    if rate == "ber" and any(point.one_user_ber for point in results):
        handles += _draw_bound(axes, results.points)
    axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10]))
    figures.add_grid(axes)
    figures.place_legend(figure, axes, handles, [label for name, label in labels.items() if label != name])
    return figures.save_figure(figure, path, overwrite)


def _draw_curve(axes: Axes, points: list[Point], rate: str, style: dict[str, Any]) -> Line2D:
    snrs = [point.decibels for point in points]
    low, high = zip(*(getattr(point, f"{rate}_interval") for point in points), strict=True)
    rates = [getattr(point, rate) or math.nan for point in points]
    (line,) = axes.plot(snrs, rates, markersize=4.5, linewidth=1.3, **style)
    colour = style["color"]
    seen = [index for index, point in enumerate(points) if getattr(point, rate)]
    axes.vlines([snrs[i] for i in seen], [low[i] for i in seen], [high[i] for i in seen], color=colour, linewidth=0.9)
    return line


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
