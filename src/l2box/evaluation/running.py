"""Count a sweep's points, batch by batch.

Batch number i at an SNR is a function of the link, the code, the seed, the SNR and i. A point is the sum of batches
0, 1, 2, ... up to the first at which the stop rule holds. So its counts do not depend on the other detectors or
SNRs, on the number of processes, or on how often the sweep was interrupted.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from l2box.evaluation.points import Point
from l2box.evaluation.ranks import Ranks
from l2box.evaluation.results import Results
from l2box.evaluation.saving import Interrupted, ResultFile, UnsavedResults, merged
from l2box.evaluation.scoring import Scorer, or_raise

SAVE_SECONDS = 10.0
MIN_FAILED_CHANNELS = 20  # one bad channel (or frame) can supply all the errors, and says little about the rest

Rounds = Iterator[tuple[list[Point], bool]]  # the points of one SNR, and whether they have new counts


def count_rounds(
    start: Results, names: list[str], snrs: dict[float, float | None], scorer: Scorer, ranks: Ranks
) -> Rounds:
    """Yield the points of the current SNR: first those that `start` has counted, and then after each round.

    In a round the processes take consecutive batches, and those past a point's end are thrown away. Every process
    holds the same points, and so takes the same decisions.
    """
    options = scorer.options
    for snr_db, ebn0_db in snrs.items():
        points = {name: Point(detector=name, snr_db=snr_db) for name in names}
        points |= {point.detector: point for point in start if point.snr_db == snr_db and point.detector in names}
        yield _labelled(points, ebn0_db, scorer), False  # a continued point stops by today's rule
        while counted := _unfinished(points, scorer):
            index = min(counted.values()) // scorer.size + ranks.rank
            for outcome in ranks.each(partial(scorer.score, snr_db, index, counted, scorer.cap)):
                wanting = _unfinished(points, scorer)
                points |= {name: points[name] + or_raise(outcome[name]) for name in wanting if name in outcome}
            yield _labelled(points, ebn0_db, scorer), True
        for rate, target in (("ber", options.target_ber), ("bler", options.target_bler)):
            names = [name for name in names if target is None or getattr(points[name], rate) > target]


def run_saving(results: Results, rounds: Rounds, file: ResultFile | None, progress: Callable) -> Results:
    """Add the points of each round to `results`. However that ends, what was counted is saved."""
    results.settings["finished"] = False
    saved_at = time.monotonic()
    try:
        try:
            for points, is_new in rounds:
                # One update, so that Ctrl-C leaves a batch counted for all its detectors or for none.
                results = merged(results.settings, *results, *points)
                if not is_new:
                    continue
                progress(points)
                if file and time.monotonic() - saved_at > SAVE_SECONDS:
                    file.save(results)
                    saved_at = time.monotonic()
            results.settings["finished"] = True
        except UnsavedResults:
            file = None  # it has just been tried
            raise
        finally:
            if file and results.points:
                file.save(results)
    except KeyboardInterrupt as interrupt:
        raise Interrupted(results) from interrupt
    return results


def _labelled(points: dict[str, Point], ebn0_db: float | None, scorer: Scorer) -> list[Point]:
    """Those that have any counts, as results hold them."""
    return [replace(each, ebn0_db=ebn0_db, stop=_stop(each, scorer)) for each in points.values() if each.vectors]


def _stop(point: Point, scorer: Scorer) -> Any:
    """Why the point may stop. One that needs more vectors is "interrupted", should the sweep end now."""
    min_errors = scorer.options.min_errors
    capped = point.vectors >= scorer.cap
    failed = point.frame_errors if point.blocks else point.channel_errors
    enough = point.failures >= min_errors > 0 and failed >= min(min_errors, MIN_FAILED_CHANNELS)
    # A point that an earlier, lower cap cut short finishes its batch, as it would have in one run.
    if enough and (capped or point.vectors % scorer.size == 0):
        return "min_errors"
    return "max_vectors" if capped else "interrupted"


def _unfinished(points: dict[str, Point], scorer: Scorer) -> dict[str, int]:
    """The detectors that need more vectors at one SNR, and how many each has counted."""
    wanting = [point for point in points.values() if _stop(point, scorer) == "interrupted"]
    if scorer.options.same_vectors and (wanting or len({point.vectors for point in points.values()}) > 1):
        wanting = [point for point in points.values() if point.vectors < scorer.cap]
    return {point.detector: point.vectors for point in wanting}
