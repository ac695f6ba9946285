"""What unfolded layers have learned, by layer."""

from typing import Any

from matplotlib.figure import Figure

from l2box.admm.schedule import NEUTRAL
from l2box.files.atomic import File
from l2box.general.building import layers_of
from l2box.plots import figures


def schedule(models: Any, path: File | None = None, *, overwrite: bool = False) -> Figure:
    """A panel for each learned scalar, with a colour for each bit plane. Dots mark the untrained values."""
    layers = layers_of(models)
    scalars = layers.schedule()
    across = min(len(scalars), 3) if len(scalars) > 2 else 1
    figure = Figure(figsize=(3.5 * across, 0.5 + 1.7 * -(-len(scalars) // across)), layout="constrained")
    for number, (name, values) in enumerate(scalars.items(), 1):
        axes = figure.add_subplot(-(-len(scalars) // across), across, number, xlabel="Layer", ylabel=name)
        untrained, lines = 0 * values + layers.schedule.untrained(name), []
        for plane, colour in zip(range(values.shape[1]), figures.COLOURS, strict=False):
            numbers = range(1, len(values) + 1)
            lines += axes.plot(numbers, values[:, plane].detach(), ".-", color=colour, label=f"q = {plane + 1}")[:1]
            axes.plot(numbers, untrained[:, plane, 0].detach(), ":", color=colour)
        axes.set_yscale("linear" if NEUTRAL.get(name) == 0 else "log")
    figures.legend(figure, lines, loc="outside upper center", ncols=len(lines), frameon=False)
    return figures.save_figure(figure, path, overwrite)
