"""Find a detector's best constant parameters for a link."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch

from l2box import checks
from l2box.detector import Detector
from l2box.evaluation.counts import Counts
from l2box.evaluation.functions import FunctionDetector, require_fit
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
    search_ranges(detector)
    if getattr(link, "slot", None):
        raise ValueError("tune takes a link without a slot; `l2box train --init receiver` fits a receiver to one")
    require_fit("the detector", detector, link)
    batches = tuning_draws(link, snr_db, seed, vectors)
    counts: dict[Detector, Counts] = {}

    def bit_errors(candidate: Detector) -> float:
        counts[candidate] = count({"": candidate}, batches())[""]
        return counts[candidate].bit_errors

    best = search(detector, bit_errors, evaluations=evaluations, progress=progress)
    return Tuned(best, {name: best.options[name] for name in search_ranges(best)}, counts[detector], counts[best])


def search_ranges(detector: Detector) -> Mapping[str, tuple[float, float]]:
    """The options that can be tuned, each with its lowest and highest value."""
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
        fresh = _rebuilt(detector, {})
    except TypeError as error:
        raise ValueError(f"tune builds candidates as {type(detector).__name__}(**options), but {error}") from error
    if not all(torch.equal(a.cpu().to(b), b) for a, b in zip(detector.parameters(), fresh.parameters(), strict=False)):
        raise ValueError("a trained detector has no constants to tune: tune l2box, or train it further")
    for name, (low, high) in ranges.items():
        if not 0 < low < high < math.inf:
            raise ValueError(f"the tunable range of {name} must be positive and rising, got ({low}, {high})")
    return ranges


def search(
    detector: Detector,
    cost: Callable[[Detector], float],
    *,
    evaluations: int | None = None,
    progress: Progress | None = None,
) -> Detector:
    """Minimise `cost` by Nelder-Mead on the logarithms of the constants. `detector` itself wins any tie.

    Error counts are a staircase, on which a simplex stalls, so it is restarted until the evaluations run out.
    Candidates are rounded to three digits before they are tried: what is printed is what was measured.
    """
    from scipy.optimize import minimize  # a slow import, which inference need not pay for

    ranges, given = search_ranges(detector), detector.options
    names = [name for name in ranges for _ in np.atleast_1d(given[name])]
    start = np.concatenate([np.atleast_1d(given[name]) for name in ranges]).astype(float)
    bounds = np.log([ranges[name] for name in names])
    default = EVALUATIONS_PER_CONSTANT * len(start)
    limit = checks.integer("evaluations", default if evaluations is None else evaluations, 1, 10**5)
    tried = {tuple(start): (cost(detector), detector)}

    def objective(logarithms: np.ndarray) -> float:
        values = tuple(float(f"{value:.3g}") for value in np.exp(logarithms))
        if values not in tried and len(tried) < limit:
            grouped = {name: [v for n, v in zip(names, values, strict=True) if n == name] for name in ranges}
            changes = {name: each if np.ndim(given[name]) else each[0] for name, each in grouped.items()}
            try:
                candidate = _rebuilt(detector, changes)
            except ValueError:  # it refuses these values
                tried[values] = (1e300, detector)
            else:
                tried[values] = (cost(candidate), candidate)
            if progress:
                progress(len(tried), limit)
        return tried.get(values, (1e300,))[0]

    for scale in SCALES[: limit // 4]:
        objective(np.log(np.maximum(start * scale, 1e-300)).clip(*bounds.T))
    for step in np.log(SIMPLEX_STEPS):
        if len(tried) >= limit:
            break
        best = min(tried, key=lambda values: tried[values][0])
        centre = np.log(np.maximum(best, 1e-300)).clip(*bounds.T)
        steps = np.where((centre + step < bounds[:, 0]) | (centre + step > bounds[:, 1]), -step, step)
        simplex = np.vstack([centre, centre + np.diag(steps)]).clip(*bounds.T)
        settings = {"initial_simplex": simplex, "maxfev": limit - len(tried) + 1, "xatol": 0.04, "fatol": math.inf}
        minimize(
            objective, centre, method="Nelder-Mead", bounds=bounds, options=settings | {"adaptive": len(start) > 2}
        )
    return min(tried.values(), key=lambda entry: entry[0])[1]


def _rebuilt(detector: Detector, changes: dict[str, Any]) -> Detector:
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
