"""The figures that TensorBoard shows, beside the schedule."""

import math
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from l2box.detector import Detector
from l2box.plots.figures import add_grid, legend
from l2box.training.scores import Scores

COLUMNS, MAX_PANELS, MAX_POINTS = 4, 16, 200


def parameter_figure(detector: Detector) -> Figure:
    """The first trained parameters of any detector: short ones entry by entry, and others as histograms."""
    trained = [(name, value) for name, value in detector.named_parameters() if value.requires_grad][:MAX_PANELS]
    rows, columns = math.ceil(len(trained) / COLUMNS), min(len(trained), COLUMNS)
    figure = Figure(figsize=(3.4 * columns, 2.8 * rows), layout="constrained")
    for place, (name, value) in enumerate(trained, 1):
        axes = figure.add_subplot(rows, columns, place, title=f"|{name}|" if value.is_complex() else name)
        entries = (value.abs() if value.is_complex() else value).flatten().tolist()
        if len(entries) > MAX_POINTS:
            axes.hist(entries, 40)
        else:
            axes.plot(range(1, len(entries) + 1), entries, ".-")
    return figure


def layer_figure(scores: Mapping[str, Scores]) -> Figure:
    """A detector without layers is drawn as a level line."""
    counts = {name: each.counts for name, each in scores.items()}
    depth, curves = len(counts["trained"].layer_bit_errors), {}
    for name, each in counts.items():
        errors = each.layer_bit_errors or [each.bit_errors] * depth
        curves[name] = range(1, len(errors) + 1), [count / each.bits for count in errors]
    return _ber_figure("Layer", curves)


def snr_figure(scores: Mapping[str, Scores]) -> Figure:
    return _ber_figure("SNR (dB)", {name: each.ber_by_snr() for name, each in scores.items()})


def _ber_figure(label: str, curves: Mapping[str, tuple[Sequence[float], Sequence[float]]]) -> Figure:
    figure = Figure(figsize=(5.0, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel=label, ylabel="Validation BER")
    for name, (x, ber) in curves.items():
        axes.plot(x, [rate or math.nan for rate in ber], ".-", label=name)
    if any(rate > 0 for _, ber in curves.values() for rate in ber):
        axes.set_yscale("log")
    axes.locator_params("x", integer=True)
    add_grid(axes)
    legend(figure, axes.lines, loc="outside upper center", ncols=len(curves), frameon=False)
    return figure
