"""What the received power gives away: the symbols' grid, a wrong n0, or a transposed channel."""

import math
from typing import NamedTuple

import numpy as np

from l2box.qam import ORDERS, Qam

MAX_VECTORS = 512
MAX_WORK = 2**27  # in multiplications, for the factorisations
SLACK = 1.5  # a factor of power that estimation errors and uneven data may explain
NOISE_SLACK = 4


class Reading(NamedTuple):
    """The symbols' mean energy, and what its standard error is made of."""

    energy: float
    variance: tuple[float, float, float]  # the coefficients of 1, Es and Es^2
    noise_ratio: float | None  # the noise outside the range of h, over n0, where that can be measured
    unexplained: float  # the share of y's power that is noise, or 1 where that cannot be measured
    spare: int  # the dimensions outside the range of h, in all the sampled vectors

    def error(self, energy: float) -> float:
        """The standard error, if the true mean energy is `energy`."""
        return math.sqrt(sum(part * energy**power for power, part in enumerate(self.variance)))

    def allows(self, energy: float) -> bool:
        margin = 4 * self.error(energy)
        return energy / SLACK - margin <= self.energy <= energy * SLACK + margin


def measure(y: np.ndarray, h: np.ndarray, n0: np.ndarray | None, qam: Qam) -> Reading | None:
    """From a sample of the vectors, with their batch axes first. None if no channel carries anything."""
    *batch, antennas = y.shape
    users = h.shape[-1]
    total = math.prod(batch)
    count = min(total, MAX_VECTORS, max(1, MAX_WORK // (antennas * users * max(users, 32))))
    chosen = np.random.default_rng(0).choice(total, count, replace=False)
    index = (np.zeros_like(chosen), *(np.unravel_index(chosen, batch) if batch else ()))
    h = np.broadcast_to(h, (1, *batch, antennas, users))[index].astype(complex)
    peak = np.abs(h).max((1, 2), initial=0)
    heard = peak > 0
    if not heard.any():
        return None
    h, peak = h[heard] / peak[heard, None, None], peak[heard]
    norm = np.linalg.norm(h, axis=(1, 2))
    h, norm = h / norm[:, None, None], norm * peak
    y = y[None][index][heard] / norm[:, None]
    given = None if n0 is None else np.broadcast_to(n0, (1, *batch))[index][heard] / norm / norm

    power = np.linalg.norm(y, axis=1) ** 2
    noise = np.zeros_like(power) if given is None else given
    spare, ratio = antennas - users, None
    if spare > 0:  # what lies outside the range of h is noise, whatever n0 claims
        inside = np.linalg.norm(y[:, None].conj() @ np.linalg.qr(h).Q, axis=(1, 2)) ** 2
        noise = np.maximum(power - inside, 0) / spare
        if given is not None and spare * len(y) >= 32:
            rounding = 1e-10 * power + 1e-300
            ratio = float(np.mean((noise + rounding) / (given + rounding)))
    # Weak channels count for less. Their own noise estimates would bias the weights, so all share one.
    weight = (1 + antennas * np.mean(noise * (norm / norm.max()) ** 2) * (norm.max() / norm) ** 2) ** -2
    weight /= weight.sum()

    gram = np.abs(h.conj().mT @ h) ** 2
    levels = np.arange(1, qam.side, 2.0)
    unevenness = (np.mean(levels**4) / np.mean(levels**2) ** 2 - 1) / 2  # the variance of |s|^2
    from_symbols = gram.sum((1, 2)) - (1 - unevenness) * np.trace(gram, axis1=1, axis2=2)
    from_noise = noise**2 * (users * antennas / spare if spare > 0 else antennas)
    constant, linear, square = (float(weight**2 @ np.abs(part)) for part in (from_noise, 2 * noise, from_symbols))
    energy = float(weight @ (power - antennas * noise))
    unexplained = float(np.mean((antennas * noise + 1e-300) / (power + 1e-300))) if spare > 0 else 1.0
    return Reading(energy, (constant, linear, square), ratio, unexplained, max(spare, 0) * len(y))


def check_not_transposed(y: np.ndarray, h: np.ndarray, qam: Qam) -> None:
    """For a file read as BxUxN and BxN. NxUxB with NxB always has that shape too, so the values must tell."""
    if h.ndim != 3 or h.shape[:2] != y.shape or len(y) <= h.shape[-1]:
        return
    with np.errstate(all="ignore"):
        read, other = measure(y, h, None, qam), measure(y.T, h.swapaxes(0, 1), None, qam)
    # By chance a wrong reading leaves about all of the power unexplained, give or take 1 / sqrt(spare).
    if read and other and other.unexplained < min(read.unexplained, 1) / 2 * other.spare / (other.spare + 40):
        raise ValueError(
            "y fits h far better with h taken as NxUxB than as BxUxN: swap h's last two axes (HDF5 reverses "
            "MATLAB's axes), or pass --batch-axis last if it is BxUxN"
        )


def check_grid(y: np.ndarray, h: np.ndarray, n0: np.ndarray | None, qam: Qam, grid: str | None) -> list[str]:
    """Refuse data that is not on the unit grid, unless `grid` is stated. Returns the doubts that remain."""
    with np.errstate(all="ignore"):
        reading = measure(y, h, n0, qam)
    if reading is None or not math.isfinite(reading.energy + sum(reading.variance)):
        return []  # the detector reports an overflow
    doubts = []
    if reading.noise_ratio is not None and not 1 / NOISE_SLACK < reading.noise_ratio < NOISE_SLACK:
        doubts.append(
            f"the noise in y, with any error in h, measures {reading.noise_ratio:.3g} times n0, "
            "which should be the variance E|n|^2, not in dB"
        )
    found = f"the received power shows symbols of mean energy {max(reading.energy, 0):.3g}"
    expected = qam.energy if grid == "integer" else 1
    nearer_integer = reading.energy > qam.scale
    if reading.allows(expected) and nearer_integer == (grid == "integer"):
        return doubts
    if grid is not None:
        unsure = reading.allows(expected) and abs(reading.energy - expected) < 2 * reading.error(expected)
        return doubts if unsure else [*doubts, f"{found}, but --grid {grid} has {expected:g} for {qam.order}-QAM"]
    if reading.allows(1) and reading.energy < 1 + 3 * reading.error(1):
        return [*doubts, f"{found}, too roughly to tell the grid: unit is assumed, so pass --grid integer if it is not"]

    nearest = min(map(Qam, ORDERS), key=lambda each: abs(math.log(max(reading.energy, 1) / each.energy)))
    match = next((each for each in (qam, nearest) if reading.energy > each.scale and reading.allows(each.energy)), None)
    if match is None:
        raise ValueError(
            f"{found}, but {qam.order}-QAM has 1 on the unit grid and {qam.energy:g} under --grid integer: check that "
            "y = h s + n, in the same units and with no transpose or conjugate, or pass --grid unit to go on"
        )
    flags = "--grid integer" + ("" if match == qam else f" --qam {match.order}")
    raise ValueError(
        f"{found}, as {match.order}-QAM has on the odd-integer grid of MATLAB's qammod: pass {flags}, "
        "or --grid unit if they do have unit energy"
    )
