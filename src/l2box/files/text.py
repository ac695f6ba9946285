"""One matrix as text, as NumPy, MATLAB, pandas and spreadsheets write it.

`numpy.loadtxt` takes one separator and Python's complex numbers alone, so the standard library splits and converts.
"""

import codecs
import csv
import re
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from l2box.files.parts import paired_names
from l2box.files.variables import FormatError, Variables, in_memory, require_within_limit

SEPARATORS = (";", "\t", "|", ",", " ")
SAMPLE_LINES = 200  # the lines that decide the separator and where the header ends
MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
TYPED = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})

_DIGITS = r"[\d.]+(?:[eE][-+]?\d+)?"
_PAIR = re.compile(rf"\( *([-+]?{_DIGITS}) *, *([-+]?{_DIGITS}) *\)")  # (1.5,-2), as C++ and Octave write it
_SPACED = re.compile(r"(?<=[\d.]) *([-+]) *(?=-?[\d.,]+(?:[eE][-+]?\d+)?[ijIJ])")  # 1.5 - 2i
_SPREADSHEET_ERROR = re.compile(r"#(N/?[AV]\b|[A-Z/0]+[!?]|#+[,;\t])")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER_LIKE = re.compile(r"\(?[-+]?\.?\d[^a-df-hk-z/:]*")
_HALF_A_DECIMAL = re.compile(r"-0|0\d+")

Line = tuple[int, str]  # its number, from 1, and its text


