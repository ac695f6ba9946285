"""Error rates by SNR, by Monte Carlo.

Batch number i at an SNR is a function of the link, the seed, the SNR and i. A point is the sum of batches 0,
1, 2, ... up to the first at which the stop rule holds. So its counts do not depend on the other detectors or
SNRs, on the number of processes, or on how often the sweep was interrupted.
"""

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from l2box import checks
from l2box.detector import Detector
from l2box.evaluation.functions import as_detectors
from l2box.evaluation.points import Point, combine
from l2box.evaluation.ranks import Ranks, joined
from l2box.evaluation.results import Results
from l2box.evaluation.scoring import Outcome, Scorer
from l2box.evaluation.settings import continued, describe_detector, describe_software, plain
from l2box.evaluation.stopping import StopRule
from l2box.files.atomic import refuse_existing
from l2box.files.results import require_writable, results_format
from l2box.link.link import Link
from l2box.syntax import parse_snr

SAVE_SECONDS = 10.0

File = str | os.PathLike[str]
Progress = Callable[[list[Point]], None]


def ber(
    detectors: Mapping[str, Detector | Callable[..., Any]],
    link: Link,
    snr_db: Any,
    *,
    seed: int = 0,
    min_errors: int = 200,
    max_vectors: int = 100_000,
    target_ber: float | None = None,
    same_vectors: bool = False,
    soft: bool = False,
    out: File | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    distributed: bool = False,
) -> Results:
    """Count the errors of named detectors, or functions `(y, h, n0) -> symbols`, on the same draws.

    Args:
        snr_db: a number, a sequence, or text such as "10:2:20".
        min_errors: a point stops at this many vector errors; 0 counts every point to `max_vectors`.
        max_vectors: the cap on a point, rounded down to whole channels.
        target_ber: a curve ends at its first point with this BER or less.
        same_vectors: no detector stops at an SNR until all may, so that they count the very same vectors.
        soft: also measure the information per bit of each detector that has LLRs.
        out: a .json or .csv file, kept up to date while the sweep runs.
        resume: add to what `out` holds, if it exists. `overwrite` replaces it instead.
        progress: called after each batch with the points of the current SNR.
        distributed: share the batches among the processes of `torchrun`, all of which must make this call.

    Ctrl-C returns what was counted, with `finished` false.
    """
    if not isinstance(link, Link):
        raise ValueError(f"link must be an l2box.Link, got {type(link).__name__}")
    named = as_detectors(detectors, link)
    settings: dict[str, Any] = {
        "link": link.describe(),
        "detectors": {name: describe_detector(detector) for name, detector in named.items()},
        "snr_db": sorted(set(parse_snr(snr_db))),
        "seed": checks.integer("seed", seed, 0, checks.MAX_SEED),
        "min_errors": checks.integer("min_errors", min_errors, 0),
        "max_vectors": checks.integer("max_vectors", max_vectors),
        "target_ber": None if target_ber is None else checks.number("target_ber", target_ber, 0, 1),
        "same_vectors": checks.flag("same_vectors", same_vectors),
        "soft": checks.flag("soft", soft),
    }
    cap = settings["max_vectors"] - settings["max_vectors"] % link.vectors_per_channel
    if not cap:
        raise ValueError(f"max_vectors must be at least vectors_per_channel ({link.vectors_per_channel})")
    if soft and not any(detector.has_llr for detector in named.values()):
        raise ValueError(f"soft needs a detector with LLRs, and there are none from {', '.join(named)}")
    if not isinstance(out, str | os.PathLike | None):
        raise ValueError(f"out must be a file's path, got {out!r}")
    if progress is not None and not callable(progress):
        raise ValueError(f"progress must be a function of a list of points, got {progress!r}")
    if resume and (out is None or overwrite):
        raise ValueError("resume continues the file given as out: it needs out, and excludes overwrite")
    scorer = Scorer(named, link, settings["seed"], settings["soft"])
    rule = StopRule(settings["min_errors"], cap, scorer.size, settings["same_vectors"])
    settings = plain(settings | {"batch_vectors": scorer.size})

    with joined(distributed) as ranks:
        if any(theirs != settings for theirs in ranks.each(lambda: settings)):
            raise ValueError("the processes were given different detectors, checkpoints, channels or flags")
        start = ranks.first(partial(_start, settings | describe_software(ranks.count), out, resume, overwrite))
        sweep = _Sweep(start, scorer, rule, ranks, out if ranks.rank == 0 else None, progress)
        try:
            sweep.run(settings["snr_db"], settings["target_ber"])
        except KeyboardInterrupt:
            pass
        finally:
            sweep.save()
    return sweep.results()


