"""What unfolded layers have learned, by layer."""

import math
from collections.abc import Mapping
from itertools import cycle
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from l2box.admm.schedule import NEUTRAL
from l2box.catalog.schedules import SYMBOLS, schedules_of
from l2box.files.atomic import File
from l2box.plots import figures

COLUMN_INCHES = 3.5  # the width of a journal's column
PANEL_INCHES, ROW_INCHES = 1.45, 0.17  # the heights of a panel, and of a row in the legend
SHORT_LABEL = 12  # three of these fit across a column


def schedule(models: Any, path: File | None = None, *, overwrite: bool = False) -> Figure:
    """Plot each learned scalar by layer, with a curve for each bit plane. The penalties alone fill a journal's column.

    Dotted lines are the untrained values, and faint ones are further branches.

    Args:
        models: a model or its checkpoint, a list of checkpoints, or a dict of labels and either.
        path: a .png, .pdf or .svg file to save the figure in.
        overwrite: replace an existing file.

    >>> [axes.get_ylabel() for axes in schedule("64x32-16qam").axes]
    ['$\\\\rho_{1,q}$', '$\\\\rho_{2,q}$']
    """
    schedules = schedules_of(models)
    names = list({name: None for each in schedules.values() for name in each()})
    across = 1 if len(names) <= 4 else 3
    down = math.ceil(len(names) / across)
    figure = Figure(layout="constrained")
    panels = {name: figure.add_subplot(down, across, number) for number, name in enumerate(names, 1)}

    handles, styles = [], zip(cycle(figures.COLOURS), cycle(figures.MARKERS))
    for label, own in schedules.items():
        scalars = {name: values.detach().cpu() for name, values in own().items()}
        planes = max(values.shape[1] for values in scalars.values())
        for plane, (colour, marker) in zip(range(planes), styles, strict=False):
            style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 2.5, "linewidth": 1}
            text = label if label and planes == 1 else f"{label}, q = {plane + 1}".removeprefix(", ")
            handles.append(Line2D([], [], label=text, **style))
            for name in (name for name, values in scalars.items() if plane < values.shape[1]):
                values, untrained = scalars[name][:, plane], own.untrained(name).cpu()[:, plane, 0]
                layers = range(1, len(values) + 1)
                panels[name].plot(layers, values[:, 0], **style)
                panels[name].plot(layers, untrained, ":", color=colour, linewidth=1)
                for branch in values.T[1:]:
                    panels[name].plot(layers, branch, color=colour, linewidth=0.6, alpha=0.3)
    handles.append(Line2D([], [], color="0.4", linestyle=":", linewidth=1, label="untrained"))

    for number, (name, axes) in enumerate(panels.items()):
        axes.set_ylabel(SYMBOLS[name].format("q") if name in SYMBOLS else name, fontsize=9)
        axes.set_xlabel("Layer" if number >= len(names) - across else "", fontsize=9)
        low, high = axes.dataLim.intervaly  # within a decade, a logarithmic axis has only long labels
        axes.set_yscale("linear" if NEUTRAL.get(name) == 0 or high < 10 * low else "log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axes.tick_params(which="both", labelsize=8)
        figures.add_grid(axes)
    columns = across * (3 if max(len(str(each.get_label())) for each in handles) <= SHORT_LABEL else 1)
    rows = math.ceil(len(handles) / columns)
    figure.set_size_inches(COLUMN_INCHES * min(across, 2), PANEL_INCHES * down + ROW_INCHES * (rows + 2))
    written = [str(each.get_label()) for each in handles if isinstance(models, Mapping)]
    figures.legend(figure, handles, written, loc="outside upper center", ncols=columns, fontsize=8, frameon=False)
    return figures.save_figure(figure, path, overwrite)
