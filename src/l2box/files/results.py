"""Result files: the settings of a sweep and a record for each point, as JSON or CSV.

JSON holds {"format_version", "settings", "points"}. CSV is a plain table with a row for each point, which any
reader takes: an interval is two columns, and the last column of the first row holds the settings as JSON.
"""

import csv
import io
import json
import os
import tempfile
from pathlib import Path
from typing import Any

from l2box.files.atomic import atomic_path

FORMAT_VERSION = 1
SUFFIXES = (".json", ".csv")
MAX_BYTES = 2**28
_TEXT_COLUMNS = ("detector", "stop")
_ENDS = ("low", "high")

Record = dict[str, Any]


def results_format(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"a results file must end in {' or '.join(SUFFIXES)}, got {os.fspath(path)!r}")
    return suffix


def require_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written, before the work whose results would be lost."""
    if os.path.isdir(path):
        raise ValueError(f"cannot write {path}: it is a folder")
    nearest = next(folder for folder in Path(path).absolute().parents if os.path.exists(folder))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from error


def write_results(path: str | os.PathLike[str], settings: Record, points: list[Record]) -> None:
    as_text = _json_text if results_format(path) == ".json" else _csv_text
    text = as_text(settings, points)
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def read_results(path: str | os.PathLike[str]) -> tuple[Record, list[Record]]:
    """The settings and the points. What a point must hold is left to the caller."""
    parse = json.loads if results_format(path) == ".json" else _parse_csv
    if not os.path.isfile(path):
        raise ValueError(f"there is no results file {path}")
    if os.path.getsize(path) > MAX_BYTES:
        raise ValueError(f"{path} is too large to be a results file")
    try:
        content = parse(Path(path).read_text(encoding="utf-8-sig"))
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
    settings, points = content.get("settings"), content.get("points")
    if not isinstance(points, list) or not all(isinstance(part, dict) for part in (settings, *points)):
        raise ValueError(f"{path} is damaged: it has no readable settings and points")
    return content["settings"], points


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
    rows = [_flatten(point) | {"format_version": FORMAT_VERSION, "settings": None} for point in points]
    rows[0]["settings"] = json.dumps(settings)
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _flatten(point: Record) -> Record:
    row: Record = {}
    for key, value in point.items():
        if key.endswith("_interval"):
            row |= {f"{key}_{end}": limit for end, limit in zip(_ENDS, value, strict=True)}
        else:
            row[key] = value
    return row


def _parse_csv(text: str) -> Record:
    rows = list(csv.DictReader(io.StringIO(text), strict=True))
    if not rows or "format_version" not in rows[0]:
        return {}
    if any(None in row or None in row.values() for row in rows):
        raise ValueError("a row does not match the header")
    points = [
        {key: cell if key in _TEXT_COLUMNS else json.loads(cell or "null") for key, cell in row.items()} for row in rows
    ]
    # A spreadsheet may have sorted the rows.
    settings = next((point["settings"] for point in points if point.get("settings")), None)
    return {"format_version": points[0]["format_version"], "settings": settings, "points": points}
