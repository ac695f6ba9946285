"""What the received power gives away: the symbols' grid, and whether h explains y at all."""

import math
from typing import NamedTuple

import numpy as np

from l2box.files.sample import ROUNDING, Sample, power, take_sample
from l2box.qam import ORDERS, Qam

SLACK = 1.5  # a factor of power that estimation errors and uneven data may explain


class Reading(NamedTuple):
    """The symbols' mean energy, and what its standard error is made of."""

    energy: float
    variance: tuple[float, float, float]  # the coefficients of 1, Es and Es^2

    def error(self, energy: float) -> float:
        """The standard error, if the true mean energy is `energy`."""
        return math.sqrt(sum(part * energy**degree for degree, part in enumerate(self.variance)))

    def allows(self, energy: float) -> bool:
        margin = 4 * self.error(energy)
        return energy / SLACK - margin <= self.energy <= energy * SLACK + margin


def unexplained_share(y: np.ndarray, h: np.ndarray) -> tuple[float, int]:
    """The share of the power that is noise, or 1 where that cannot be measured; and the dimensions that show it."""
    sample = take_sample(y, h) if h.shape[-2] > h.shape[-1] else None
    if sample is None:
        return 1.0, 0
    share = (y.shape[-1] * sample.noise() + 1e-300) / (power(sample.y) + 1e-300)
    return float(share.mean()) + ROUNDING, sample.spare * len(share)


def measure(sample: Sample, qam: Qam) -> Reading:
    _, antennas, users = sample.h.shape
    h, given, norm, spare = sample.h, sample.n0, sample.gain, sample.spare
    received = power(sample.y)
    # What lies outside the range of h is noise, whatever n0 claims.
    noise = sample.noise() if spare else np.zeros_like(received) if given is None else given
    # Weak channels count for less. Their own noise estimates would bias the weights, so all share one.
    weight = (1 + antennas * np.mean(noise * (norm / norm.max()) ** 2) * (norm.max() / norm) ** 2) ** -2
    weight /= weight.sum()

    gram = np.abs(h.conj().mT @ h) ** 2
    levels = np.arange(1, qam.side, 2.0)
    unevenness = (np.mean(levels**4) / np.mean(levels**2) ** 2 - 1) / 2  # the variance of |s|^2
    from_symbols = gram.sum((1, 2)) - (1 - unevenness) * np.trace(gram, axis1=1, axis2=2)
    from_noise = noise**2 * (users * antennas / spare if spare > 0 else antennas)
    constant, linear, square = (float(weight**2 @ np.abs(part)) for part in (from_noise, 2 * noise, from_symbols))
    return Reading(float(weight @ (received - antennas * noise)), (constant, linear, square))


def check_grid(sample: Sample, qam: Qam, grid: str | None) -> list[str]:
    """Refuse data that is not on the unit grid, unless `grid` is stated. Returns the doubts that remain."""
    with np.errstate(all="ignore"):
        reading = measure(sample, qam)
    if not math.isfinite(reading.energy + sum(reading.variance)):
        return []  # the detector reports an overflow
    found = f"the received power shows symbols of mean energy {max(reading.energy, 0):.3g}"
    expected = qam.energy if grid == "integer" else 1
    nearer_integer = reading.energy > qam.scale
    if reading.allows(expected) and nearer_integer == (grid == "integer"):
        if grid is None and reading.energy > max(SLACK, 1 + 4 * reading.error(1)) and reading.allows(2):
            return [f"{found}, as QPSK has on the odd-integer grid: if it is that, pass --grid integer --qam 4"]
        return []
    if grid is not None:
        unsure = reading.allows(expected) and abs(reading.energy - expected) < 2 * reading.error(expected)
        return [] if unsure else [f"{found}, but --grid {grid} has {expected:g} for {qam.order}-QAM"]
    if reading.allows(1) and reading.energy < 1 + 3 * reading.error(1):
        return [f"{found}, too roughly to tell the grid: unit is assumed, so pass --grid integer if it is not"]

    nearest = min(map(Qam, ORDERS), key=lambda each: abs(math.log(max(reading.energy, 1) / each.energy)))
    match = next((each for each in (qam, nearest) if reading.energy > each.scale and reading.allows(each.energy)), None)
    if match is None:
        noisy = (
            "; if y is mostly noise, give --n0" if sample.n0 is None and not sample.spare and reading.energy > 1 else ""
        )
        raise ValueError(
            f"{found}, but {qam.order}-QAM has 1 on the unit grid and {qam.energy:g} under --grid integer: check that "
            f"y = h s + n, in the same units and with no transpose or conjugate{noisy}"
        )
    flags = "--grid integer" + ("" if match == qam else f" --qam {match.order}")
    raise ValueError(f"{found}, as {match.order}-QAM has on the odd-integer grid of MATLAB's qammod: pass {flags}")
