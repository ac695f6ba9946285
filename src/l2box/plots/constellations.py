"""Each user's equalised symbols over the points that the detector assumed."""

import math
from collections.abc import Collection, Sequence

import numpy as np
import torch
from matplotlib.figure import Figure

from l2box.plots.figures import COLOURS
from l2box.qam import Qam

MAX_PANELS = 64
PANEL_INCHES = 2.4
REACH = 1.7  # past the corners of every unit-energy grid, however it is rotated


def plot_symbols(symbols: np.ndarray, orders: Sequence[int], misfit: Collection[int]) -> Figure:
    """One panel for each user of (count, users) unit-energy symbols. Of very many, those who do not fit come first."""
    shown = sorted(sorted(range(len(orders)), key=lambda user: user not in misfit)[:MAX_PANELS])
    columns = len(shown) if len(shown) <= 4 else math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    figure = Figure((PANEL_INCHES * max(columns, 2), PANEL_INCHES * rows + 0.7), layout="constrained")
    for place, user in enumerate(shown, 1):
        axes, values = figure.add_subplot(rows, columns, place), symbols[:, user]
        real, imaginary = Qam(orders[user]).points(torch.zeros(()))[0].numpy()
        axes.scatter(*np.meshgrid(real, imaginary), s=120 / len(real), c="0.25", marker="+", linewidths=0.5, zorder=3)
        axes.scatter(values.real, values.imag, s=5, c=COLOURS[user in misfit], alpha=0.7, linewidths=0)
        # A few symbols in deep fades must not shrink the grid, but a wrong gain must show.
        reach = max(REACH, 1.2 * np.quantile(np.abs(values), 0.9)) if len(values) else REACH
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axes.set_title(f"User {user}" + (": does not fit" if user in misfit else ""), fontsize=9)
        axes.tick_params(labelsize=7)
    some = f", for {len(shown)} of {len(orders)} users" if len(shown) < len(orders) else ""
    figure.suptitle(f"{len(symbols):,} vectors after MMSE, over the assumed points (+){some}", fontsize=10)
    figure.supxlabel("In-phase", fontsize=9)
    figure.supylabel("Quadrature", fontsize=9)
    return figure
