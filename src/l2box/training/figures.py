"""The figures that TensorBoard shows."""

import math
from collections.abc import Mapping, Sequence

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from l2box.admm.model import Unfolded
from l2box.training.scores import Scores


def schedule_figure(detector: Unfolded) -> Figure:
    """Both penalties by layer, a colour to each plane and a line to each branch. Dots mark the untrained values."""
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    table = detector.schedule(torch.empty(0)).detach()
    for index, (name, constants) in enumerate(detector.schedule.constants.items()):
        axes = figure.add_subplot(1, 2, index + 1, xlabel="layer", title=f"{name} (rho_{index + 1}q)", yscale="log")
        for plane, constant in enumerate(constants):
            lines = axes.plot(range(1, detector.layers + 1), table[:, index, plane].numpy(), ".-", color=f"C{plane}")
            lines[0].set_label(f"q = {plane + 1}")
            axes.axhline(constant, color=f"C{plane}", linestyle=":")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend()
    return figure


def layer_figure(scores: Mapping[str, Scores]) -> Figure:
    """A detector without layers is drawn as a level line."""
    rates = {name: each.ber_by_layer() for name, each in scores.items()}
    layers = range(1, max(map(len, rates.values())) + 1)
    return _ber_figure("layer", {name: (layers, ber * (len(layers) // len(ber))) for name, ber in rates.items()})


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
