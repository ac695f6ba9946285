"""Which constellation each user sent, and on which grid, as the sent symbols or else the received vectors show."""

from typing import NamedTuple

import numpy as np

from l2box.checks.syntax import ALL_ORDERS
from l2box.files.sample import Sample, power, times
from l2box.qam import BPSK, Qam

GRIDS = ["unit", "integer"]  # the first is assumed, unless the user states one
EVIDENCE = 20  # the log-likelihood ratio that overturns what was assumed
EXACT = 0.03  # the most that a sent symbol may be off its point, in half-spacings
CLUSTERED = 0.2  # the most that estimates may scatter, in squared half-spacings. Values that ignore the grid have 2/3.


class Constellations(NamedTuple):
    orders: tuple[int, ...]  # for each user
    grid: str
    diagonal: bool = False  # whether some users of order 4 use only two of its points at a time

    @property
    def qam(self) -> str:
        """As `--qam` takes it."""
        return ",".join(map(str, self.orders if len(set(self.orders)) > 1 else self.orders[:1]))

    def __str__(self) -> str:
        if self.diagonal:
            return "BPSK on a diagonal, as in 3GPP, or pi/2-BPSK: only two points are used at a time"
        names = ({BPSK: "BPSK", 4: "4-QAM (QPSK)"}.get(order, f"{order}-QAM") for order in sorted(set(self.orders)))
        return f"{' and '.join(names)} symbols" + (" on the odd-integer grid" if self.grid == "integer" else "")

    def scales(self) -> np.ndarray:
        """Each user's factor from unit energy to this grid."""
        return np.array([Qam(order).scale if self.grid == "integer" else 1.0 for order in self.orders])


def identify(
    sample: Sample, sent: np.ndarray | None, assumed: Constellations, stated_grid: str | None
) -> Constellations | None:
    """From the `sent` symbols, or None if they lie on no constellation. Without them, from zero-forcing's estimates."""
    grids = [stated_grid] if stated_grid else GRIDS
    if sent is not None:
        values, everyone = sent[None][sample.places], np.arange(sent.shape[-1])
        # Symbols that were saved on another grid than they were sent on say nothing of the grid of y.
        explained = times(sample.h, values)
        as_sent = abs(np.vdot(explained, sample.y - explained)) < 0.2 * power(explained).sum()
        filled = np.where(values == 0, values[np.abs(values).argmax(0), everyone], values)  # a zero was not sent
        found = _likeliest(filled, np.ones(values.shape), assumed, grids if as_sent else [assumed.grid])
        misses = {order: _fit(filled, 1, order, found.grid)[0] for order in set(found.orders)}
        if any(misses[found.orders[user]][user] > EXACT**2 for user in everyone[values.any(0)]):
            return None
    elif sample.h.shape[1] >= sample.h.shape[2]:
        inverse = np.linalg.pinv(sample.h)
        variance = power(inverse) * (1 if sample.n0 is None or not sample.n0.all() else sample.n0[:, None])
        values, weights = times(inverse, sample.y), 1 / np.where(variance > 1e-100, variance, 1e100)
        found = _likeliest(values, weights / weights.mean(0), assumed, grids)
    else:
        return assumed
    # 3GPP's BPSK keeps to one diagonal, and pi/2-BPSK changes it at each step along some axis.
    kept = np.max([np.abs((-1) ** place @ np.sign(values.real * values.imag)) for place in sample.places], axis=0)
    is_diagonal = (kept**2 > 2 * EVIDENCE * len(values)) & (kept > len(values) / 2)
    is_diagonal &= np.abs(values.mean(0)) < 0.5  # or else it is one point throughout, as from bits that are all 0
    return found._replace(diagonal=any(is_diagonal & np.equal(found.orders, 4)))


def _likeliest(values: np.ndarray, weights: np.ndarray, assumed: Constellations, grids: list[str]) -> Constellations:
    """What was assumed stands, unless one order for all users is far likelier, or then a user's own."""
    count, users = values.shape
    everyone, sizes, unevenness = np.arange(users), np.log(ALL_ORDERS), -np.log(weights).mean(0)
    shapeless = -count * np.log(np.mean(np.abs(values) ** 2, axis=0) + 1e-8)  # the likelihood of Gaussian values
    found, best = assumed, -np.inf
    for grid in grids:
        scatter, error, varied = np.array([_fit(values, weights, order, grid) for order in ALL_ORDERS]).swapaxes(0, 1)
        own = -count * (sizes[:, None] + np.log(error + 1e-8) + unevenness)
        held = np.maximum(own, shapeless)
        # All users together share one level of error, or a single vector would fit anything.
        pooled = -count * (users * (sizes + np.log(error.mean(1) + 1e-8)) + unevenness.sum())
        pooled[(scatter.mean(1) >= CLUSTERED) | (varied.mean(1) < 0.5)] = -np.inf
        own[(scatter >= CLUSTERED) | (varied == 0)] = -np.inf
        chosen = np.array([ALL_ORDERS.index(order) for order in assumed.orders])
        if pooled.max() > held[chosen, everyone].sum() + EVIDENCE:
            chosen[:] = pooled.argmax()
        chosen = np.where(own.max(0) > held[chosen, everyone] + EVIDENCE, own.argmax(0), chosen)
        total = held[chosen, everyone].sum()
        if total > best + EVIDENCE and (grid == assumed.grid or scatter[chosen, everyone].mean() < CLUSTERED):
            found, best = Constellations(tuple(ALL_ORDERS[each] for each in chosen), grid), total
    return found


def _fit(values: np.ndarray, weights: np.ndarray | int, order: int, grid: str) -> list[np.ndarray]:
    """For each user: the scatter in squared half-spacings, the same unscaled, and whether enough points are used."""
    side, scale = Qam(order).side, 1.0 if grid == "integer" else Qam(order).scale
    parts = scale * np.stack([values.real, values.imag])
    levels = np.clip(2 * np.floor(parts / 2) + 1, 1 - side, side - 1)
    levels[1] *= order != BPSK
    scatter = np.mean(weights * ((parts - levels) ** 2).sum(0), axis=0)
    # A fine grid has a point near anything, as near a lower order's points when their gain or phase is a little off.
    used = np.array([len(set(own)) for own in (levels[0] + 1j * levels[1]).T])
    expected = order * (1 - (1 - 1 / order) ** len(values))
    return [scatter, scatter / scale**2, (used > expected / 3) | (scatter < EXACT**2)]
