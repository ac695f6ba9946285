"""Draw a sweep's numbered batch, and count its detectors' errors on it."""

import traceback
from collections.abc import Callable
from dataclasses import asdict

import torch

from l2box.admm.candidates import best_fit
from l2box.checks import Record
from l2box.evaluation.bound import one_user_ber
from l2box.evaluation.counts import whole_numbers
from l2box.evaluation.options import SweepOptions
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

Counter = Callable[[str, int], Record]  # from a detector's name and its first channel, to a point's fields


def batch_vectors(link: Link) -> int:
    """The vectors in a batch. They depend on the link alone, so every sweep of it sees the same draws."""
    each = link.vectors_per_draw
    matrices, most = (1, BATCH_VECTORS) if link.slot is None else (each, SLOT_BATCH_VECTORS)
    entries = matrices * link.antennas * link.users + each * (link.antennas + 8 * link.users)
    channels = max(1, min(BATCH_ENTRIES // entries, most // each))
    return each * max(number for number in _ROUND_NUMBERS if number <= channels)


class Scorer:
    """Scores detectors on the uncoded batches of one link.

    A batch, of `size` vectors, and the `cap` on a point are whole numbers of a `frame`: by default, of one draw.
    """

    def __init__(self, detectors: Record, link: Link, options: SweepOptions, frame: int = 0) -> None:
        self.detectors, self.link, self.options = detectors, link, options
        frame = frame or link.vectors_per_draw
        self.size = frame * max(1, round(batch_vectors(link) / frame))
        self.cap = options.max_vectors - options.max_vectors % frame
        if not self.cap:
            raise ValueError(
                f"max_vectors must be at least {frame}, to hold a whole channel (vectors_per_channel), slot, "
                "or frame of codewords"
            )
        self._cold = set(detectors)

    def score(self, snr_db: float, index: int, counted: dict[str, int], cap: int) -> dict[str, Point | ValueError]:
        """What batch `index` adds for each detector, past the vectors it has `counted` and up to `cap`.

        A detector's failure is returned, since it matters only if the sweep turns out to need this batch.
        """
        first, each = index * self.size, self.link.vectors_per_draw
        end = min(self.size, cap - first) // each  # in channels, as the starts are
        starts = {name: start for name in counted if (start := max(0, counted[name] - first) // each) < end}
        if not starts:
            return {}
        draws, count = self.draw(snr_db, index, end)
        bound = one_user_ber(draws.batch.true_h / self.link.gain, snr_db, draws.qam)  # that of a perfect converter

        @torch.no_grad()
        def scored(name: str, start: int) -> Point | ValueError:
            try:
                if name in self._cold:  # a first call may compile or load, which is no part of its time
                    self._cold.remove(name)
                    count(name, start)
                own_bound = float(bound[start:].mean())
                return Point(detector=name, snr_db=snr_db, one_user_ber=own_bound, **count(name, start))
            except Exception as error:
                return _failure(name, snr_db, error)

        return {name: scored(name, start) for name, start in starts.items()}

    def repeats(self, point: Point) -> bool:
        """Whether the point's detector makes the same errors today."""
        name, again = point.detector, Point(detector=point.detector, snr_db=point.snr_db)
        while again.vectors < point.vectors:
            outcome = self.score(point.snr_db, again.vectors // self.size, {name: again.vectors}, point.vectors)
            again += or_raise(outcome[name])
        counts = (*whole_numbers(point), "layer_bit_errors")
        is_as_sure = abs((again.information or 0) - (point.information or 0)) <= ROUNDING
        return is_as_sure and all(getattr(again, each) == getattr(point, each) for each in counts)

    def draw(self, snr_db: float, index: int, channels: int) -> tuple[Draws, Counter]:
        """The first `channels` of a batch, and the function that counts a detector's errors on them."""
        options = self.options
        drawn = self.link.draw(self.size, snr_db, generator_for(options.seed, "test", index, snr_db))
        draws = Draws.of(self.link, drawn).part(slice(channels))
        estimates = {}  # a detector's answer is also a candidate for maximum likelihood

        def count_detector(name: str, start: int) -> Record:
            part = draws.part(slice(start, None))
            found, counts = part.trial(self.detectors[name], soft=options.soft, by_layer=options.by_layer)
            estimates[name, start] = found.estimate
            return asdict(counts)

        def count(name: str, start: int) -> Record:
            if name in self.detectors:
                return count_detector(name, start)
            part = draws.part(slice(start, None))
            candidates = [part.batch.symbols]
            for other in self.detectors:
                if (other, start) not in estimates:
                    count_detector(other, start)
                candidates.append(estimates[other, start])
            return asdict(part.count(Detection(best_fit(part.qam, torch.stack(candidates), *part.batch[:2]))))

        return draws, count


def or_raise(scored: Point | ValueError) -> Point:
    if isinstance(scored, ValueError):
        raise scored
    return scored


def _failure(name: str, snr_db: float, error: Exception) -> ValueError:
    place = traceback.extract_tb(error.__traceback__)[-1]
    unforeseen = f"{type(error).__name__}: {error} ({place.filename}:{place.lineno})"
    failure = ValueError(f"{name} at {snr_db:g} dB: {error if isinstance(error, ValueError) else unforeseen}")
    failure.__cause__ = error
    return failure
