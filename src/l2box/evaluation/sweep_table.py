"""A sweep as text for the terminal."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

from l2box.checks import Record
from l2box.evaluation.paper_table import Cell, Column, Table
from l2box.evaluation.points import RATES, Point
from l2box.evaluation.table import format_records, format_rows, link_title

Curves = Sequence[tuple[str, list[Point]]]  # with their labels


def sweep_title(settings: Record) -> str:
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
    return format_records(list(map(_row, points)), left=("detector", "stop")) if points else "There are no points."


def _row(point: Point) -> Record:
    ber, ber_interval = _rate(point.ber, point.ber_interval)
    information = None if point.information is None else f"{point.information:.4f}"
    if point.blocks:
        bler, bler_interval = _rate(point.bler, point.bler_interval)
        errors = {
            "BLER": bler,
            "95% interval": bler_interval,
            "decoded BER": f"{point.message_bit_errors / point.message_bits:.3e}" if point.bler else "-",
            "raw BER": ber,
            "info/bit": information,
            "block errors": point.block_errors,
            "blocks": point.blocks,
        }
    else:
        errors = {
            "BER": ber,
            "95% interval": ber_interval,
            "SER": _rate(point.ser, point.ser_interval)[0],
            "info/bit": information,
            "bit errors": point.bit_errors,
            "symbol errors": point.symbol_errors,
            "vector errors": point.vector_errors,
        }
    return {
        "detector": point.detector,
        f"{axis_name([point])} dB": f"{point.decibels:g}",
        **errors,
        "vectors": point.vectors,
        "us/vector": f"{1e6 * point.seconds_per_vector:.1f}" if point.seconds else "-",
        "stop": point.stop,
    }


def format_layers(curve: Sequence[Point]) -> str:
    """One detector's bit errors and their rate, with a row for each layer and a column for each SNR."""
    header = ["layer", *(f"{point.decibels:g} dB" for point in curve)]
    columns = [[_counted(errors, point.bits) for errors in point.layer_bit_errors] for point in curve]
    rows = [[layer, *cells] for layer, cells in enumerate(zip_longest(*columns), 1)]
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


def _rate(rate: float, interval: tuple[float, float]) -> tuple[str, str]:
    """The rate and its interval. Without errors, the upper limit stands for the rate."""
    low, high = interval
    return (f"{rate:.3e}", f"{low:.2e}..{high:.2e}") if rate else (f"<{high:.2e}", "no errors")
