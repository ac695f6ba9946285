"""A sweep as text for the terminal."""

from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

from l2box.evaluation.paper_table import Cell, Column, Table
from l2box.evaluation.points import RATES, Point
from l2box.evaluation.table import format_rows, link_title

Columns = dict[str, Callable[[Point], object]]
Curves = Sequence[tuple[str, list[Point]]]  # with their labels


def sweep_title(settings: Mapping[str, Any]) -> str:
    """One line for the link and any code. Sweeps that are shown together bring a title of their own."""
    if "title" in settings:
        return str(settings["title"])
    parts = [link_title(settings["link"])]
    if settings.get("code"):
        parts.append(str(settings["code"]))
    if settings.get("passes", 1) > 1:
        parts.append(f"{settings['passes']} passes")
    return ", ".join(parts)


def axis_name(points: Sequence[Point]) -> str:
    return "Eb/N0" if any(point.ebn0_db is not None for point in points) else "SNR"


def format_points(points: Sequence[Point]) -> str:
    """A row for each point."""
    columns: Columns = {"detector": lambda point: point.detector}
    columns[f"{axis_name(points)} dB"] = lambda point: f"{point.decibels:g}"
    columns |= _CODED if any(point.blocks for point in points) else _UNCODED
    columns["vectors"] = lambda point: point.vectors
    columns["us/vector"] = lambda point: f"{1e6 * point.seconds_per_vector:.1f}" if point.seconds else "-"
    columns["stop"] = lambda point: point.stop
    if all(point.information is None for point in points):
        del columns["info/bit"]
    return format_rows([list(columns), *([cell(point) for cell in columns.values()] for point in points)], (0, -1))


def format_layers(curve: Sequence[Point]) -> str:
    """One detector's bit errors and their rate, with a row for each layer and a column for each SNR."""
    header = ["layer", *(f"{point.decibels:g} dB" for point in curve)]
    columns = [[_counted(errors, point.bits) for errors in point.layer_bit_errors] for point in curve]
    rows = [[layer, *cells] for layer, cells in enumerate(zip_longest(*columns, fillvalue="-"), 1)]
    output = ["output", *(_counted(point.bit_errors, point.bits) for point in curve)]
    return f"{curve[0].detector}: BER (bit errors) after each layer\n{format_rows([header, *rows, output])}"


def table_by_snr(title: str, curves: Curves, rate: str) -> Table:
    """For a paper: each rate, with its 95% limits and its errors."""
    name, errors, _ = RATES[rate]

    def cell(point: Point) -> Cell:
        low, high = getattr(point, f"{rate}_interval")
        return {rate.upper(): getattr(point, rate), "low": low, "high": high, "errors": getattr(point, errors)}

    columns = [Column(label, {point.decibels: cell(point) for point in points}) for label, points in curves]
    axis = axis_name([point for _, points in curves for point in points])
    return Table(f"{name}, with the errors counted: {title}", f"{axis} (dB)", columns)


def table_by_layer(title: str, curves: Curves, rate: str) -> Table:
    name, errors, trials = RATES[rate]
    columns = []
    for label, point in ((label, point) for label, points in curves for point in points if point.layer_bit_errors):
        counts, sent = enumerate(getattr(point, f"layer_{errors}"), 1), getattr(point, trials)
        cells: Any = {layer: {rate.upper(): count / sent, "errors": count} for layer, count in counts}
        columns.append(Column(f"{label} at {point.decibels:g} dB", cells))
    if not columns:
        raise ValueError("there are no counts by layer: the sweep needs by_layer, and a detector with layers")
    return Table(f"{name} after each layer, with the errors counted: {title}", "Layer", columns)


def _counted(errors: int, trials: int) -> str:
    return f"{errors / trials:.3e} ({errors})" if errors else "- (0)"


def _rate(rate: float, interval: tuple[float, float]) -> str:
    return f"{rate:.3e}" if rate else f"<{interval[1]:.2e}"


def _interval(rate: float, interval: tuple[float, float]) -> str:
    return "{:.2e}..{:.2e}".format(*interval) if rate else "no errors"


def _information(point: Point) -> str:
    return "-" if point.information is None else f"{point.information:.4f}"


_UNCODED: Columns = {
    "BER": lambda point: _rate(point.ber, point.ber_interval),
    "95% interval": lambda point: _interval(point.ber, point.ber_interval),
    "SER": lambda point: _rate(point.ser, point.ser_interval),
    "info/bit": _information,
    "bit errors": lambda point: point.bit_errors,
    "symbol errors": lambda point: point.symbol_errors,
    "vector errors": lambda point: point.vector_errors,
}
_CODED: Columns = {
    "BLER": lambda point: _rate(point.bler, point.bler_interval),
    "95% interval": lambda point: _interval(point.bler, point.bler_interval),
    "decoded BER": lambda point: f"{point.message_bit_errors / point.message_bits:.3e}" if point.bler else "-",
    "raw BER": lambda point: _rate(point.ber, point.ber_interval),
    "info/bit": _information,
    "block errors": lambda point: point.block_errors,
    "blocks": lambda point: point.blocks,
}
