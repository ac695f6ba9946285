"""Time, working memory and errors of several detectors, taken in one run on the same draws."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from l2box import checks
from l2box.admm import kernel
from l2box.admm.model import AdmmDetector
from l2box.detector import Detector
from l2box.evaluation.counts import Counts, tally, wrong_bits
from l2box.evaluation.intervals import rate_interval
from l2box.evaluation.meters import working_bytes
from l2box.link.link import Batch, Link
from l2box.link.seeds import generator_for

BASELINE = "plain-mmse"
CALL_ENTRIES = 2**21  # of h in one call, unless the caller gives the vectors
CALL_VECTORS = 8192
MIN_CALLS, MAX_CALLS = 3, 25
DRAW_SECONDS = 10.0  # past this a link is slow to draw, and its last batch is timed again without being counted


@dataclass
class Timing:
    """One detector on one link."""

    detector: str
    vectors: int  # in each call
    working_bytes: int  # the peak during a call, beyond its inputs and its result
    flops: int | None  # in the matrix products for one vector, where those are most of the work
    calls: list[float] = field(default_factory=list)  # seconds
    counts: Counts = field(default_factory=Counts)
    bursts: list[int] = field(default_factory=list)  # the bit errors on each channel

    @property
    def seconds_per_vector(self) -> float:
        return statistics.median(self.calls) / self.vectors

    @property
    def ber_interval(self) -> tuple[float, float]:
        squares, failed = sum(burst**2 for burst in self.bursts), sum(burst > 0 for burst in self.bursts)
        return rate_interval(self.counts.bit_errors, squares, self.counts.bits, len(self.bursts), failed)


@dataclass(frozen=True)
class Comparison:
    link: Link
    snr_db: float
    timings: list[Timing]  # the baseline comes last


def plain_mmse(y: Tensor, h: Tensor, n0: Tensor) -> Tensor:
    """Gram matrix, Cholesky and solve, once for each channel: no checks, no chunks and no removal of the bias."""
    channels = h.reshape(-1, *h.shape[-2:])
    gram = channels.mH @ channels
    gram.diagonal(dim1=-2, dim2=-1).add_(n0.reshape(len(channels), -1)[:, :1])
    matched = channels.mH @ y.reshape(len(channels), -1, y.shape[-1]).mT
    return torch.cholesky_solve(matched, torch.linalg.cholesky_ex(gram).L).mT.reshape(*y.shape[:-1], -1)


def compare(
    detectors: Mapping[str, Detector],
    link: Link,
    snr_db: float,
    *,
    vectors: int | None = None,
    seconds: float = 1.5,
    llr: bool = False,
    prepared: bool = False,
    seed: int = 0,
) -> Comparison:
    """Time each detector's public call, and the baseline, for about `seconds` each.

    They take turns on each batch, so that a change in the machine's load falls on all of them. Unless `vectors`
    is given, a slow detector gets only the start of each batch. With `llr`, those that have LLRs are timed on
    them. With `prepared`, the l2-box detectors get channels that were factorised beforehand.
    """
    checks.number("seconds", seconds, 0, 1e6)
    each = link.vectors_per_channel
    size = _call_size(link) if vectors is None else checks.integer("vectors", vectors)

    def draw(index: int) -> Batch:
        return link.draw(size, snr_db, generator_for(seed, "test", index, "bench", snr_db))

    def bind(name: str, batch: Batch) -> Callable[[], Tensor]:
        detector: Any = detectors.get(name, plain_mmse)
        h = detector.prepare(batch.h) if prepared and isinstance(detector, AdmmDetector) else batch.h
        return partial(detector.llr if llr and getattr(detector, "has_llr", False) else detector, batch.y, h, batch.n0)

    timings = []
    with torch.no_grad(), kernel.repeatable():
        batch, drawing = _timed(partial(draw, 0))
        for name in [*detectors, BASELINE]:
            count = vectors or _affordable(partial(bind, name), batch, size, seconds / MIN_CALLS)
            call = bind(name, _start_of(batch, count))
            if vectors:
                call()  # a first call may compile
            flops = _flops(detectors.get(name), link) if each > 1 else None
            timings.append(Timing(name, count, working_bytes(call), flops))
        for index in range(MAX_CALLS):
            waiting = [timing for timing in timings if index < MIN_CALLS or sum(timing.calls) < seconds]
            fresh = index == 0 or drawing < DRAW_SECONDS
            if index and waiting and fresh:
                batch, taken = _timed(partial(draw, index))
                drawing += taken
            for timing in waiting:
                part = _start_of(batch, timing.vectors)
                answer, taken = _timed(bind(timing.detector, part))
                timing.calls.append(taken)
                if fresh:
                    _count(timing, answer, part, link.qam)
    return Comparison(link, snr_db, timings)


def _count(timing: Timing, answer: Tensor, batch: Batch, qam: int) -> None:
    soft = answer.shape == batch.bits.shape
    wrong = (answer > 0) != batch.bits if soft else wrong_bits(answer, batch, qam)
    timing.counts += tally(wrong)
    timing.bursts += wrong.flatten(1).sum(1).tolist()


def _call_size(link: Link) -> int:
    each = link.vectors_per_channel
    return each * max(1, min(CALL_ENTRIES // (link.antennas * link.users), CALL_VECTORS // each))


def _affordable(bind: Callable[[Batch], Callable[[], Tensor]], batch: Batch, size: int, seconds: float) -> int:
    """Double the vectors until the batch is used up, or until twice as many would take more than `seconds`."""
    each, count = size // len(batch.y), min(size, 16)
    while True:
        count -= count % each if count > each else 0
        call = bind(_start_of(batch, count))
        slow = all(2 * _timed(call)[1] > seconds for _ in range(2))  # twice, since a first call may compile
        if slow or count == size:
            return count
        count = min(size, 2 * count)


def _start_of(batch: Batch, vectors: int) -> Batch:
    """The first `vectors`, which are whole channels or a part of the first one."""
    if batch.y.ndim == 2:
        return Batch(*(part[:vectors] for part in batch))
    channels = max(1, vectors // batch.y.shape[1])
    return Batch(*(part[:channels, :vectors] for part in batch))


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    answer = call()
    return answer, time.perf_counter() - began


def _flops(detector: Detector | None, link: Link) -> int | None:
    """H^H y, and two changes of basis for each plane and layer. The factorisation takes time but is not counted."""
    if not isinstance(detector, AdmmDetector) or detector.tolerance:
        return None
    products = 2 * detector.layers * detector.branches * detector.qam.planes
    return 8 * link.users * (link.antennas + products * link.users)
