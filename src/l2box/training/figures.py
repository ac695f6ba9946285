"""The figures that TensorBoard shows."""

import math
from collections.abc import Mapping, Sequence

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from l2box.admm.iteration import Layer
from l2box.admm.model import Unfolded
from l2box.admm.schedule import ADDITIVE
from l2box.detector import Detector
from l2box.training.scores import Scores

COLUMNS, MAX_PANELS, MAX_POINTS = 4, 12, 200


def schedule_figure(detector: Unfolded) -> Figure:
    """Each learned scalar by layer, a colour to each plane and a line to each branch. Dots mark untrained values."""
    names, planes = list(detector.schedule.offsets), range(detector.qam.planes)
    rows, columns = -(-len(names) // COLUMNS), min(len(names), COLUMNS)
    figure = Figure(figsize=(3.4 * columns, 2.8 * rows), layout="constrained")
    table = detector.schedule(torch.empty(0)).detach()
    for place, name in enumerate(names, 1):
        scale = "linear" if name in ADDITIVE else "log"
        axes = figure.add_subplot(rows, columns, place, xlabel="layer", title=name, yscale=scale)
        untrained = detector.schedule.constants.get(name, [float(name not in ADDITIVE)] * len(planes))
        for plane in planes:
            values = table[:, Layer._fields.index(name), plane].numpy()
            axes.plot(range(1, len(table) + 1), values, ".-", color=f"C{plane}")[0].set_label(f"q = {plane + 1}")
            axes.axhline(untrained[plane], color=f"C{plane}", linestyle=":")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.axes[0].legend()
    return figure


def parameter_figure(detector: Detector) -> Figure:
    """The first trained parameters of any detector: short ones entry by entry, and others as histograms."""
    trained = [(name, value) for name, value in detector.named_parameters() if value.requires_grad][:MAX_PANELS]
    rows, columns = -(-len(trained) // COLUMNS), min(len(trained), COLUMNS)
    figure = Figure(figsize=(3.4 * columns, 2.8 * rows), layout="constrained")
    for place, (name, value) in enumerate(trained, 1):
        axes = figure.add_subplot(rows, columns, place, title=f"|{name}|" if value.is_complex() else name)
        entries = (value.abs() if value.is_complex() else value).detach().flatten().cpu().double().numpy()
        if len(entries) > MAX_POINTS:
            axes.hist(entries, 40)
        else:
            axes.plot(range(1, len(entries) + 1), entries, ".-")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def layer_figure(scores: Mapping[str, Scores]) -> Figure:
    """A detector without layers is drawn as a level line."""
    layers = range(1, max(len(each.by_layer) for each in scores.values()) + 1)
    rates = {name: [each.by_layer.get(layer, each.counts).ber for layer in layers] for name, each in scores.items()}
    return _ber_figure("layer", {name: (layers, ber) for name, ber in rates.items()})


def snr_figure(scores: Mapping[str, Scores]) -> Figure:
    return _ber_figure("SNR (dB)", {name: each.ber_by_snr() for name, each in scores.items()})


def _ber_figure(label: str, curves: Mapping[str, tuple[Sequence[float], Sequence[float]]]) -> Figure:
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel=label, ylabel="validation BER")
    for name, (x, ber) in curves.items():
        axes.plot(x, [rate or math.nan for rate in ber], ".-", label=name)
    if any(rate > 0 for _, ber in curves.values() for rate in ber):
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
