"""The outcome of a sweep."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from l2box import checks
from l2box.evaluation.points import Point, from_record, to_record
from l2box.evaluation.table import format_table
from l2box.files.atomic import refuse_existing
from l2box.files.results import read_results, write_results


@dataclass(frozen=True, repr=False)
class Results:
    """The points of a sweep, by detector and then by SNR, and the settings that gave them. Prints as a table."""

    settings: dict[str, Any]
    points: list[Point]

    @property
    def finished(self) -> bool:
        """False if the sweep was interrupted."""
        return bool(self.settings.get("finished"))

    def curve(self, detector: str) -> list[Point]:
        """One detector's points, by rising SNR."""
        checks.known("detector", [detector], self.settings["detectors"])
        return sorted((point for point in self if point.detector == detector), key=lambda point: point.snr_db)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a .json or .csv file."""
        if not overwrite:
            refuse_existing(path, "pass overwrite=True")
        write_results(path, self.settings, [to_record(point) for point in self])

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Results":
        """Read a file that `save` or `l2box ber --out` wrote."""
        settings, records = read_results(path)
        try:
            for name in ("link", "detectors"):
                if not isinstance(settings.get(name), dict):
                    raise ValueError(f"its settings have no {name}")
            for name in ("antennas", "users", "qam", "vectors_per_channel"):
                checks.integer(name, settings["link"].get(name))
            points = [from_record(record) for record in records]
            checks.known("detector", (point.detector for point in points), settings["detectors"])
            if any(point.vectors != point.channels * settings["link"]["vectors_per_channel"] for point in points):
                raise ValueError("its vectors do not fill its channels")
            if len({(point.detector, point.snr_db) for point in points}) < len(points):
                raise ValueError("it holds a point twice")
        except ValueError as error:
            raise ValueError(f"{path} is damaged: {error}") from error
        return cls(settings, points)

    def __iter__(self) -> Iterator[Point]:
        return iter(self.points)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return format_table(self.settings["link"], self.points)
