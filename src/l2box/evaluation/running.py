"""Count a sweep's points, batch by batch.

Batch number i at an SNR is a function of the link, the code, the seed, the SNR and i. A point is the sum of batches
0, 1, 2, ... up to the first at which the stop rule holds. So its counts do not depend on the other detectors or
SNRs, on the number of processes, or on how often the sweep was interrupted.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from l2box.evaluation.points import Point
from l2box.evaluation.ranks import Ranks
from l2box.evaluation.results import Results
from l2box.evaluation.saving import Interrupted, ResultFile, UnsavedResults, in_order
from l2box.evaluation.scoring import Outcome, Scorer
from l2box.evaluation.stopping import StopRule

SAVE_SECONDS = 10.0

Progress = Callable[[list[Point]], None]


class Sweep:
    """Every process holds the same points, and so takes the same decisions."""

    def __init__(
        self,
        start: Results,
        scorer: Scorer,
        rule: StopRule,
        ranks: Ranks,
        file: ResultFile | None,
        progress: Progress,
    ) -> None:
        self.scorer, self.rule, self.ranks, self.file, self.progress = scorer, rule, ranks, file, progress
        self.settings: dict[str, Any] = start.settings | {"finished": False}
        self.points = {(point.detector, point.snr_db): point for point in start}
        self.saved_at = time.monotonic()

    def run(self, names: list[str], snrs: dict[float, float | None]) -> Results:
        """Count at each SNR, which comes with its Eb/N0 or None. However that ends, what was counted is saved."""
        try:
            try:
                self._count_all(names, snrs)
            except UnsavedResults:
                self.file = None  # it has just been tried
                raise
            finally:
                self._save()
        except KeyboardInterrupt as interrupt:
            raise Interrupted(in_order(self.settings, self.points)) from interrupt
        return in_order(self.settings, self.points)

    def _count_all(self, names: list[str], snrs: dict[float, float | None]) -> None:
        targets = {rate: self.settings[f"target_{rate}"] for rate in ("ber", "bler")}
        for snr_db, ebn0_db in snrs.items():
            self._count(names, snr_db, ebn0_db)
            for rate, target in targets.items():
                if target is not None:
                    names = [name for name in names if getattr(self.points[name, snr_db], rate) > target]
        self.settings["finished"] = True

    def _save(self) -> None:
        if self.file is not None and self.points:
            self.file.save(in_order(self.settings, self.points))
        self.saved_at = time.monotonic()

    def _count(self, names: list[str], snr_db: float, ebn0_db: float | None) -> None:
        """In each round the processes take consecutive batches. Those past a point's end are thrown away."""
        self._add(names, snr_db, ebn0_db, {})  # a continued point's reason to stop is that of today's rule
        while counted := self.rule.unfinished(self._at(names, snr_db)):
            index = min(counted.values()) // self.scorer.size + self.ranks.rank
            for outcome in self.ranks.each(partial(self.scorer.score, snr_db, index, counted, self.rule.cap)):
                self._add(names, snr_db, ebn0_db, outcome)
            self.progress([point for point in self._at(names, snr_db).values() if point])
            if time.monotonic() - self.saved_at > SAVE_SECONDS:
                self._save()

    def _add(self, names: list[str], snr_db: float, ebn0_db: float | None, outcome: Outcome) -> None:
        points = self._at(names, snr_db)
        for name in self.rule.unfinished(points):
            part, before = outcome.get(name), points[name]
            if isinstance(part, ValueError):
                raise part
            if part is not None:
                points[name] = part if before is None else before + part
        # One update, so that Ctrl-C leaves a batch counted for all its detectors or for none.
        self.points |= {
            (name, snr_db): replace(point, ebn0_db=ebn0_db, stop=self.rule.reason(point) or "interrupted")
            for name, point in points.items()
            if point
        }

    def _at(self, names: list[str], snr_db: float) -> dict[str, Point | None]:
        return {name: self.points.get((name, snr_db)) for name in names}
