"""The outcome of a sweep."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, BaseModel

from l2box import checks
from l2box.checks.settings import Count, Share, validated
from l2box.evaluation.points import RATES, Point, is_consistent, to_record
from l2box.evaluation.sweep_table import format_layers, format_points, sweep_title, table_by_layer, table_by_snr
from l2box.files.atomic import File
from l2box.files.results import read_results, write_results
from l2box.qam import Qam

USUAL_BLER = 0.1  # at which 5G links are run, and receivers compared


@dataclass(frozen=True, repr=False)
class Results:
    """The points of a sweep, by detector and then by SNR, and the settings that gave them. Prints as a table.

    >>> import l2box
    >>> results = l2box.ber({"zf": l2box.load("zf")}, l2box.Link(8, 2), [0, 10], min_errors=0, max_vectors=100)
    >>> [(point.snr_db, point.bits) for point in results.curve("zf")]
    [(0.0, 800), (10.0, 800)]
    """

    settings: checks.Record
    points: list[Point]

    @property
    def finished(self) -> bool:
        """False if the sweep was interrupted."""
        return bool(self.settings.get("finished"))

    def curve(self, detector: str) -> list[Point]:
        """One detector's points, by rising SNR."""
        checks.known("detector", [detector], self.settings["detectors"])
        return sorted((point for point in self if point.detector == detector), key=lambda point: point.snr_db)

    def rate(self, rate: str | None = None) -> str:
        """`rate` if this sweep has it. By default "bler" for a coded sweep, and otherwise "ber"."""
        coded = bool(self.settings.get("code"))
        if rate == "bler" and not coded:
            raise ValueError("only a coded sweep has block error rates")
        return checks.choice("rate", ("bler" if coded else "ber") if rate is None else rate, RATES)

    def snr_at(self, detector: str, target: float, rate: str | None = None) -> float | None:
        """Where a curve first falls to `target`, in dB on the sweep's axis. None unless two points enclose that.

        The logit of the rate is interpolated between them, so both must have errors.

        Args:
            rate: "ber", "ser" or "bler". By default "bler" for a coded sweep, and otherwise "ber".
        """
        _, errors, trials = RATES[self.rate(rate)]
        if not 0 < checks.number("target", target) < 1:
            raise ValueError(f"target must be a rate between 0 and 1, got {target}")

        def excess(point: Point) -> float:
            wrong, sent = getattr(point, errors), getattr(point, trials)
            return math.log(wrong / max(sent - wrong, 0.5) * (1 - target) / target)

        for left, right in pairwise(self.curve(detector)):
            if getattr(left, errors) and getattr(right, errors) and excess(left) > 0 >= excess(right):
                return left.decibels + (right.decibels - left.decibels) * excess(left) / (excess(left) - excess(right))
        return None

    def save(self, path: File, *, overwrite: bool = False) -> None:
        """Write the counts and settings to a .json or .csv file."""
        write_results(checks.path("path", path), self.settings, list(map(to_record, self)), overwrite)

    def save_table(
        self,
        path: File,
        *,
        rate: str | None = None,
        labels: Mapping[str, str] | None = None,
        by_layer: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Write a table with a row for each SNR: LaTeX (.tex), Markdown (.md), CSV, or data for pgfplots (.dat).

        Args:
            rate: as for `snr_at`.
            labels: picks detectors, in the order of the columns, and names them in plain text.
            by_layer: write a row for each layer instead, and a column for each detector and SNR.
        """
        labels = {name: name for name in self.settings["detectors"]} if labels is None else labels
        curves = [(label, points) for name, label in labels.items() if (points := self.curve(name))]
        table = table_by_layer if by_layer else table_by_snr
        table(sweep_title(self.settings), curves, self.rate(rate)).save(path, overwrite)

    @classmethod
    def load(cls, path: File) -> "Results":
        """Read a file that `save` or `l2box ber --out` wrote."""
        path = checks.path("path", path)
        settings, records = read_results(path)
        points = validated(list[Point], records, path)
        stated = validated(_Settings, settings, path)
        for point in points:
            if not stated.allows(point):
                counts = f"the counts of {point.detector} at {point.decibels:g} dB"
                raise ValueError(f"{path} is damaged: {counts} contradict each other, or its settings")
        if len({(point.detector, point.snr_db) for point in points}) < len(points):
            raise ValueError(f"{path} is damaged: it holds a point twice")
        return cls(settings, points)

    def __iter__(self) -> Iterator[Point]:
        return iter(self.points)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        parts = [f"{sweep_title(self.settings)}\n{format_points(self.points)}"]
        if self.settings.get("code"):
            target = self.settings.get("target_bler") or USUAL_BLER
            found = {name: self.snr_at(name, target) for name in self.settings["detectors"] if target < 1}
            if crossings := [f"  {name}: {snr:.2f} dB" for name, snr in found.items() if snr is not None]:
                parts.append("\n".join([f"Block error rate {target:g} is reached at", *crossings]))
        curves = map(self.curve, self.settings["detectors"])
        parts += [format_layers(curve) for curve in curves if any(point.layer_bit_errors for point in curve)]
        return "\n\n".join(parts)


class _Link(BaseModel):
    antennas: Count
    users: Count
    qam: Annotated[int | list[int], AfterValidator(Qam)]
    vectors_per_channel: Count
    slot_vectors: Count | None = None


class _Detector(BaseModel):
    options: checks.Record = {}


class _Settings(BaseModel):
    """What is read from a file's settings."""

    link: _Link
    detectors: dict[str, _Detector]
    axis: str = "snr"
    code: str | None = None
    passes: Count = 1
    target_bler: Share | None = None
    outputs: dict[str, str] = {}

    def allows(self, point: Point) -> bool:
        return (
            is_consistent(point)
            and point.detector in self.detectors
            and point.vectors == point.channels * (self.link.slot_vectors or self.link.vectors_per_channel)
            and bool(point.blocks) == bool(self.code)
            and (point.ebn0_db is None) != (self.axis == "ebn0")
        )
