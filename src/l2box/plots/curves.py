"""Error rate against SNR."""

import math
import os
from collections import Counter
from collections.abc import Mapping
from itertools import cycle
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from l2box import checks
from l2box.evaluation.points import Point
from l2box.evaluation.results import Results
from l2box.evaluation.table import link_title
from l2box.files.atomic import atomic_path, refuse_existing
from l2box.files.results import require_writable

SUFFIXES = (".png", ".pdf")
# Okabe and Ito's colours, which colour-blind readers can tell apart, and two darker ones in place of their yellow.
# The lists differ in length, so that the pairs repeat late.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#5d3a9b", "#7f5a2a", "#777777")
MARKERS = ("o", "s", "^", "D", "P", "X", "<", ">", "p", "h", "*")
LEGEND_ROWS_INSIDE = 5
LONG_LABEL, KEY_WIDTH, LEGEND_WIDTH = 28, 8, 90  # in characters


def ber_curves(
    results: Results | str | os.PathLike[str],
    path: str | os.PathLike[str] | None = None,
    *,
    rate: str = "ber",
    labels: Mapping[str, str] | None = None,
    title: str | None = None,
    overwrite: bool = False,
) -> Figure:
    """Plot results, or a results file, with 95% intervals, and save it if `path` names a .png or .pdf.

    `rate` is "ber", which comes with the one-user bound, or "ser". `labels` picks detectors, in the order of
    the legend, and names them. A point with no errors is an open triangle at its upper limit.
    """
    checks.choice("rate", rate, ("ber", "ser"))
    if path is not None and not overwrite:
        refuse_existing(path, "pass overwrite=True")
    results = results if isinstance(results, Results) else Results.load(results)
    labels = {name: name for name in results.settings["detectors"]} if labels is None else labels
    curves = [(label, points) for name, label in labels.items() if (points := results.curve(name))]
    if not curves:
        raise ValueError("there are no points to plot")

    figure = Figure(figsize=(5.6, 4.2), layout="constrained")
    axes = figure.add_subplot(yscale="log", xlabel="SNR per receive antenna (dB)")
    axes.set_ylabel("Bit error rate" if rate == "ber" else "Symbol error rate")
    axes.set_title(link_title(results.settings["link"]) if title is None else title, fontsize=10, wrap=True)
    limits: Counter[tuple[float, float]] = Counter()
    handles = [
        _draw_curve(axes, points, rate, label, colour, marker, limits)
        for (label, points), colour, marker in zip(curves, cycle(COLOURS), cycle(MARKERS))
    ]
    shown = [point for _, points in curves for point in points]
    rates = [getattr(point, rate) or getattr(point, f"{rate}_interval")[1] for point in shown]
    axes.set_ylim(min(rates) / 4, min(1.0, max(rates) * 3))
    if rate == "ber":
        handles += _draw_bound(axes, results.points)
    if not all(point.bit_errors for point in shown):
        handles.append(Line2D([], [], color="black", marker="v", mfc="none", ls="", label="no errors: upper limit"))
    axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10]))
    axes.grid(which="major", color="0.82", linewidth=0.6)
    axes.grid(which="minor", color="0.93", linewidth=0.4)
    axes.set_axisbelow(True)
    _add_legend(figure, axes, handles)
    if path is not None:
        save_figure(figure, path)
    return figure


def figure_format(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"a plot must end in {' or '.join(SUFFIXES)}, got {os.fspath(path)!r}")
    return suffix[1:]


def check_figure_path(path: str | os.PathLike[str], overwrite: bool) -> None:
    """Refuse a plot that could not be saved, before the work that it would show."""
    figure_format(path)
    if not overwrite:
        refuse_existing(path)
    require_writable(path)


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a PNG at print resolution, or a PDF without the Type 3 fonts that publishers refuse."""
    kind = figure_format(path)
    metadata = {"CreationDate": None} if kind == "pdf" else None  # the same results give the same bytes
    with atomic_path(path) as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(scratch, format=kind, dpi=300, metadata=metadata, bbox_inches="tight")


def _draw_curve(
    axes: Axes,
    points: list[Point],
    rate: str,
    label: str,
    colour: str,
    marker: str,
    limits: Counter[tuple[float, float]],
) -> Line2D:
    snrs = [point.snr_db for point in points]
    low, high = zip(*(getattr(point, f"{rate}_interval") for point in points), strict=True)
    rates = [getattr(point, rate) or math.nan for point in points]
    (line,) = axes.plot(snrs, rates, color=colour, marker=marker, markersize=4.5, linewidth=1.3, label=label)
    seen = [index for index, point in enumerate(points) if point.bit_errors]
    unseen = [index for index, point in enumerate(points) if not point.bit_errors]
    axes.vlines([snrs[i] for i in seen], [low[i] for i in seen], [high[i] for i in seen], color=colour, linewidth=0.9)
    # Detectors that reach one cap without errors share a limit, so each later triangle goes round the earlier ones.
    for i in unseen:
        size = 5 + 3 * min(limits[snrs[i], high[i]], 3)
        limits[snrs[i], high[i]] += 1
        axes.plot(snrs[i], high[i], color=colour, marker="v", markersize=size, mfc="none", mew=0.8, ls="")
    return line


def _draw_bound(axes: Axes, points: list[Point]) -> list[Line2D]:
    """At each SNR, the bound of the point that saw the most channels."""
    best = {point.snr_db: point.one_user_ber for point in sorted(points, key=lambda point: point.channels)}
    snrs = sorted(best)
    marker = "_" if len(snrs) == 1 else ""
    bound = [best[snr] or math.nan for snr in snrs]
    # The axis may grow by two decades to show a bound that lies wholly below the curves.
    bottom, highest = axes.get_ylim()[0], max(best.values())
    axes.set_ylim(bottom=max(min(bottom, highest / 4), bottom / 100))
    return axes.plot(snrs, bound, color="black", ls="--", lw=1, marker=marker, label="one-user bound", zorder=1.5)


def _add_legend(figure: Figure, axes: Axes, handles: list[Line2D]) -> None:
    """Inside while it is small, and below where it could hide a curve."""
    lengths = [len(str(handle.get_label())) for handle in handles]
    if len(handles) <= LEGEND_ROWS_INSIDE and max(lengths) <= LONG_LABEL:
        axes.legend(handles=handles, fontsize=8, framealpha=0.9)
        return
    widths = {n: sum(part.max(initial=0) + KEY_WIDTH for part in np.array_split(lengths, n)) for n in (2, 3, 4)}
    columns = max((n for n, width in widths.items() if width <= LEGEND_WIDTH), default=1)
    figure.set_figheight(figure.get_figheight() + 0.18 * math.ceil(len(handles) / columns))
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, fontsize=8, frameon=False)
