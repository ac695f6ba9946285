"""Draw a sweep's numbered batch, and count its detectors' errors on it."""

import math
import traceback
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import reduce
from operator import add
from typing import Any

import torch

from l2box.admm.candidates import best_fit
from l2box.evaluation.bound import one_user_ber
from l2box.evaluation.counts import whole_numbers
from l2box.evaluation.points import Point
from l2box.evaluation.trial import Draws
from l2box.link.link import Link
from l2box.link.seeds import generator_for
from l2box.problem import Detection

# These fix which draws a seed gives: a change to them changes every published count.
BATCH_ENTRIES = 2_500_000
BATCH_VECTORS = 2000
SLOT_BATCH_VECTORS = 8000
_ROUND_NUMBERS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000)

ROUNDING = 1e-6  # of the information per bit

Outcome = dict[str, Point | ValueError]
Counter = Callable[[str, int], dict[str, Any]]  # from a detector's name and its first channel, to a point's fields


def batch_vectors(link: Link) -> int:
    """The vectors in a batch. They depend on the link alone, so every sweep of it sees the same draws."""
    each = link.vectors_per_draw
    matrices, most = (1, BATCH_VECTORS) if link.slot is None else (each, SLOT_BATCH_VECTORS)
    entries = matrices * link.antennas * link.users + each * (link.antennas + 8 * link.users)
    channels = max(1, min(BATCH_ENTRIES // entries, most // each))
    return each * max(number for number in _ROUND_NUMBERS if number <= channels)


class Scorer:
    """Scores detectors on the uncoded batches of one link, under the `settings` of a result file."""

    def __init__(self, detectors: Mapping[str, Any], link: Link, settings: Mapping[str, Any]) -> None:
        self.detectors, self.link, self.settings, self.size = detectors, link, settings, settings["batch_vectors"]
        self._cold = set(detectors)

    def score(self, snr_db: float, index: int, counted: Mapping[str, int], cap: int) -> Outcome:
        """What batch `index` adds for each detector, past the vectors it has `counted` and up to `cap`.

        A detector's failure is returned, since it matters only if the sweep turns out to need this batch.
        """
        first, each = index * self.size, self.link.vectors_per_draw
        end = min(self.size, cap - first)
        starts = {name: max(0, vectors - first) for name, vectors in counted.items() if max(0, vectors - first) < end}
        if not starts:
            return {}
        draws, count = self.draw(snr_db, index, end // each)
        bound = one_user_ber(draws.batch.true_h / self.link.gain, snr_db, draws.qam)  # that of a perfect converter
        outcome: Outcome = {}
        for name, start in starts.items():
            try:
                with torch.no_grad():
                    if name in self._cold:  # a first call may compile or load, which is no part of its time
                        self._cold.remove(name)
                        count(name, start // each)
                    fields = count(name, start // each)
                own_bound = float(bound[start // each :].mean())
                outcome[name] = Point(detector=name, snr_db=snr_db, one_user_ber=own_bound, **fields)
            except Exception as error:
                outcome[name] = _failure(name, snr_db, error)
        return outcome

    def repeats(self, point: Point) -> bool:
        """Whether the point's detector makes the same errors today."""
        parts: list[Point | ValueError] = []
        for first in range(0, point.vectors, self.size):
            parts += self.score(point.snr_db, first // self.size, {point.detector: first}, point.vectors).values()
            if isinstance(parts[-1], ValueError):
                raise parts[-1]
        again: Any = reduce(add, parts)
        counts = (*whole_numbers(Point), "layer_bit_errors")
        is_as_sure = math.isclose(again.information or 0, point.information or 0, abs_tol=ROUNDING)
        return is_as_sure and all(getattr(again, name) == getattr(point, name) for name in counts)

    def draw(self, snr_db: float, index: int, channels: int) -> tuple[Draws, Counter]:
        """The first `channels` of a batch, and the function that counts a detector's errors on them."""
        generator = generator_for(self.settings["seed"], "test", index, snr_db)
        draws = Draws.of(self.link, self.link.draw(self.size, snr_db, generator, stream="test")).part(slice(channels))
        estimates = {}  # a detector's answer is also a candidate for maximum likelihood

        def count_detector(name: str, start: int) -> dict[str, Any]:
            asked = {measure: self.settings[measure] for measure in ("soft", "by_layer")}
            found, counts = draws.part(slice(start, None)).trial(self.detectors[name], **asked)
            estimates[name, start] = found.estimate
            return asdict(counts)

        def count(name: str, start: int) -> dict[str, Any]:
            if name in self.detectors:
                return count_detector(name, start)
            for other in self.detectors:
                if (other, start) not in estimates:
                    count_detector(other, start)
            part = draws.part(slice(start, None))
            candidates = torch.stack([part.batch.symbols, *(estimates[other, start] for other in self.detectors)])
            return asdict(part.count(Detection(best_fit(part.qam, candidates, *part.batch[:2]))))

        return draws, count


def _failure(name: str, snr_db: float, error: Exception) -> ValueError:
    place = traceback.extract_tb(error.__traceback__)[-1]
    unforeseen = f"{type(error).__name__}: {error} ({place.filename}:{place.lineno})"
    failure = ValueError(f"{name} at {snr_db:g} dB: {error if isinstance(error, ValueError) else unforeseen}")
    failure.__cause__ = error
    return failure