def encoding_of(head: bytes) -> str | None:
    """The encoding of a file with these first bytes, or None if it is not text."""
    encoding = next((name for mark, name in MARKS if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 3 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    text = head.decode(encoding, "replace")
    return None if re.search(r"[\x00-\x08\x0e-\x19]", text) else encoding


def read_text(path: Path) -> Variables:
    with path.open("rb") as stream:
        encoding = encoding_of(stream.read(2056))
    with path.open(encoding=encoding, errors="replace") as file:
        lines = _lines(file)
        sample = list(islice(lines, SAMPLE_LINES))
        separator = max(SEPARATORS, key=lambda each: _score(sample, each))
        rows = [[] if _is_comment(text) else _fields(text, separator) for _, text in sample]
        data = _data_rows(rows)
        indent = min(next(place for place, field in enumerate(rows[each]) if field) for each in data)
        matrix = _matrix(chain(sample[data[0] :], lines), separator, indent)
    headers = [_fields(text.lstrip("#%/ "), separator)[indent:] for _, text in sample[: data[0]]]
    return {"": in_memory(_by_columns(matrix, headers))}


def _lines(file: Iterator[str]) -> Iterator[Line]:
    for number, text in enumerate(file, 1):
        text = text.translate(TYPED).strip(" \n")
        if text.strip('\t ,;|"'):
            yield number, text


def _is_comment(text: str) -> bool:
    text = text.lstrip('\t"')
    return text.startswith(("#", "%", "//", "```")) and not _SPREADSHEET_ERROR.match(text)


def _fields(text: str, separator: str) -> list[str]:
    """Without the empty fields at the end."""
    if "(" in text:
        text = _PAIR.sub(r"\1+\2j", text)
    if " " in text:
        text = _SPACED.sub(r"\1", text)
    text = text.partition(" #")[0].strip("[] ")
    if separator == " ":
        return text.replace('"', " ").split()
    fields = next(csv.reader([text], delimiter=separator, skipinitialspace=True)) if '"' in text else None
    fields = [field.strip() for field in fields or text.split(separator)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _number(field: str) -> complex | None:
    text = field.strip("'").replace(",", ".").replace("+-", "-").replace("++", "+")
    if "_" in text or text.lower() in ("i", "j") or (text.startswith("(") and text[-2:-1] not in "ijIJ"):
        return None  # Python would take these, and a spreadsheet's (1.5) is negative
    try:
        return complex(re.sub(r"\*?[iI](?=\)?$)", "j", text))
    except ValueError:
        return None


def _score(sample: list[Line], separator: str) -> tuple[int, int]:
    """How many lines are all numbers, and then how many numbers there are."""
    rows = [list(filter(None, _fields(text, separator))) for _, text in sample]
    whole = [row for row in rows if None not in map(_number, row)]
    if separator == "," and any(len(row) > 1 and _is_cut_at_decimals(row) for row in whole):
        whole = []
    return len(whole), sum(_number(field) is not None for row in rows for field in row)


def _is_cut_at_decimals(row: list[str]) -> bool:
    return "." not in "".join(row) and any(map(_HALF_A_DECIMAL.fullmatch, row))


def _data_rows(rows: list[list[str]]) -> list[int]:
    """Titles and rows of names are left out. A row of numbers with a slip in it is not, so that it gets reported."""
    numbers = [sum(_number(field) is not None for field in row) for row in rows]
    filled = [list(filter(None, row)) for row in rows]
    data = [
        place
        for place, row in enumerate(filled)
        if row and (2 * numbers[place] > len(row) or all(map(_NUMBER_LIKE.fullmatch, row)))
    ]
    width = len(rows[data[0]] if data else rows[-1]) if rows else 0
    data = sorted({*data, *(place for place, row in enumerate(rows) if numbers[place] and len(row) == width)})
    if not data:
        raise FormatError("is text with no rows of numbers")
    return data[1:] if len(data) > 1 and _are_labels(rows[data[0]], rows[data[1]]) else data


def _are_labels(row: list[str], below: list[str]) -> bool:
    """Whether a row only numbers the columns, as pandas does."""
    fields = list(filter(None, row))
    counting = any(fields == [str(start + place) for place in range(len(fields))] for start in (0, 1))
    above_index = not row[0] and bool(below[0])
    above_fractions = len(fields) > 1 and not any(each.lstrip("-").isdigit() for each in below[-len(fields) :])
    return counting and (above_index or above_fractions)


def _matrix(lines: Iterator[Line], separator: str, indent: int) -> np.ndarray:
    """Complex if any number was written with an imaginary part."""
    parts, width, imaginary = array("d"), 0, False
    marks: dict[str, int] = {}  # the first line with each decimal mark
    doubtful, sure = "", False  # a mark that could be grouping thousands; whether any could not
    for line, text in lines:
        if _is_comment(text):
            continue
        fields = _fields(text, separator)
        fields = fields if any(fields[:indent]) else fields[indent:]
        for field in fields:
            if (value := _number(field)) is None:
                raise FormatError(f"has {field[:40]!r} on line {line}, which is not a number")
            parts.extend((value.real, value.imag))
        if len(fields) != (width := width or len(fields)):
            raise FormatError(f"has {len(fields)} numbers on line {line}, but {width} on the lines before")
        joined = "".join(fields)
        imaginary = imaginary or any(letter in joined for letter in "ijIJ")
        marks |= {mark: line for mark in ".," if mark in joined and mark not in marks}
        if not sure and (marked := [each for each in fields if "," in each or (separator == ";" and "." in each)]):
            sure, doubtful = not all(map(_THOUSANDS.fullmatch, marked)), doubtful or f"{marked[0]!r} on line {line}"
        require_within_limit("the matrix", [len(parts) // 2])
    if len(marks) > 1:
        raise FormatError(f"has decimal points (line {marks['.']}) and commas in numbers (line {marks[',']})")
    if doubtful and not sure:
        raise FormatError(
            f"has {doubtful}, which may mark decimals or thousands: "
            "write it with commas between the numbers, decimal points and no grouping"
        )
    matrix = np.frombuffer(parts, complex).reshape(-1, width)
    return matrix if imaginary else matrix.real


def _by_columns(matrix: np.ndarray, headers: list[list[str]]) -> np.ndarray:
    """Drop a first column that only numbers the rows, and join columns that a header calls real and imaginary parts."""
    first, rest = matrix[:, 0], matrix[:, 1:]
    counting = first[0] in (0, 1) and (np.diff(first) == 1).all()
    unnamed = any(names[:1] == [""] for names in headers)
    if counting and rest.size and (unnamed or (len(first) > 2 and (rest != rest.real.round()).any())):
        matrix = rest
    for names in (each[-matrix.shape[1] :] for each in headers if matrix.dtype.kind != "c"):
        pairs = list(paired_names(names).values())
        if 2 * len(pairs) == matrix.shape[1]:
            real, imaginary = ([names.index(pair[part]) for pair in pairs] for part in (0, 1))
            return matrix[:, real] + 1j * matrix[:, imaginary]
    return matrix
