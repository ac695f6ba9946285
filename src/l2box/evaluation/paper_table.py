"""Tables for a paper, in four formats: of error rates by SNR or by layer, and of schedules."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from l2box import checks
from l2box.evaluation.table import format_rows
from l2box.files.atomic import File, written
from l2box.files.results import text_cell

_LATEX = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}

Cell = dict[str, float]  # the value, and for an error rate also its "errors", and perhaps its limits "low" and "high"


class Column(NamedTuple):
    label: str
    cells: dict[float, Cell]  # by their places on the table's axis
    latex: str = ""  # in place of the label

    @property
    def parts(self) -> list[str]:
        return list(next(iter(self.cells.values())))


class Table(NamedTuple):
    caption: str
    axis: str  # the head of the first column
    columns: Sequence[Column]

    def save(self, path: File, overwrite: bool) -> None:
        """In the format that `path` ends in."""
        writer = WRITERS[checks.suffix(checks.path("path", path), WRITERS)]
        if not self.columns:
            raise ValueError("there are no points to put in a table")
        columns = [column._replace(label=_one_line(column.label)) for column in self.columns]
        with written(path, overwrite) as scratch:
            lines = writer(Table(_one_line(self.caption), self.axis, columns))
            scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")

    def places(self) -> list[float]:
        return sorted({place for column in self.columns for place in column.cells})

    def texts(self, number: Callable[[str], str]) -> list[list[str]]:
        """A cell for each column, with any errors in brackets. A rate without errors is shown by its upper limit."""

        def text(cell: Cell) -> str:
            value, *_ = cell.values()
            if "errors" not in cell:
                return number(f"{value:.3g}")
            bound = number(f"<{cell['high']:.2e}") if "high" in cell else "-"
            return f"{number(f'{value:.2e}') if value else bound} ({cell['errors']})"

        return [
            [number(f"{place:g}"), *(text(each.cells[place]) if place in each.cells else "" for each in self.columns)]
            for place in self.places()
        ]

    def numbers(self, missing: str) -> list[list[str]]:
        """A cell for each part of each column. A rate of zero is missing too, since it has no logarithm."""

        def text(cell: Cell, part: str) -> str:
            if part not in cell or ("errors" in cell and part != "errors" and not cell[part]):
                return missing
            return str(cell[part]) if part == "errors" else f"{cell[part]:.6e}"

        return [
            [f"{place:g}", *(text(each.cells.get(place, {}), part) for each in self.columns for part in each.parts)]
            for place in self.places()
        ]


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in _one_line(text))


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())


def _latex(table: Table) -> list[str]:
    """A tabular that needs no package, for \\input."""

    def number(text: str) -> str:
        return "${}$".format(re.sub(r"e([-+]\d+)", lambda found: rf" \times 10^{{{int(found[1])}}}", text))

    header = [
        table.axis.replace("Eb/N0", "$E_b/N_0$"),
        *(each.latex or latex_text(each.label) for each in table.columns),
    ]
    first, *rest = (" & ".join(row) + r" \\" for row in (header, *table.texts(number)))
    begin = rf"\begin{{tabular}}{{{'r' * len(header)}}}"
    return [f"% {table.caption}", begin, r"\hline", first, r"\hline", *rest, r"\hline", r"\end{tabular}"]


def _markdown(table: Table) -> list[str]:
    def text(label: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|$~&]", r"\\\g<0>", label)

    header = [table.axis, *(text(column.label) for column in table.columns)]
    rows = (f"| {' | '.join(row)} |" for row in (header, ["---:"] * len(header), *table.texts(str)))
    return [text(table.caption), "", *rows]


def _pgfplots(table: Table) -> list[str]:
    """Under names that TeX can take as they are. A missing value is nan."""
    header, notes = [table.axis.split()[0].replace("/", "").lower()], [f"# {table.caption}"]
    for column in table.columns:
        name = re.sub(r"[^A-Za-z0-9.]+", "-", column.label).strip("-") or "curve"
        while set(header) & set(own := [name, *(f"{name}-{part}" for part in column.parts[1:])]):
            name += "x"
        header += own
        notes += [f"# {name} is {column.label}"] if name != column.label else []
    return [*notes, format_rows([header, *table.numbers("nan")])]


def _csv(table: Table) -> list[str]:
    """For a spreadsheet. A missing value is an empty cell."""
    names = (text_cell(f"{column.label} {part}".rstrip()) for column in table.columns for part in column.parts)
    text = io.StringIO()
    csv.writer(text).writerows([[table.axis, *names], *table.numbers("")])
    return text.getvalue().splitlines()


WRITERS = {".tex": _latex, ".md": _markdown, ".dat": _pgfplots, ".csv": _csv}
