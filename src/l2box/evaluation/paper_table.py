"""A sweep as a table for a paper: a row for each SNR, and a column for each detector."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from l2box import checks
from l2box.evaluation.points import RATES, Point
from l2box.evaluation.sweep_table import axis_name
from l2box.evaluation.table import format_rows
from l2box.files.results import text_cell

_LATEX = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}

Rows = dict[float, list[Point | None]]  # for each SNR, each detector's point


def table_text(path: Path, title: str, curves: Sequence[tuple[str, list[Point]]], rate: str) -> str:
    """The table of one rate for labelled curves, in the format that `path` ends in."""
    writer = WRITERS[checks.suffix(path, WRITERS)]
    if not curves:
        raise ValueError("there are no points to put in a table")
    by_snr = [{point.decibels: point for point in points} for _, points in curves]
    rows = {snr: [curve.get(snr) for curve in by_snr] for snr in sorted({snr for curve in by_snr for snr in curve})}
    labels = [" ".join(label.splitlines()) for label, _ in curves]
    return "\n".join(writer(" ".join(title.splitlines()), axis_name(curves[0][1]), labels, rows, rate)) + "\n"


def _latex(title: str, axis: str, labels: list[str], rows: Rows, rate: str) -> list[str]:
    """A tabular that needs no package, for \\input."""

    def number(sign: str, value: float) -> str:
        mantissa, exponent = f"{value:.2e}".split("e")
        return rf"${sign}{mantissa} \times 10^{{{int(exponent)}}}$"

    header = ["SNR (dB)" if axis == "SNR" else "$E_b/N_0$ (dB)"]
    header += ["".join(_LATEX.get(character, character) for character in label) for label in labels]
    body = [[f"${snr:g}$", *(_cell(point, rate, number) for point in points)] for snr, points in rows.items()]
    first, *rest = (" & ".join(row) + r" \\" for row in (header, *body))
    begin = rf"\begin{{tabular}}{{{'r' * len(header)}}}"
    return [f"% {_caption(title, rate)}", begin, r"\hline", first, r"\hline", *rest, r"\hline", r"\end{tabular}"]


def _markdown(title: str, axis: str, labels: list[str], rows: Rows, rate: str) -> list[str]:
    def text(label: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|$~&]", r"\\\g<0>", label)

    header = [f"{axis} (dB)", *map(text, labels)]
    body = [[f"{snr:g}", *(_cell(point, rate, "{}{:.2e}".format) for point in points)] for snr, points in rows.items()]
    table = (f"| {' | '.join(row)} |" for row in (header, ["---:"] * len(header), *body))
    return [text(_caption(title, rate)), "", *table]


def _pgfplots(title: str, axis: str, labels: list[str], rows: Rows, rate: str) -> list[str]:
    """Four columns for each detector, under a name that TeX can take as it is. A missing value is nan."""
    header, notes = ["snr" if axis == "SNR" else "ebn0"], [f"# {RATES[rate][0]}, its 95% limits and errors: {title}"]
    for label in labels:
        name = re.sub(r"[^A-Za-z0-9.]+", "-", label).strip("-") or "curve"
        while set(header) & set(own := [name + end for end in ("", "-low", "-high", "-errors")]):
            name += "x"
        header += own
        notes += [f"# {name} is {label}"] if name != label else []
    return [*notes, format_rows([header, *_numbers(rows, rate, "nan")])]


def _csv(title: str, axis: str, labels: list[str], rows: Rows, rate: str) -> list[str]:
    """The same four columns, for a spreadsheet. A missing value is an empty cell."""
    ends = (rate.upper(), "low", "high", "errors")
    header = [f"{axis} (dB)", *(text_cell(f"{label} {end}") for label in labels for end in ends)]
    text = io.StringIO()
    csv.writer(text).writerows([header, *_numbers(rows, rate, "")])
    return text.getvalue().splitlines()


def _numbers(rows: Rows, rate: str, missing: str) -> list[list[object]]:
    """For each SNR, each detector's rate, its 95% limits and its errors."""

    def cells(point: Point | None) -> list[object]:
        if point is None:
            return [missing] * 4
        values = (getattr(point, rate), *getattr(point, f"{rate}_interval"))
        return [*(f"{value:.6e}" if value else missing for value in values), getattr(point, RATES[rate][1])]

    return [[f"{snr:g}", *(cell for point in points for cell in cells(point))] for snr, points in rows.items()]


def _cell(point: Point | None, rate: str, number: Callable[[str, float], str]) -> str:
    if point is None:
        return ""
    errors = getattr(point, RATES[rate][1])
    shown = number("", getattr(point, rate)) if errors else number("<", getattr(point, f"{rate}_interval")[1])
    return f"{shown} ({errors})"


def _caption(title: str, rate: str) -> str:
    return f"{RATES[rate][0]}, with the errors counted in brackets: {title}"


WRITERS = {".tex": _latex, ".md": _markdown, ".dat": _pgfplots, ".csv": _csv}
