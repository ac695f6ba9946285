"""One matrix as text, as NumPy, MATLAB, pandas and spreadsheets write it.

`numpy.loadtxt` takes one separator and Python's complex numbers alone, so the standard library splits and converts.
"""

import cmath
import csv
import json
import logging
import re
import warnings
from pathlib import Path

import numpy as np

from l2box.files.parts import paired_names
from l2box.files.variables import FormatError, Variables, in_memory

MAX_BYTES = 2**30  # too few for an array past the size limit
SEPARATORS = (";", "\t", "|", ",", " ")
SAMPLE_LINES = 200  # the lines that decide the separator and where the header ends
TYPED = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})

_DIGITS = r"[\d.]+(?:[eE][-+]?\d+)?"
_PAIR = re.compile(rf"\( *([-+]?{_DIGITS}) *, *([-+]?{_DIGITS}) *\)")  # (1.5,-2), as C++ and Octave write it
_SPACED = re.compile(r"(?<=[\d.]) *([-+]) *(?=-?[\d.,]+(?:[eE][-+]?\d+)?[ijIJ])")  # 1.5 - 2i
_COMMENT = re.compile(r'[\t"]*(#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+[,;\t])|%|//|```)')  # but not a spreadsheet's #DIV/0!
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER_LIKE = re.compile(r"\(?[-+]?\.?\d[^a-df-hk-z/:]*")
_HALF_A_DECIMAL = re.compile(r"-0|0\d+")


def is_text(head: bytes) -> bool:
    return not re.search(r"[\x00-\x08\x0e-\x19]", head.decode(json.detect_encoding(head), "replace"))


def read_text(path: Path) -> Variables:
    if path.stat().st_size > MAX_BYTES:
        raise FormatError(f"is too large: text may have {MAX_BYTES >> 30} GiB, so save it as .npy")
    data = path.read_bytes()
    whole = re.split(r"\r\n?|\n", data.decode(json.detect_encoding(data), "replace").translate(TYPED))
    lines = [(number, text.strip(" ")) for number, text in enumerate(whole, 1) if text.strip('\t ,;|"')]
    sample = [text for _, text in lines[:SAMPLE_LINES]]
    separator = max(SEPARATORS, key=lambda each: _score(sample, each))
    rows = [[] if _COMMENT.match(text) else _fields(text, separator) for text in sample]
    places = _data_rows(rows)
    has_labels = len(places) > 1 and _are_labels(rows[places[0]], rows[places[1]])
    left_out = [f"line {lines[places.pop(0)][0]}"] if has_labels else []
    indent = min(next(column for column, field in enumerate(rows[place]) if field) for place in places)
    matrix = _matrix([line for line in lines[places[0] :] if not _COMMENT.match(line[1])], separator, indent)
    headers = [_fields(text.lstrip("#%/ "), separator)[indent:] for text in sample[: places[0]]]

    if all(sample[place].endswith(separator) for place in places):
        if headers and len(headers[-1]) > matrix.shape[1] and not _COMMENT.match(sample[places[0] - 1]):
            raise FormatError(f"has no numbers in its column {headers[-1][matrix.shape[1]]!r}")
        logging.getLogger("l2box").info(f"the last column of {path} is empty, and is left out")
    has_corner = any(names[:1] == [""] for names in headers)  # a header that leaves no doubt of the labels
    if _has_index(matrix, has_corner):
        matrix, left_out = matrix[:, 1:], [*left_out, "the first column"]
    for part in left_out:
        note = f"{part} of {path} only counts, and is left out as labels: if it is data, save the array as .npy"
        logging.getLogger("l2box").info(note) if has_corner else warnings.warn(note, stacklevel=1)
    return {"": in_memory(_with_parts_joined(matrix, headers))}


def _fields(text: str, separator: str) -> list[str]:
    """Without the empty fields at the end."""
    text = _PAIR.sub(r"\1+\2j", text)
    text = (_SPACED.sub(r"\1", text) if " " in text else text).partition(" #")[0].strip("[] ")
    if separator == " ":
        return text.replace('"', " ").split()
    fields = next(csv.reader([text.rstrip(f"{separator} ")], delimiter=separator, skipinitialspace=True))
    while fields and not fields[-1].strip():
        fields.pop()
    return [field.strip() for field in fields]


def _number(field: str) -> complex | None:
    text = field.strip("'").replace(",", ".").replace("+-", "-").replace("++", "+")
    if "_" in text or text.lower() in ("i", "j") or (text.startswith("(") and text[-2:-1] not in "ijIJ"):
        return None  # Python would take these, and a spreadsheet's (1.5) is negative
    try:
        return complex(re.sub(r"\*?[iI](?=\)?$)", "j", text))
    except ValueError:
        return None


