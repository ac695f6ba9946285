"""Find a detector's best constant parameters for a link."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import Any

import numpy as np
import torch

from l2box import checks
from l2box.detector import Detector
from l2box.evaluation.counts import Counts
from l2box.evaluation.functions import FunctionDetector, require_fit
from l2box.evaluation.settings import plain
from l2box.evaluation.trial import Draws, count
from l2box.general.building import build, layers_of
from l2box.link.link import Link
from l2box.link.seeds import generator_for
from l2box.receiver import Receiver

DEFAULT_SYMBOLS = 2**15  # drawn when `vectors` is not given
EVALUATIONS_PER_CONSTANT = 25
BATCH_ENTRIES = 2**22
KEPT_BATCHES = 8  # any later ones are drawn again for each evaluation, which bounds the memory
SCALES = (1 / 3, 3, 1 / 10, 10, 1 / 30, 30)  # tried on all the constants at once, to leave a poor valley
SIMPLEX_STEPS = (2, 1 / 2, 2**0.5, 2**-0.5, 4, 1 / 4, 2**0.25, 2**-0.25)  # a factor for each restart

Progress = Callable[[int, int], object]


@dataclass(frozen=True)
class Tuned:
    """The outcome of `tune`. Its counts are from the draws that were searched, so they flatter `detector`."""

    detector: Detector
    options: dict[str, Any]  # the tuned constants alone, as `l2box.load` takes them
    before: Counts
    after: Counts


def tune(
    detector: Detector,
    link: Link,
    snr_db: float | tuple[float, float],
    *,
    seed: int = 0,
    vectors: int | None = None,
    evaluations: int | None = None,
    progress: Progress | None = None,
) -> Tuned:
    """Return a copy of `detector` with the constants that make the fewest bit errors, searched from its own.

    Every candidate sees the same draws of the "tune" stream, and the result is never worse on them than the start.

    Args:
        detector: one that declares a range for each of its `options` to search, as in `tunable = {"step": (0.1, 2)}`.
            `type(detector)(**options)` must rebuild it. A trained checkpoint is refused.
        link: what to draw.
        snr_db: an SNR, or a pair between which each vector's is uniform.
        seed: of the draws.
        vectors: how many to draw. By default they hold 32,768 symbols.
        evaluations: the most candidates to try. By default 25 for each constant.
        progress: called as `progress(done, limit)` after each candidate.

    >>> import l2box
    >>> tuned = tune(l2box.load("admm", rho=9), l2box.Link(8, 4), 14, vectors=50, evaluations=8)
    >>> tuned.after.bit_errors < tuned.before.bit_errors, list(tuned.options)
    (True, ['rho'])
    """
    _check_tunable(detector)
    if progress:
        checks.takes("progress must be a function (done, limit)", progress, 1, 1)
    if link.slot:
        raise ValueError("tune takes a link without a slot; `l2box train --init receiver` fits a receiver to one")
    require_fit("the detector", detector, link)
    batches = tuning_draws(link, snr_db, seed, vectors)

    @cache
    def counts(candidate: Detector) -> Counts:
        return count({"": candidate}, batches())[""]

    best = search(detector, lambda candidate: counts(candidate).bit_errors, evaluations, progress)
    return Tuned(best, {name: best.options[name] for name in best.tunable}, counts(detector), counts(best))


def _check_tunable(detector: Detector) -> None:
    if isinstance(detector, Receiver):
        raise ValueError("a receiver has no constants to tune: `l2box train --init receiver` fits it to a link")
    if not isinstance(detector, Detector):
        raise ValueError(f"tune takes a detector, as l2box.load returns it, got {detector!r}")
    ranges = detector.tunable
    if not ranges and isinstance(detector, FunctionDetector):
        raise ValueError(f"give {detector.title} the options to tune, as positive decimals such as step=1.0")
    if not ranges:
        raise ValueError(f"{detector.title} has no constants to tune")
    checks.known("tunable option", ranges, detector.options)
    try:
        fresh = _rebuilt(detector)
    except TypeError as error:
        raise ValueError(f"tune builds candidates as {type(detector).__name__}(**options), but {error}") from error
    if not all(torch.equal(a.cpu().to(b), b) for a, b in zip(detector.parameters(), fresh.parameters(), strict=False)):
        raise ValueError("a trained detector has no constants to tune: tune l2box, or train it further")
    for name, (low, high) in ranges.items():
        if not 0 < low < high < math.inf:
            raise ValueError(f"the tunable range of {name} must be positive and rising, got ({low}, {high})")


def search(
    detector: Detector,
    cost: Callable[[Detector], float],
    evaluations: int | None = None,
    progress: Progress | None = None,
) -> Detector:
    """Minimise `cost` by Nelder-Mead on the logarithms of the constants. `detector` itself wins any tie.

    Error counts are a staircase, on which a simplex stalls, so it is restarted until the evaluations run out.
    Candidates are rounded to three digits before they are tried: what is printed is what was measured.
    """
    from scipy.optimize import minimize  # a slow import, which inference need not pay for

    ranges, given = detector.tunable, detector.options
    # An option may hold several constants, such as one for each bit plane.
    owners = np.array([name for name in ranges for _ in checks.listed(given[name])])
    start = np.hstack([given[name] for name in ranges])
    low, high = np.log([ranges[name] for name in owners]).T
    default = EVALUATIONS_PER_CONSTANT * len(start)
    limit = checks.integer("evaluations", default if evaluations is None else evaluations, 1, 10**5)
    tried = {tuple(start): (cost(detector), detector)}
    refused = 1e300, detector

    def objective(logarithms: np.ndarray) -> float:
        values = tuple(float(f"{value:.3g}") for value in np.exp(logarithms))
        if values not in tried and len(tried) < limit:
            changes = {name: np.extract(owners == name, values).reshape(np.shape(given[name])) for name in ranges}
            try:
                candidate = _rebuilt(detector, **plain(changes))
            except ValueError:
                tried[values] = refused
            else:
                tried[values] = cost(candidate), candidate
            if progress:
                progress(len(tried), limit)
        return tried.get(values, refused)[0]

    def place_of(values: Any) -> np.ndarray:
        return np.log(np.maximum(values, 1e-300)).clip(low, high)

    def best() -> Any:
        return min(tried, key=lambda values: tried[values][0])

    for scale in SCALES[: limit // 4]:
        objective(place_of(start * scale))
    for step in np.log(SIMPLEX_STEPS):
        centre = place_of(best())
        steps = np.where((centre + step < low) | (centre + step > high), -step, step)
        settings = {
            "initial_simplex": np.vstack([centre, centre + np.diag(steps)]).clip(low, high),
            "maxfev": limit - len(tried) + 1,
            "xatol": 0.04,
            "fatol": math.inf,
            "adaptive": len(start) > 2,
        }
        minimize(objective, centre, method="Nelder-Mead", bounds=np.c_[low, high], options=settings)
    return tried[best()][1]


def _rebuilt(detector: Detector, /, **changes: Any) -> Detector:
    """A new detector like this one, but for some options."""
    kind: Any = type(layers_of(detector))
    maker = partial(kind, detector.function) if isinstance(detector, FunctionDetector) else kind
    return build(maker, **detector.options | changes)


def tuning_draws(link: Link, snr_db: Any, seed: int, vectors: int | None) -> Callable[[], Iterator[Draws]]:
    """A function that goes through the same draws of the "tune" stream each time that it is called."""
    each = link.vectors_per_channel
    wanted = DEFAULT_SYMBOLS // link.users if vectors is None else checks.integer("vectors", vectors, 1, 10**9)
    entries = (link.antennas + 2 * link.users) * link.users + each * (link.antennas + 8 * link.users)
    total, size = each * math.ceil(wanted / each), each * max(1, BATCH_ENTRIES // entries)

    def draw(index: int) -> Draws:
        generator = generator_for(seed, "tune", index)
        return Draws.of(link, link.draw(min(size, total - index * size), snr_db, generator, stream="tune"))

    indices = range(math.ceil(total / size))
    kept = [draw(index) for index in indices[:KEPT_BATCHES]]
    return lambda: chain(kept, map(draw, indices[KEPT_BATCHES:]))
