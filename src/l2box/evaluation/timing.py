"""Time, multiplications, working memory and errors of several detectors, taken in one run on the same draws."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from l2box.admm.model import Unfolded
from l2box.baselines.linear import Mmse
from l2box.bridge.backend import is_restated, runs_in_core
from l2box.checks import Record
from l2box.detector import Detector
from l2box.evaluation.complexity import count_call
from l2box.evaluation.counts import Counts, count_flags, wrong_bits
from l2box.evaluation.functions import as_detectors
from l2box.evaluation.meters import working_bytes
from l2box.evaluation.options import BenchOptions
from l2box.evaluation.trial import Draws, timed
from l2box.link.link import Link
from l2box.link.seeds import generator_for

MMSE, PLAIN_MMSE = "mmse", "plain-mmse"  # the yardsticks: fused, and in plain torch
CALL_ENTRIES = 2**21  # of h in one call, unless the caller gives the vectors
CALL_VECTORS = 8192
MIN_CALLS, MAX_CALLS = 3, 25
SMALL_CALLS_VECTORS = 1000  # small calls go on past MAX_CALLS to this many vectors, since their times scatter
COUNTED_VECTORS = 1024  # the most whose multiplications are counted, unless one channel has more
DRAW_SECONDS = 10.0  # past this a link is slow to draw, and its last batch is timed again without being counted


@dataclass
class Timing:
    """One detector on one link."""

    detector: str
    fused: bool  # whether it ran in the core, and not in torch
    soft: bool  # whether its LLRs were timed, and not its decisions
    vectors_per_call: int
    working_bytes: int  # the peak during a call, beyond its inputs and its result
    flops_per_vector: int | None  # in the matrix products, where those are most of the work
    multiplications_per_vector: float | None  # real ones, as a mean over `counted_vectors`
    counted_vectors: int
    calls: list[float] = field(default_factory=list)  # seconds
    counts: Counts = field(default_factory=Counts)

    @property
    def seconds_per_call(self) -> float:
        return statistics.median(self.calls)

    @property
    def seconds_per_vector(self) -> float:
        return self.seconds_per_call / self.vectors_per_call


@dataclass(frozen=True)
class Benchmark:
    """Detectors on one link, in one run."""

    link: Link
    snr_db: float
    timings: list[Timing]  # the yardsticks come last
    detectors: Record


def plain_mmse(y: Tensor, h: Tensor, n0: Tensor) -> Tensor:
    """Gram matrix, Cholesky and solve, once for each channel: no checks, no chunks and no removal of the bias."""
    channels = h.reshape(-1, *h.shape[-2:])
    gram = channels.mH @ channels
    gram.diagonal(dim1=-2, dim2=-1).add_(n0.reshape(len(channels), -1)[:, :1])
    matched = channels.mH @ y.reshape(len(channels), -1, y.shape[-1]).mT
    return torch.cholesky_solve(matched, torch.linalg.cholesky_ex(gram).L).mT.reshape(*y.shape[:-1], -1)


@torch.no_grad()
def benchmark(detectors: Record, link: Link, snr_db: float, vectors: int | None, options: BenchOptions) -> Benchmark:
    """Time each detector's public call, and the two MMSE yardsticks, for about `options.seconds` each.

    They take turns on each batch, so that a change in the machine's load falls on all of them.

    Args:
        vectors: in one call. Without it, the size of the link decides, and a slow detector gets fewer.
    """
    if PLAIN_MMSE in detectors:
        raise ValueError(f"{PLAIN_MMSE} is the name of a yardstick, so no detector may have it")
    others = dict(detectors)
    mmse = others.pop(MMSE, Mmse(link.qam))
    named = as_detectors(others | {MMSE: mmse}, link)
    soft = {name for name in named if options.llr and named[name].has_llr}
    each = link.vectors_per_channel
    size = vectors or each * max(1, min(CALL_ENTRIES // (link.antennas * link.users), CALL_VECTORS // each))

    def draw(index: int) -> Draws:
        return Draws.of(link, link.draw(size, snr_db, generator_for(options.seed, "test", index, "bench", snr_db)))

    def bind(name: str, count: int) -> Callable[[], Tensor]:
        """The call, on the first `count` vectors of the latest draws."""
        detector = named.get(name, plain_mmse)
        y, h, n0 = _start_of(draws, count).inputs()
        h = detector.prepare(h) if options.prepared and hasattr(detector, "prepare") else h
        return partial(detector.llr if name in soft else detector, y, h, n0)

    def affordable(name: str) -> int:
        """Double the vectors until the batch is used up, or until twice as many would take too long."""
        count = 8
        while True:
            count = min(size, 2 * count)
            count -= count % each if count > each else 0
            call = bind(name, count)
            # Twice, since a first call is slower.
            if all(2 * MIN_CALLS * timed(call)[1] > options.seconds for _ in range(2)) or count == size:
                return count

    draws, drawing = timed(partial(draw, 0))
    timings = []
    for name in [*named, PLAIN_MMSE]:
        detector, count = named.get(name), vectors or affordable(name)
        call = bind(name, count)
        if vectors:
            call()  # a first call loads the detector into the core
        fused = name in named and is_restated(detector) and runs_in_core(named[name], link.antennas, link.users)
        counted = min(count, each * max(1, COUNTED_VECTORS // each))
        multiplications = count_call(bind(name, counted), counted, detector)
        measures = working_bytes(call), _flops(detector, link), multiplications, counted
        timings.append(Timing(name, fused, name in soft, count, *measures))

    for index in range(max(MAX_CALLS, SMALL_CALLS_VECTORS // size)):
        waiting = [timing for timing in timings if index < MIN_CALLS or sum(timing.calls) < options.seconds]
        fresh = index == 0 or drawing < DRAW_SECONDS
        if index and waiting and fresh:
            draws, taken = timed(partial(draw, index))
            drawing += taken
        for timing in waiting:
            answer, taken = timed(bind(timing.detector, timing.vectors_per_call))
            timing.calls.append(taken)
            if fresh:
                batch = _start_of(draws, timing.vectors_per_call).batch
                wrong = (answer > 0) != batch.bits if timing.soft else wrong_bits(answer, batch, draws.qam)
                timing.counts += count_flags(wrong, draws.qam)
    return Benchmark(link, snr_db, timings, named)


def _start_of(draws: Draws, vectors: int) -> Draws:
    """The first `vectors`, which are whole channels or a part of the first one."""
    if draws.n0.ndim == 1:
        return draws.part(slice(vectors))
    return draws.part(slice(max(1, vectors // draws.n0.shape[1])), slice(vectors))


def _flops(detector: Detector | None, link: Link) -> int | None:
    """For the l2-box iteration: H^H y, and two changes of basis for each plane and layer.

    None where that is not the work: for another algorithm, with a channel to factorise for each vector, or with
    options that make the work vary.
    """
    if not isinstance(detector, Unfolded) or detector.tolerance or link.vectors_per_channel == 1:
        return None
    products = 2 * detector.most_work(link.antennas, link.users).layers * detector.qam.planes
    return 8 * link.users * (link.antennas + products * link.users)
