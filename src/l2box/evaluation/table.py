"""Tables as text."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any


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
    parts = [f"{link['antennas']}x{link['users']}", _orders(link["qam"]), str(link.get("channel"))]
    if link["vectors_per_channel"] > 1:
        parts.append(f"{link['vectors_per_channel']} vectors per channel")
    if link.get("slot"):
        parts.append(_without_zeros(str(link["slot"])))
    if link.get("interferers"):
        parts.append(f"{link['interferers']} interferer{'' if link['interferers'] == 1 else 's'}")
    if link.get("power_control"):
        parts.append("power control")
    if link.get("power_spread"):
        parts.append(f"power spread {_decibels(link['power_spread'])}")
    if link.get("estimation_error") is not None:
        parts.append(f"estimation error {_decibels(link['estimation_error'])}")
    if link.get("adc_bits"):
        parts.append(f"{link['adc_bits']}-bit ADC")
    return ", ".join(parts)


def _orders(qam: int | list[int]) -> str:
    users = Counter(qam if isinstance(qam, list) else [qam])
    names = {order: "QPSK" if order == 4 else f"{order}-QAM" for order in sorted(users)}
    return " + ".join(f"{users[order]} {name}" if len(users) > 1 else name for order, name in names.items())


def _without_zeros(spec: str) -> str:
    return ":".join(part.removesuffix(".0") for part in spec.split(":") if not part.endswith("=0.0"))


def _decibels(value: Any) -> str:
    return f"{value} dB".replace(".0 dB", " dB")
