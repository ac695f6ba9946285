"""Results as text."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from l2box.evaluation.points import Point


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
    aligned = []
    for title, text in columns.items():
        cells = [title, *map(text, points)]
        align = str.ljust if title in ("detector", "stop") else str.rjust
        width = max(map(len, cells))
        aligned.append([align(cell, width) for cell in cells])
    return "\n".join([link_title(link), *("  ".join(row).rstrip() for row in zip(*aligned, strict=True))])


def _rate(rate: float, interval: tuple[float, float]) -> str:
    return f"{rate:.3e}" if rate else f"<{interval[1]:.2e}"


def _decibels(value: Any) -> str:
    return f"{value} dB".replace(".0 dB", " dB")
