"""Tables as text."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from l2box.evaluation.points import Point


def format_rows(rows: Sequence[Sequence[object]], left: Collection[int] = (0,)) -> str:
    """Rows of cells in aligned columns. The columns numbered in `left` are set flush left, and the rest flush right.

    >>> print(format_rows([["detector", "errors"], ["mmse", 12]]))
    detector  errors
    mmse          12
    """
    columns = [[str(cell) for cell in column] for column in zip(*rows, strict=True)]
    for index, column in enumerate(columns):
        align = str.ljust if index in left or index - len(columns) in left else str.rjust
        width = max(map(len, column))
        column[:] = [align(cell, width) for cell in column]
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def link_title(link: Mapping[str, Any]) -> str:
    """One line for a link's description, which leaves out whatever is off."""
    qam = "QPSK" if link["qam"] == 4 else f"{link['qam']}-QAM"
    parts = [f"{link['antennas']}x{link['users']}", qam, str(link.get("channel"))]
    if link["vectors_per_channel"] > 1:
        parts.append(f"{link['vectors_per_channel']} vectors per channel")
    if link.get("power_control"):
        parts.append("power control")
    if link.get("power_spread"):
        parts.append(f"power spread {_decibels(link['power_spread'])}")
    if link.get("estimation_error") is not None:
        parts.append(f"estimation error {_decibels(link['estimation_error'])}")
    return ", ".join(parts)


def format_table(link: Mapping[str, Any], points: Sequence[Point]) -> str:
    columns: dict[str, Callable[[Point], str]] = {
        "detector": lambda point: point.detector,
        "SNR dB": lambda point: f"{point.snr_db:g}",
        "BER": lambda point: _rate(point.ber, point.ber_interval),
        "95% interval": lambda point: "{:.2e}..{:.2e}".format(*point.ber_interval) if point.bit_errors else "no errors",
        "SER": lambda point: _rate(point.ser, point.ser_interval),
        "info/bit": lambda point: "-" if point.information is None else f"{point.information:.4f}",
        "bit errors": lambda point: str(point.bit_errors),
        "vector errors": lambda point: str(point.vector_errors),
        "vectors": lambda point: str(point.vectors),
        "us/vector": lambda point: f"{1e6 * point.seconds_per_vector:.1f}",
        "stop": lambda point: point.stop,
    }
    if all(point.information is None for point in points):
        del columns["info/bit"]
    rows = [list(columns), *([cell(point) for cell in columns.values()] for point in points)]
    return f"{link_title(link)}\n{format_rows(rows, left=(0, -1))}"


def _rate(rate: float, interval: tuple[float, float]) -> str:
    return f"{rate:.3e}" if rate else f"<{interval[1]:.2e}"


def _decibels(value: Any) -> str:
    return f"{value} dB".replace(".0 dB", " dB")
