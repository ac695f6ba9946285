"""Draw a numbered batch, run detectors on it and count their errors."""

import math
import time
import traceback
from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict
from functools import cache, partial, reduce
from operator import add
from typing import Any

import torch
from torch import Tensor

from l2box.evaluation.bound import one_user_ber
from l2box.evaluation.counts import count_errors, whole_numbers
from l2box.evaluation.functions import checked_answer
from l2box.evaluation.layers import best_by_misfit, count_by_layer
from l2box.evaluation.points import ML_ESTIMATE, Point
from l2box.evaluation.slots import Draws, receive
from l2box.link.link import Batch, Link
from l2box.link.seeds import generator_for
from l2box.problem import Detection
from l2box.qam import Qam
from l2box.receiver import Receiver

# These fix which draws a seed gives: a change to them changes every published count.
BATCH_ENTRIES = 2_500_000
BATCH_VECTORS = 2000
SLOT_BATCH_VECTORS = 8000
_ROUND_NUMBERS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000)

ROUNDING = 1e-6  # of the information per bit

Outcome = dict[str, Point | ValueError]
Fields = dict[str, Any]  # of a `Point`
Counter = Callable[[str, int], Fields]  # from a detector's name and its first channel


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
        self.detectors, self.link, self.settings = detectors, link, settings
        self.qam, self.size = Qam(link.qam), settings["batch_vectors"]
        self._warm: set[Hashable] = set()

    def score(self, snr_db: float, index: int, counted: Mapping[str, int], cap: int) -> Outcome:
        """What batch `index` adds for each detector, past the vectors it has `counted` and up to `cap`.

        A detector's failure is returned, since it matters only if the sweep turns out to need this batch.
        """
        first, each = index * self.size, self.link.vectors_per_draw
        end = min(self.size, cap - first)
        starts = {name: max(0, vectors - first) for name, vectors in counted.items() if max(0, vectors - first) < end}
        if not starts:
            return {}
        batch, count = self.draw(snr_db, index, end // each)
        bound = one_user_ber(batch.true_h / self.link.gain, snr_db, self.qam)  # that of a perfect converter
        outcome: Outcome = {}
        for name, start in starts.items():
            try:
                with torch.no_grad():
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

    def draw(self, snr_db: float, index: int, channels: int) -> tuple[Batch, Counter]:
        """The first `channels` of a batch, and the function that counts a detector's errors on them."""
        generator = generator_for(self.settings["seed"], "test", index, snr_db)
        draws = Draws.of(self.link.draw(self.size, snr_db, generator, stream="test")).part(None, channels)

        @cache  # a detector's answer is also a candidate for maximum likelihood
        def answer(name: str, start: int) -> tuple[Tensor, Tensor | None, float]:
            return self._detect(name, draws.part(start, None))

        def count(name: str, start: int) -> Fields:
            part = draws.part(start, None).batch
            if name not in self.detectors:
                assert name == ML_ESTIMATE
                decisions = (self.qam.slice(answer(other, start)[0]) for other in self.detectors)
                best = best_by_misfit(torch.stack([part.symbols, *decisions]), part)
                return asdict(count_errors(best, part, self.qam))
            estimate, llr, seconds = answer(name, start)
            return asdict(count_errors(estimate, part, self.qam, llr)) | self._layers(name, part) | {"seconds": seconds}

        return draws.batch, count

    def inputs(self, batch: Batch) -> list[Tensor]:
        """`y`, `h` and `n0` for a detector: copies, since a user's code may work in place, on the others' draws."""
        return [batch.y.clone(), batch.h.clone(), self.link.assumed_noise(batch).clone()]

    def timed(self, key: Hashable, call: Callable[..., Any], batch: Batch) -> tuple[Any, float]:
        """The answer of `call` and its seconds. The first call for each key and shape may compile, so is repeated."""
        if (key, len(batch.y)) not in self._warm:
            call(*self.inputs(batch))
            self._warm.add((key, len(batch.y)))
        inputs = self.inputs(batch)
        began = time.perf_counter()
        answer = call(*inputs)
        for part in answer if isinstance(answer, tuple) else [answer]:
            if isinstance(part, Tensor):
                part.cpu()  # waits for another device
        return answer, time.perf_counter() - began

    def receive(self, name: str, draws: Draws, *decoding: Any) -> tuple[Detection, float]:
        """A receiver's answer and its seconds. Its first call may compile, so one slot is received beforehand."""
        assert draws.slots is not None
        if name not in self._warm:
            receive(self.detectors[name], draws.slots.part(None, 1))
            self._warm.add(name)
        return receive(self.detectors[name], draws.slots, *decoding)

    def _detect(self, name: str, draws: Draws) -> tuple[Tensor, Tensor | None, float]:
        detector, batch = self.detectors[name], draws.batch
        if isinstance(detector, Receiver):
            found, seconds = self.receive(name, draws)
            return found.estimate, found.llr if self.settings["soft"] else None, seconds
        soft = self.settings["soft"] and detector.has_llr
        found, seconds = self.timed(name, partial(detector.detection, soft=soft), batch)
        estimate = checked_answer("the output", found.estimate, tuple(batch.symbols.shape)).to(batch.symbols)
        return estimate, checked_answer("the LLRs", found.llr, tuple(batch.bits.shape)) if soft else None, seconds

    def _layers(self, name: str, batch: Batch) -> Fields:
        """From a call of its own, so that asking for the layers changes neither the counts nor the time."""
        if not (self.settings["by_layer"] and getattr(self.detectors[name], "has_layers", False)):
            return {}
        layers = self.detectors[name].detection(*self.inputs(batch), by_layer=True).layers
        if layers is None:
            raise ValueError("it declares has_layers, but its detection holds none")
        counts = count_by_layer(layers, batch, self.qam)
        return {f"layer_{key}": tuple(getattr(each, key) for each in counts) for key in ("symbol_errors", "bit_errors")}


def _failure(name: str, snr_db: float, error: Exception) -> ValueError:
    place = traceback.extract_tb(error.__traceback__)[-1]
    unforeseen = f"{type(error).__name__}: {error} ({place.filename}:{place.lineno})"
    failure = ValueError(f"{name} at {snr_db:g} dB: {error if isinstance(error, ValueError) else unforeseen}")
    failure.__cause__ = error
    return failure
