"""Error rate against SNR."""

import math
from collections import Counter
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
from l2box.plots import figures
from l2box.plots.figures import COLOURS, MARKERS, File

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
    """Plot error rates with their 95% intervals. A point with no errors is an open triangle at its upper limit.

    Args:
        results: of a sweep, or its file.
        path: a .png, .pdf or .svg file to save the figure in.
        rate: "ber", which comes with the one-user bound, "ser" or "bler". By default "bler" for a coded sweep.
        labels: picks detectors, in the order of the legend, and names them. These may hold $mathematics$.
        title: in place of the link's description.
        overwrite: replace an existing file.

    >>> import l2box
    >>> results = l2box.ber({"zf": l2box.load("zf")}, l2box.Link(8, 4), [5, 10], max_vectors=50)
    >>> ber_curves(results, rate="ser").axes[0].get_ylabel()
    'Symbol error rate'
    """
    if path is not None:
        figures.check_figure_path(path, overwrite, "pass overwrite=True")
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
    limits: Counter[tuple[float, float]] = Counter()
    styles = ({"color": colour, "marker": marker} for colour, marker in zip(cycle(COLOURS), cycle(MARKERS)))
    handles = []
    for name, points in curves.items():
        style = _ML_STYLE if name == ML_ESTIMATE else next(styles)
        handles.append(_draw_curve(axes, points, rate, style | {"label": labels[name]}, limits))
    shown = [point for points in curves.values() for point in points]
    rates = [getattr(point, rate) or getattr(point, f"{rate}_interval")[1] for point in shown]
    axes.set_ylim(min(rates) / 4, min(1.3 if rate == "bler" else 1.0, max(rates) * 3))
    if rate == "ber":
        handles += _draw_bound(axes, results.points)
    if not all(getattr(point, rate) for point in shown):
        handles.append(Line2D([], [], color="black", marker="v", mfc="none", ls="", label="no errors: upper limit"))
    axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10]))
    figures.add_grid(axes)
    figures.place_legend(figure, axes, handles, [label for name, label in labels.items() if label != name])
    if path is not None:
        figures.save_figure(figure, path)
    return figure


def _draw_curve(
    axes: Axes,
    points: list[Point],
    rate: str,
    style: dict[str, Any],
    limits: Counter[tuple[float, float]],
) -> Line2D:
    snrs = [point.decibels for point in points]
    low, high = zip(*(getattr(point, f"{rate}_interval") for point in points), strict=True)
    rates = [getattr(point, rate) or math.nan for point in points]
    (line,) = axes.plot(snrs, rates, markersize=4.5, linewidth=1.3, **style)
    colour = style["color"]
    seen = [index for index, point in enumerate(points) if getattr(point, rate)]
    unseen = [index for index, point in enumerate(points) if not getattr(point, rate)]
    axes.vlines([snrs[i] for i in seen], [low[i] for i in seen], [high[i] for i in seen], color=colour, linewidth=0.9)
    # Detectors that reach one cap without errors share a limit, so each later triangle goes round the earlier ones.
    for i in unseen:
        size = 5 + 3 * min(limits[snrs[i], high[i]], 3)
        limits[snrs[i], high[i]] += 1
        axes.plot(snrs[i], high[i], color=colour, marker="v", markersize=size, mfc="none", mew=0.8, ls="")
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