def _score(sample: list[str], separator: str) -> tuple[int, int]:
    """How many lines are all numbers, and then how many numbers there are."""
    rows = [list(filter(None, _fields(text, separator))) for text in sample]
    whole = [row for row in rows if None not in map(_number, row)]
    cut = any(len(row) > 1 and "." not in "".join(row) and any(map(_HALF_A_DECIMAL.fullmatch, row)) for row in whole)
    numbers = sum(_number(field) is not None for row in rows for field in row)
    return 0 if cut and separator == "," else len(whole), numbers


def _data_rows(rows: list[list[str]]) -> list[int]:
    """Titles and rows of names are left out. A row of numbers with a slip in it is not, so that it gets reported."""
    numbers = [sum(_number(field) is not None for field in row) for row in rows]
    filled = {place: list(filter(None, row)) for place, row in enumerate(rows) if row}
    data = [n for n, row in filled.items() if 2 * numbers[n] > len(row) or all(map(_NUMBER_LIKE.fullmatch, row))]
    width = len(rows[data[0]] if data else rows[-1]) if rows else 0
    if places := sorted({*data, *(place for place in filled if numbers[place] and len(rows[place]) == width)}):
        return places
    raise FormatError("is text with no rows of numbers")


def _are_labels(row: list[str], below: list[str]) -> bool:
    """Whether a row only numbers the columns, as pandas does."""
    fields = list(filter(None, row))
    counting = any(fields == [str(start + place) for place in range(len(fields))] for start in (0, 1))
    above_index = not row[0] and bool(below[0])
    above_fractions = len(fields) > 1 and not any(each.lstrip("-").isdigit() for each in below[-len(fields) :])
    return counting and (above_index or above_fractions)


def _matrix(lines: list[tuple[int, str]], separator: str, indent: int) -> np.ndarray:
    """Complex if any number was written with an imaginary part."""
    rows: list[np.ndarray] = []
    marks: dict[str, int] = {}  # the first line with each decimal mark or imaginary unit
    doubtful, sure = "", False  # a mark that could be grouping thousands; whether any could not
    for line, text in lines:
        fields = _fields(text, separator)
        fields = fields if any(fields[:indent]) else fields[indent:]
        values = list(map(_number, fields))
        for column, (field, value) in enumerate(zip(fields, values, strict=True), 1 + indent):
            if value is None or not cmath.isfinite(value):
                raise FormatError(f"has {field[:40]!r} on line {line}, column {column}, which is not a finite number")
        if rows and len(fields) != len(rows[0]):
            raise FormatError(f"has {len(fields)} numbers on line {line}, but {len(rows[0])} on the lines before")
        rows.append(np.array(values))
        marks = dict.fromkeys(set("".join(fields)) & set(".,ijIJ"), line) | marks
        if not sure and (marked := [each for each in fields if "," in each or (separator == ";" and "." in each)]):
            sure, doubtful = not all(map(_THOUSANDS.fullmatch, marked)), doubtful or f"{marked[0]!r} on line {line}"
    if "." in marks and "," in marks:
        raise FormatError(f"has decimal points (line {marks['.']}) and commas in numbers (line {marks[',']})")
    if doubtful and not sure:
        remedy = "write it with commas between the numbers, decimal points and no grouping"
        raise FormatError(f"has {doubtful}, which may mark decimals or thousands: {remedy}")
    return np.stack(rows) if set(marks) & set("ijIJ") else np.stack(rows).real


def _has_index(matrix: np.ndarray, unnamed: bool) -> bool:
    """Whether the first column only numbers the rows: it counts, and has no name or stands beside fractions."""
    first, rest = matrix[:, 0], matrix[:, 1:]
    counting = rest.size > 0 and first[0] in (0, 1) and (np.diff(first) == 1).all()
    return bool(counting and (unnamed or (len(first) > 2 and (rest != rest.real.round()).any())))


def _with_parts_joined(matrix: np.ndarray, headers: list[list[str]]) -> np.ndarray:
    """Join the columns that a header calls real and imaginary parts."""
    for names in (each[-matrix.shape[1] :] for each in headers if matrix.dtype.kind != "c"):
        pairs = list(paired_names(names).values())
        if 2 * len(pairs) == matrix.shape[1]:
            real, imaginary = ([names.index(pair[part]) for pair in pairs] for part in (0, 1))
            return matrix[:, real] + 1j * matrix[:, imaginary]
    return matrix
