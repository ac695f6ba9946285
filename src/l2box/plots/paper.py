"""The paper's other two figures: run time by size, and residual by iteration."""

from collections.abc import Mapping, Sequence
from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from l2box.evaluation.results import Results
from l2box.files.atomic import File
from l2box.plots.figures import COLOURS, legend, styles

LEAST_RESIDUAL = 1e-10  # the foot of the axis: a converged run falls on to the rounding of the arithmetic


def run_times(sweeps: Sequence[Results | File], labels: Mapping[str, str] | None = None) -> Figure:
    """Time per vector against users, from one sweep for each size. `labels` picks detectors and names them."""
    loaded = [sweep if isinstance(sweep, Results) else Results.load(sweep) for sweep in sweeps]
    loaded.sort(key=lambda sweep: sweep.settings["link"]["users"])
    if labels is None:
        labels = {point.detector: point.detector for sweep in loaded for point in sweep}
    axes = _axes("Users", "Microseconds per vector")
    for name, style in zip(labels, styles(), strict=False):
        times = {
            sweep.settings["link"]["users"]: 1e6 * sum(p.seconds for p in points) / sum(p.vectors for p in points)
            for sweep in loaded
            if (points := [point for point in sweep if point.detector == name and point.seconds])
        }
        if times:
            axes.plot(list(times), list(times.values()), ms=4.5, lw=1.3, label=labels[name], **style)
    axes.set_xticks([sweep.settings["link"]["users"] for sweep in loaded])
    return _finish(axes, [label for name, label in labels.items() if label != name], columns=3)


def residuals(curves: Mapping[str, Sequence[float]]) -> Figure:
    """The residual after each iteration, as `l2box.admm.analysis.convergence` gives it, for each label."""
    axes = _axes("Iteration", r"Residual $\sum_q \|\bar{x}_q^{k+1} - \bar{x}_q^k\|^2$")
    for (label, curve), colour in zip(curves.items(), cycle(COLOURS)):
        axes.semilogx(range(1, len(curve) + 1), curve, color=colour, lw=1.3, label=label)
    highest = max((value for curve in curves.values() for value in curve), default=0)
    if highest > LEAST_RESIDUAL:
        axes.set_ylim(max(axes.get_ylim()[0], LEAST_RESIDUAL), 5 * highest)
    return _finish(axes, list(curves), columns=2)


def _axes(xlabel: str, ylabel: str) -> Axes:
    axes = Figure(figsize=(5.6, 4.8), layout="constrained").add_subplot(xlabel=xlabel, ylabel=ylabel, yscale="log")
    axes.grid(color="0.82", linewidth=0.6)
    return axes


def _finish(axes: Axes, written: list[str], columns: int) -> Figure:
    if not axes.lines:
        raise ValueError("there are no points to plot")
    figure = axes.get_figure()
    assert isinstance(figure, Figure)
    legend(figure, axes.lines, written, loc="outside lower center", ncols=columns, fontsize=8, frameon=False)
    return figure
