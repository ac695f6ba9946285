"""Result files: the settings of a sweep and a record for each point, as JSON or CSV.

JSON holds {"format_version", "settings", "points"}. CSV is a plain table with a row for each point, which any
reader takes: an interval is two columns, and the last column of the first row holds the settings as JSON.
"""

import csv
import io
import json
import os
from pathlib import Path
from typing import Any

from l2box import checks
from l2box.checks import Record
from l2box.checks.settings import validated
from l2box.files import migrations
from l2box.files.atomic import File, written

FORMAT_VERSION = 4
TIMES_FORMAT_VERSION = 1
SUFFIXES = (".json", ".csv")
MAX_BYTES = 2**28
_TEXT_COLUMNS = ("detector", "stop")
# A spreadsheet takes a cell that starts with one of these for a formula, unless an apostrophe comes first.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def write_results(path: Path, settings: Record, points: list[Record], overwrite: bool) -> None:
    as_text = _json_text if checks.suffix(path, SUFFIXES) == ".json" else _csv_text
    text = as_text(settings, points)
    with written(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_times(path: File, settings: Record, benchmarks: list[Record], overwrite: bool) -> None:
    """Write what `l2box bench` measured, as JSON."""
    content = {"format_version": TIMES_FORMAT_VERSION, "settings": settings, "benchmarks": benchmarks}
    with written(path, overwrite) as scratch:
        scratch.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def read_results(path: Path) -> tuple[Record, list[Record]]:
    """The settings and the points. What a point must hold is left to the caller."""
    parse = json.loads if checks.suffix(path, SUFFIXES) == ".json" else _parse_csv
    if not os.path.isfile(path):
        raise ValueError(f"there is no results file {path}")
    if os.path.getsize(path) > MAX_BYTES:
        raise ValueError(f"{path} is too large to be a results file")
    try:
        content = parse(path.read_bytes().decode("utf-8-sig"))
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, csv.Error, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not a results file: {error}") from error
    version = content.get("format_version") if isinstance(content, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is not a results file of l2box ber: it has no format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has the newer format version {version}; this l2box reads up to {FORMAT_VERSION}, so upgrade it"
        )
    if "benchmarks" in content:
        raise ValueError(f"{path} holds the times of l2box bench, not a sweep of l2box ber")
    settings = validated(Record, content.get("settings"), path)
    return migrations.sweep_settings(settings, version), validated(list[Record], content.get("points"), path)


def _json_text(settings: Record, points: list[Record]) -> str:
    """A line for each setting and each point, so that the file reads and diffs well."""
    head = ",\n".join(f"    {json.dumps(key)}: {json.dumps(value)}" for key, value in settings.items())
    body = ",\n".join(f"    {json.dumps(point)}" for point in points)
    return (
        f'{{\n  "format_version": {FORMAT_VERSION},\n  "settings": {{\n{head}\n  }},\n  "points": [\n{body}\n  ]\n}}\n'
    )


def _csv_text(settings: Record, points: list[Record]) -> str:
    if not points:
        raise ValueError("there are no points to write, and a CSV file needs one")
    rows = [_flatten(point) for point in points]
    columns = [*dict.fromkeys(key for row in rows for key in row), "format_version", "settings"]
    rows[0]["settings"] = json.dumps(settings)
    text = io.StringIO()
    # The writer would leave a carriage return unquoted, since lines do not end in one.
    quoting: Any = csv.QUOTE_ALL if any("\r" in row["detector"] for row in rows) else csv.QUOTE_MINIMAL
    writer = csv.DictWriter(text, columns, lineterminator="\n", quoting=quoting)
    writer.writeheader()
    writer.writerows(row | {"format_version": FORMAT_VERSION} for row in rows)
    return text.getvalue()


def text_cell(text: str) -> str:
    """What a CSV file must hold for a spreadsheet to show `text` as it is."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _flatten(point: Record) -> Record:
    row: Record = {}
    for key, value in point.items():
        if key.endswith("_interval"):
            row[f"{key}_low"], row[f"{key}_high"] = value
        elif key in _TEXT_COLUMNS:
            row[key] = text_cell(value)
        else:
            row[key] = json.dumps(value) if isinstance(value, tuple) else value
    return row


def _parse_csv(text: str) -> Record:
    rows = list(csv.DictReader(io.StringIO(text, newline=""), strict=True))
    if not rows or "format_version" not in rows[0]:
        return {}
    if any(None in row or None in row.values() for row in rows):
        raise ValueError("a row does not match the header")
    points = [
        {key: cell if key in _TEXT_COLUMNS else json.loads(cell) for key, cell in row.items() if cell} for row in rows
    ]
    for point in points:
        if point.get("format_version") != 1 and "detector" in point:
            point["detector"] = point["detector"].removeprefix("'")
    # A spreadsheet may have sorted the rows.
    settings = next((point["settings"] for point in points if point.get("settings")), None)
    return {"format_version": points[0].get("format_version"), "settings": settings, "points": points}
