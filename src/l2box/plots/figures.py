"""What the plots share: colours, text that stays text, legends and files."""

import math
import textwrap
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import Rectangle
from matplotlib.transforms import offset_copy

from l2box.checks import Record
from l2box.files.atomic import File, check_output, written

# What each format needs so that the same results give the same bytes.
FORMATS: Record = {".png": None, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
# Okabe and Ito's colours, which colour-blind readers can tell apart, and two darker ones in place of their yellow.
# The lists differ in length, so that the pairs repeat late.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#5d3a9b", "#7f5a2a", "#777777")
MARKERS = ("o", "s", "^", "D", "P", "X", "<", ">", "p", "h", "*")
LEGEND_ROWS_INSIDE = 5
LONG_LABEL, KEY_WIDTH, LEGEND_WIDTH, TITLE_WIDTH = 28, 8, 90, 66  # in characters
ROW_POINTS = 8  # the height of a row of markers without errors


def save_figure(figure: Figure, path: File | None, overwrite: bool) -> Figure:
    """Write a PNG at print resolution, an SVG, or a PDF without the Type 3 fonts that publishers refuse."""
    if path is not None:
        suffix = check_output(path, overwrite, FORMATS).suffix.lower()
        with written(path, overwrite) as scratch, matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "l2box"}):
            figure.savefig(scratch, format=suffix[1:], dpi=300, metadata=FORMATS[suffix], bbox_inches="tight")
    return figure


def styles() -> Iterator[Record]:
    """A colour and a marker for one curve after another."""
    return ({"color": colour, "marker": marker} for colour, marker in zip(cycle(COLOURS), cycle(MARKERS)))


def is_mathematics(text: str) -> bool:
    """Whether text that the caller wrote for a plot has valid mathematics between dollar signs."""
    try:
        return is_math_text(text) and all(MathTextParser("path").parse(line) for line in text.split("\n"))
    except ValueError:
        return False


def set_title(axes: Axes, given: str | None, default: str) -> None:
    """Only a title that the caller gave may hold mathematics."""
    if given is not None and is_mathematics(given):
        axes.set_title(given, fontsize=10)
    else:
        lines = (default if given is None else given).split("\n")
        axes.set_title("\n".join(textwrap.fill(line, TITLE_WIDTH) for line in lines), fontsize=10, parse_math=False)


def legend(owner: Axes | Figure, lines: Iterable[Line2D], written: Collection[str] = (), **style: Any) -> None:
    """A legend of the lines' labels as they are. Only those that the caller has `written` may hold mathematics."""
    handles = list(lines)
    # The labels go in afterwards, since Matplotlib drops any that starts with an underscore.
    box = owner.legend(handles, ["label"] * len(handles), **style)
    for text, handle in zip(box.get_texts(), handles, strict=True):
        label = str(handle.get_label())
        text.set(text=label, parse_math=label in written and is_mathematics(label))


def place_legend(figure: Figure, axes: Axes, lines: Sequence[Line2D], written: Collection[str]) -> None:
    """Inside while it is small, and below where it could hide a curve."""
    lengths = [len(str(line.get_label())) for line in lines]
    if len(lines) <= LEGEND_ROWS_INSIDE and max(lengths) <= LONG_LABEL:
        legend(axes, lines, written, fontsize=8, framealpha=0.9)
        return
    widths = {n: sum(part.max(initial=0) + KEY_WIDTH for part in np.array_split(lengths, n)) for n in (2, 3, 4)}
    columns = max((n for n, width in widths.items() if width <= LEGEND_WIDTH), default=1)
    figure.set_figheight(figure.get_figheight() + 0.18 * math.ceil(len(lines) / columns))
    legend(figure, lines, written, loc="outside lower center", ncols=columns, fontsize=8, frameon=False)


def mark_no_errors(figure: Figure, axes: Axes, rows: list[tuple[Any, Record]]) -> int:
    """Draw each row's places in its style, in a strip under the scale: anywhere on it they would pass for rates.

    Returns the strip's height in points.
    """
    if not rows:
        return 0
    height = ROW_POINTS * (len(rows) + 1)
    axes.spines["bottom"].set_position(("outward", height))
    axes.add_artist(Rectangle((0, 0), 1, 0, transform=axes.transAxes, color="black", lw=0.8, clip_on=False))
    axes.annotate(
        "no errors",
        (0, 0),
        (-4, -height / 2 - 2),
        "axes fraction",
        "offset points",
        fontsize=8,
        ha="right",
        va="center",
    )
    for row, (places, style) in enumerate(rows, 1):
        lowered = offset_copy(axes.get_xaxis_transform(), figure, y=-ROW_POINTS * row, units="points")
        axes.plot(places, [0] * len(places), transform=lowered, clip_on=False, lw=0, ms=4.5, mfc="none", **style)
        axes.update_datalim([(place, 1) for place in places], updatey=False)
    return height


def add_grid(axes: Axes) -> None:
    axes.grid(which="major", color="0.82", linewidth=0.6)
    axes.grid(which="minor", color="0.93", linewidth=0.4)
    axes.set_axisbelow(True)