def _start(settings: dict[str, Any], out: File | None, resume: bool, overwrite: bool) -> Results:
    """What is already counted. A file that could not be written is refused now, not after the work."""
    if out is None:
        return Results(settings, [])
    results_format(out)
    if not resume and not overwrite:
        refuse_existing(out, "continue it with --resume, or replace it with --overwrite")
    require_writable(out)
    if not resume or not os.path.exists(out):
        return Results(settings, [])
    earlier = Results.load(out)
    return Results(continued(earlier.settings, settings, out), earlier.points)


class _Sweep:
    """Every process holds the same points, and so takes the same decisions."""

    def __init__(
        self, start: Results, scorer: Scorer, rule: StopRule, ranks: Ranks, out: File | None, progress: Progress | None
    ) -> None:
        self.scorer, self.rule, self.ranks, self.out, self.progress = scorer, rule, ranks, out, progress
        self.settings: dict[str, Any] = start.settings | {"finished": False}
        self.points = {(point.detector, point.snr_db): point for point in start}
        self.saved_at = time.monotonic()

    def run(self, snrs: list[float], target_ber: float | None) -> None:
        names = list(self.scorer.detectors)
        for snr_db in snrs:
            self._count(names, snr_db)
            if target_ber is not None:
                names = [name for name in names if self.points[name, snr_db].ber > target_ber]
        self.settings["finished"] = True

    def results(self) -> Results:
        order = list(self.settings["detectors"])
        points = sorted(self.points.values(), key=lambda point: (order.index(point.detector), point.snr_db))
        return Results(self.settings, points)

    def save(self) -> None:
        if self.out is not None and self.points:
            self.results().save(self.out, overwrite=True)
        self.saved_at = time.monotonic()

    def _count(self, names: list[str], snr_db: float) -> None:
        """In each round the processes take consecutive batches. Those past a point's end are thrown away."""
        self._add(names, snr_db, {})  # a continued point's reason to stop is that of today's rule
        while counted := self.rule.unfinished(self._at(names, snr_db)):
            index = min(counted.values()) // self.scorer.size + self.ranks.rank
            for outcome in self.ranks.each(partial(self.scorer.score, snr_db, index, counted, self.rule.cap)):
                self._add(names, snr_db, outcome)
            if self.progress is not None:
                self.progress([point for point in self._at(names, snr_db).values() if point])
            if time.monotonic() - self.saved_at > SAVE_SECONDS:
                self.save()

    def _add(self, names: list[str], snr_db: float, outcome: Outcome) -> None:
        points = self._at(names, snr_db)
        for name in self.rule.unfinished(points):
            part = outcome.get(name)
            if isinstance(part, ValueError):
                raise part
            if part is not None:
                points[name] = combine(points[name], part)
        # One update, so that Ctrl-C leaves a batch counted for all its detectors or for none.
        self.points |= {
            (name, snr_db): replace(point, stop=self.rule.reason(point) or "interrupted")
            for name, point in points.items()
            if point
        }

    def _at(self, names: list[str], snr_db: float) -> dict[str, Point | None]:
        return {name: self.points.get((name, snr_db)) for name in names}
