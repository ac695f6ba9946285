"""Tables as text."""

from collections import Counter
from collections.abc import Collection, Sequence

from tabulate import tabulate

from l2box.checks import Record, listed


def format_rows(rows: Sequence[Sequence[object]], left: Collection[int] = (0,)) -> str:
    """Rows of cells in aligned columns. The columns numbered in `left` are set flush left, and the rest flush right.

    >>> print(format_rows([["detector", "errors"], ["mmse", 12]]))
    detector  errors
    mmse          12
    """
    aligned = ["left" if index in left else "right" for index, _ in enumerate(zip(*rows, strict=True))]
    return tabulate(rows, tablefmt="plain", colalign=aligned, missingval="-", disable_numparse=True)


def format_records(records: list[Record], left: Collection[str]) -> str:
    """A row for each record, under their keys. A value of None is a dash, and a column of those is left out."""
    keys = [key for key in records[0] if any(record[key] is not None for record in records)]
    rows = [[record[key] for key in keys] for record in records]
    return format_rows([keys, *rows], list(map(keys.index, left)))


def link_title(link: Record) -> str:
    """One line for a link's description, which leaves out whatever is off."""
    sharing, interferers = link["vectors_per_channel"], link.get("interferers")
    spread, error, bits = map(link.get, ("power_spread", "estimation_error", "adc_bits"))
    slot = [part.removesuffix(".0") for part in str(link.get("slot")).split(":") if not part.endswith("=0.0")]
    is_shown = {
        f"{sharing} vectors per channel": sharing > 1,
        ":".join(slot): link.get("slot"),
        f"{interferers} interferer{'' if interferers == 1 else 's'}": interferers,
        "power control": link.get("power_control"),
        f"power spread {spread} dB": spread,
        f"estimation error {error} dB": error is not None,
        f"{bits}-bit ADC": bits,
    }
    notes = [note.replace(".0 dB", " dB") for note in is_shown if is_shown[note]]
    return ", ".join([f"{link['antennas']}x{link['users']}", _orders(link["qam"]), str(link.get("channel")), *notes])


def _orders(qam: int | list[int]) -> str:
    users = Counter(listed(qam))
    names = {order: "QPSK" if order == 4 else f"{order}-QAM" for order in sorted(users)}
    return " + ".join(f"{users[order]} {name}" if len(users) > 1 else name for order, name in names.items())
