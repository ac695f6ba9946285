"""The figures that TensorBoard shows. Fixed margins and few, plain ticks keep them quick to draw."""

import math
from collections.abc import Mapping, Sequence

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from l2box.admm.iteration import Layer
from l2box.admm.model import Unfolded
from l2box.admm.schedule import ADDITIVE
from l2box.detector import Detector
from l2box.training.scores import Scores

COLUMNS, MAX_PANELS, MAX_POINTS = 4, 16, 200
READOUT = ("a0", "a1", "a2", "b0", "b1")


def schedule_figure(detector: Unfolded) -> Figure:
    """Each learned scalar by layer, a colour to each plane and a line to each branch. Dots mark untrained values."""
    names, planes = list(detector.schedule.offsets), range(detector.qam.planes)
    figure, panels = _panels(len(names) + (detector.learn == "all"))
    table = detector.schedule(torch.empty(0)).detach()
    for axes, name in zip(panels, names, strict=False):
        untrained = detector.schedule.constants.get(name, [float(name not in ADDITIVE)] * len(planes))
        for plane in planes:
            values = table[:, Layer._fields.index(name), plane].numpy()
            axes.plot(range(1, len(table) + 1), values, ".-", color=f"C{plane}")[0].set_label(f"q = {plane + 1}")
            axes.axhline(untrained[plane], color=f"C{plane}", linestyle=":")
        axes.set(xlabel="layer", title=name)
        if name not in ADDITIVE:
            _logarithmic(axes)
    panels[0].legend()
    if detector.learn == "all":
        panels[-1].bar(range(len(READOUT)), detector.readout.coefficients(table).tolist(), tick_label=READOUT)
        panels[-1].set_title("readout")
    return figure


def parameter_figure(detector: Detector) -> Figure:
    """The first trained parameters of any detector: short ones entry by entry, and others as histograms."""
    trained = [(name, value) for name, value in detector.named_parameters() if value.requires_grad][:MAX_PANELS]
    figure, panels = _panels(len(trained))
    for axes, (name, value) in zip(panels, trained, strict=True):
        entries = (value.abs() if value.is_complex() else value).detach().flatten().cpu().double().numpy()
        if len(entries) > MAX_POINTS:
            axes.hist(entries, 40)
        else:
            axes.plot(range(1, len(entries) + 1), entries, ".-")
        axes.set_title(f"|{name}|" if value.is_complex() else name)
    return figure


def layer_figure(scores: Mapping[str, Scores]) -> Figure:
    """A detector without layers is drawn as a level line."""
    layers = range(1, max(len(each.by_layer) for each in scores.values()) + 1)
    rates = {name: [each.by_layer.get(layer, each.counts).ber for layer in layers] for name, each in scores.items()}
    return _ber_figure("layer", {name: (layers, ber) for name, ber in rates.items()})


def snr_figure(scores: Mapping[str, Scores]) -> Figure:
    return _ber_figure("SNR (dB)", {name: each.ber_by_snr() for name, each in scores.items()})


def _ber_figure(label: str, curves: Mapping[str, tuple[Sequence[float], Sequence[float]]]) -> Figure:
    figure, (axes,) = _panels(1, width=5.0, height=3.6)
    for name, (x, ber) in curves.items():
        axes.plot(x, [rate or math.nan for rate in ber], ".-", label=name)
    if any(rate > 0 for _, ber in curves.values() for rate in ber):
        _logarithmic(axes)
    axes.set(xlabel=label, title="validation BER")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _panels(count: int, width: float = 3.4, height: float = 2.8) -> tuple[Figure, list[Axes]]:
    """`count` panels in rows, each of this many inches with its margins."""
    rows, columns = -(-count // COLUMNS), min(count, COLUMNS)
    figure, panels = Figure(figsize=(width * columns, height * rows)), []
    for row, column in (divmod(place, columns) for place in range(count)):
        left, bottom = (column + 0.7 / width) / columns, (rows - 1 - row + 0.55 / height) / rows
        panels.append(figure.add_axes((left, bottom, (1 - 0.85 / width) / columns, (1 - 0.95 / height) / rows)))
        panels[-1].xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure, panels


def _logarithmic(axes: Axes) -> None:
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    in_each_decade = (1, 3) if high < 1000 * low else (1,)
    axes.yaxis.set_major_locator(MaxNLocator(4) if high < 10 * low else LogLocator(subs=in_each_decade))
    axes.yaxis.set_major_formatter("{x:.3g}")
    axes.yaxis.set_minor_locator(NullLocator())
