"""Which constellation each user sent, as the sent symbols show, or failing those the received vectors."""

import math
from typing import NamedTuple

import numpy as np

from l2box.files.sample import Sample, power
from l2box.qam import ORDERS, Qam

BPSK = 2
KINDS = (BPSK, *ORDERS)
LOG_SIZES = np.log(KINDS)[:, None]
EVIDENCE = 20  # the log-likelihood ratio that overturns what was assumed
EXACT = 0.03  # the most that a sent symbol may be off its point, in half-spacings
CLUSTERED = 0.3  # the most that estimates may scatter, as a share of the scatter of values that ignore the grid


class Constellations(NamedTuple):
    orders: tuple[int, ...]  # for each user, with 2 for BPSK
    grid: str

    @property
    def qam(self) -> str:
        """As `--qam` takes it."""
        return ",".join(map(str, self.orders if len(set(self.orders)) > 1 else self.orders[:1]))

    def __str__(self) -> str:
        names = {BPSK: "BPSK", 4: "4-QAM (QPSK)"}
        kinds = " and ".join(names.get(order, f"{order}-QAM") for order in sorted(set(self.orders)))
        return f"{kinds} symbols" + (" on the odd-integer grid" if self.grid == "integer" else "")

    def scales(self) -> np.ndarray:
        """Each user's factor from unit energy to this grid."""
        return np.array(
            [Qam(order).scale if self.grid == "integer" and order != BPSK else 1.0 for order in self.orders]
        )


def from_sent(sent: np.ndarray, assumed: Constellations, grids: list[str]) -> Constellations | None:
    """For (count, users) symbols, on the first of `grids` that fits. None if they lie on no constellation."""
    count, users = sent.shape
    for grid in sorted(grids, key=lambda each: each != assumed.grid):
        on_points = np.array([_fit(sent, np.ones(sent.shape), kind, grid)[0] for kind in KINDS]) < EXACT**2
        if on_points.any(0).all():
            # On the integer grid a lower order's points are a higher one's too, and only their number tells them apart.
            likelihood = np.where(on_points, -count * LOG_SIZES, -1e15)
            chosen = _choose(likelihood, likelihood.sum(1), on_points, _places(assumed), np.full(users, -math.inf))
            return Constellations(tuple(KINDS[each] for each in chosen), grid)
    return None


def from_received(sample: Sample, assumed: Constellations, grids: list[str]) -> Constellations:
    """From zero-forcing's estimates. What was assumed stands unless they cluster clearly around other points."""
    count, antennas, users = sample.h.shape
    if antennas < users:
        return assumed
    inverse = np.linalg.pinv(sample.h)
    estimates = (inverse @ sample.y[..., None])[..., 0]
    variance = power(inverse) * (1 if sample.n0 is None or not sample.n0.all() else sample.n0[:, None])
    weights = 1 / np.where(variance > 1e-100, variance, 1e100)
    unevenness = np.log(weights.mean(0)) - np.log(weights).mean(0)
    shapeless = -count * np.log(np.mean(np.abs(estimates) ** 2, axis=0) + 1e-8)  # as Gaussian values

    found, best, everyone = assumed, -math.inf, np.arange(users)
    for grid in sorted(grids, key=lambda each: each != assumed.grid):
        scatter, error, varied = np.array([_fit(estimates, weights, kind, grid) for kind in KINDS]).swapaxes(0, 1)
        likelihood = -count * (LOG_SIZES + np.log(error + 1e-8) + unevenness)
        # All users together share one level of error, or a single vector would fit anything.
        pooled = -count * (users * (LOG_SIZES[:, 0] + np.log(error.mean(1) + 1e-8)) + unevenness.sum())
        pooled[(scatter.mean(1) >= CLUSTERED) | (varied.mean(1) < 0.5)] = -math.inf
        chosen = _choose(likelihood, pooled, (scatter < CLUSTERED) & (varied > 0), _places(assumed), shapeless)
        total = np.maximum(likelihood[chosen, everyone], shapeless).sum()
        if total > best + EVIDENCE and (grid == assumed.grid or scatter[chosen, everyone].mean() < CLUSTERED):
            found, best = Constellations(tuple(KINDS[each] for each in chosen), grid), total
    return found


def _places(constellations: Constellations) -> np.ndarray:
    return np.array([KINDS.index(order) for order in constellations.orders])


def _choose(
    likelihood: np.ndarray, pooled: np.ndarray, fits: np.ndarray, assumed: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """Each user's place in `KINDS`: the assumed one, unless one for all is far likelier, or then one of its own.

    `likelihood` and `fits` are (kinds, users). A rival must also beat `least`, the likelihood of no constellation.
    """

    def held(chosen: np.ndarray) -> np.ndarray:
        return np.maximum(likelihood[chosen, np.arange(len(chosen))], least)

    chosen = np.full_like(assumed, pooled.argmax()) if pooled.max() > held(assumed).sum() + EVIDENCE else assumed
    rivals = np.where(fits, likelihood, -math.inf)
    return np.where(rivals.max(0) > held(chosen) + EVIDENCE, rivals.argmax(0), chosen)


def _fit(symbols: np.ndarray, weights: np.ndarray, kind: int, grid: str) -> list[np.ndarray]:
    """For each user: the scatter around the points, the same as a mean square, and whether most levels are used."""
    side = 2 if kind == BPSK else math.isqrt(kind)
    scale = 1.0 if grid == "integer" or kind == BPSK else Qam(kind).scale
    parts = scale * np.stack([symbols.real, symbols.imag])
    levels = np.clip(2 * np.floor(parts / 2) + 1, 1 - side, side - 1)
    if kind == BPSK:
        levels[1] = 0
    error = (weights * ((parts - levels) ** 2).sum(0)).sum(0) / np.maximum(weights.sum(0), 1e-300)
    # A fine grid has a point near anything, as near a lower order's points when the gain is a little off.
    used = np.sum([(levels == level).any((0, 1)) for level in range(1 - side, side, 2)], axis=0)
    return [1.5 * error, error / scale**2, used > min(side, len(symbols)) / 2]
