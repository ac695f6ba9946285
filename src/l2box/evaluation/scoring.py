"""Draw a numbered batch, run detectors on it and count their errors."""

import math
import time
import traceback
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from l2box.admm import kernel
from l2box.detector import Detector
from l2box.evaluation.bound import one_user_ber
from l2box.evaluation.counts import tally, wrong_bits
from l2box.evaluation.functions import FunctionDetector, checked_answer
from l2box.evaluation.points import Point
from l2box.link.link import Batch, Link
from l2box.link.seeds import generator_for
from l2box.qam import Qam

# These fix which draws a seed gives: a change to them changes every published count.
BATCH_ENTRIES = 2_500_000
BATCH_VECTORS = 2000
_ROUND_NUMBERS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000)

Outcome = dict[str, Point | ValueError]


def batch_vectors(link: Link) -> int:
    """The vectors in a batch. They depend on the link alone, so every sweep of it sees the same draws."""
    each = link.vectors_per_channel
    entries = link.antennas * link.users + each * (link.antennas + 8 * link.users)
    channels = max(1, min(BATCH_ENTRIES // entries, BATCH_VECTORS // each))
    return each * max(number for number in _ROUND_NUMBERS if number <= channels)


def information_per_bit(llr: Tensor, bits: Tensor) -> float:
    """1 - mean log2(1 + exp(-(2 bit - 1) LLR)). Nothing is rescaled, so overconfident LLRs are charged for."""
    return 1 - float(torch.nn.functional.softplus((1 - 2 * bits) * llr.double()).mean()) / math.log(2)


class Scorer:
    """Scores detectors on the batches of one link and seed."""

    def __init__(self, detectors: Mapping[str, Detector], link: Link, seed: int, soft: bool) -> None:
        self.detectors, self.link, self.seed, self.soft = detectors, link, seed, soft
        self.qam = Qam(link.qam)
        self.size = batch_vectors(link)
        self._warm: set[tuple[str, int]] = set()

    def score(self, snr_db: float, index: int, counted: Mapping[str, int], cap: int) -> Outcome:
        """What batch `index` adds for each detector, past the vectors it has `counted` and up to `cap`.

        A detector's failure is returned, since it matters only if the sweep turns out to need this batch.
        """
        first, each = index * self.size, self.link.vectors_per_channel
        end = min(self.size, cap - first)
        starts = {name: max(0, vectors - first) for name, vectors in counted.items() if max(0, vectors - first) < end}
        if not starts:
            return {}
        batch = self.link.draw(self.size, snr_db, generator_for(self.seed, "test", index, snr_db), stream="test")
        bound = one_user_ber(batch.true_h, snr_db, self.qam)
        outcome: Outcome = {}
        for name, start in starts.items():
            channels = slice(start // each, end // each)
            try:
                counts = self._count(name, Batch(*(part[channels] for part in batch)))
                outcome[name] = Point(name, snr_db, one_user_ber=float(bound[channels].mean()), **counts)
            except Exception as error:
                outcome[name] = _failure(name, snr_db, error)
        return outcome

    def _count(self, name: str, batch: Batch) -> dict[str, Any]:
        detector = self.detectors[name]
        if (name, len(batch.y)) not in self._warm:  # the first call with each shape may compile
            _timed(detector, detector, batch)
            self._warm.add((name, len(batch.y)))
        answer, seconds = _timed(detector, detector, batch)
        decisions = checked_answer("the output", answer, tuple(batch.symbols.shape))
        wrong = wrong_bits(decisions.to(batch.symbols), batch, self.qam)
        bit_errors = wrong.flatten(1).sum(1)
        counts: dict[str, Any] = asdict(tally(wrong)) | {
            "channels": len(wrong),
            "channel_errors": int(bit_errors.count_nonzero()),
            "symbol_error_squares": int(wrong.any(-1).flatten(1).sum(1).square().sum()),
            "bit_error_squares": int(bit_errors.square().sum()),
            "seconds": seconds,
        }
        if self.soft and detector.has_llr:
            llr = checked_answer("the LLRs", _timed(detector, detector.llr, batch)[0], tuple(batch.bits.shape))
            counts["information"] = information_per_bit(llr.cpu(), batch.bits)
        return counts


def _timed(detector: Detector, call: Callable[..., Any], batch: Batch) -> tuple[Any, float]:
    inputs = [batch.y, batch.h, batch.n0]
    if isinstance(detector, FunctionDetector) or not type(detector).__module__.startswith("l2box."):
        inputs = [part.clone() for part in inputs]  # a user's code may work in place, on the others' draws
    with torch.no_grad(), kernel.repeatable():
        began = time.perf_counter()
        answer = call(*inputs)
        answer = answer.cpu() if isinstance(answer, Tensor) else answer  # waits for another device
        return answer, time.perf_counter() - began


def _failure(name: str, snr_db: float, error: Exception) -> ValueError:
    place = traceback.extract_tb(error.__traceback__)[-1]
    unforeseen = f"{type(error).__name__}: {error} ({place.filename}:{place.lineno})"
    failure = ValueError(f"{name} at {snr_db:g} dB: {error if isinstance(error, ValueError) else unforeseen}")
    failure.__cause__ = error
    return failure
