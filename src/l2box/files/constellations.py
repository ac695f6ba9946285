"""Which constellation each user sent, as the sent symbols show, or failing those the received vectors."""

import math
from typing import NamedTuple

import numpy as np

from l2box.files.sample import Sample, power
from l2box.qam import ORDERS, Qam

BPSK = 2
KINDS = (BPSK, *ORDERS)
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
    """For (count, users) symbols. None if they lie on no constellation."""
    return _identify(sent, np.ones(sent.shape), assumed, grids, exact=True)


def from_received(sample: Sample, assumed: Constellations, grids: list[str]) -> Constellations | None:
    """From zero-forcing's estimates. None if the noise hides the points."""
    if sample.h.shape[1] < sample.h.shape[2]:
        return None
    inverse = np.linalg.pinv(sample.h)
    variance = power(inverse) * (1 if sample.n0 is None or not sample.n0.all() else sample.n0[:, None])
    with np.errstate(all="ignore"):
        weights = np.where(variance > 0, variance.min(0, initial=np.inf, where=variance > 0) / variance, 0)
        return _identify((inverse @ sample.y[..., None])[..., 0], weights, assumed, grids, exact=False)


def _identify(
    symbols: np.ndarray, weights: np.ndarray, assumed: Constellations, grids: list[str], exact: bool
) -> Constellations | None:
    count, users = symbols.shape
    found, best = None, -math.inf
    for grid in sorted(grids, key=lambda each: each != assumed.grid):
        scatter, error, varied = np.array([_fit(symbols, weights, kind, grid) for kind in KINDS]).transpose(1, 0, 2)
        fits = scatter < (EXACT**2 if exact else CLUSTERED)
        sizes = np.log(KINDS)[:, None]
        own = np.array([KINDS.index(order) for order in assumed.orders]), np.arange(users)
        if exact:
            likelihood = np.where(fits, -count * sizes, -1e15)
            pooled = likelihood.sum(1)
            current = likelihood[own].sum()
        else:
            likelihood = -count * (sizes + np.log(error + 1e-8))
            pooled = -count * users * (sizes[:, 0] + np.log(error.mean(1) + 1e-8))
            pooled[(scatter.mean(1) >= CLUSTERED) | (varied.mean(1) < 0.5)] = -math.inf
            current = -count * (sizes[own[0]].sum() + users * np.log(error[own].mean() + 1e-8))
            fits &= varied > 0
        chosen = np.full(users, pooled.argmax()) if pooled.max() > current + EVIDENCE else own[0]
        rivals = np.where(fits, likelihood, -math.inf)
        chosen = np.where(rivals.max(0) > likelihood[chosen, own[1]] + EVIDENCE, rivals.argmax(0), chosen)
        total = likelihood[chosen, own[1]].sum()
        changed = grid == assumed.grid and (chosen != own[0]).any()
        clear = fits[chosen, own[1]].all() if exact else changed or scatter[chosen, own[1]].mean() < CLUSTERED
        if clear and total > best + EVIDENCE:
            found = Constellations(tuple(KINDS[each] for each in chosen), grid)
        if clear or not exact:
            best = max(best, total)
    return found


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
