"""What a sample says against the way that a file is read: its constellations, its power, its axes, its detector.

A check refuses the file where a flag would mend the reading, and otherwise warns.
"""

import math
import warnings
from dataclasses import replace

import numpy as np

from l2box.catalog import load
from l2box.checks.syntax import ALL_ORDERS
from l2box.files.layout import Layout
from l2box.files.sample import Sample, power
from l2box.files.signal_options import DetectOptions
from l2box.files.signals import Signals
from l2box.qam import Qam
from l2box.signals.constellations import Constellations, identify
from l2box.signals.fit import misfit_users

POWER_SLACK = 1.5  # a factor of power that estimation errors and uneven data may explain
WORSE = 1.5  # the factor on MMSE's misfit that counts as worse


def warn(doubt: str) -> None:
    warnings.warn(doubt, stacklevel=3)


def check_constellations(
    sample: Sample, signals: Signals, assumed: Constellations, options: DetectOptions
) -> tuple[Constellations, tuple[str, np.ndarray] | None]:
    """Refuse others than those assumed, unless the user gave the orders. Returns them, and any symbols sent on them."""
    qam_given = options.qam is not None
    for name, symbols in (*signals.sent(), ("y", None)):
        if found := identify(sample, symbols, assumed, options.grid):
            break
        warn(f"the symbols in {name} lie on no supported grid, as PSK or cross QAM would not, so no errors are counted")
    assert found is not None
    doubt, is_regridded = f"{name} {'shows' if symbols is None else 'holds'} {found}", found.grid != assumed.grid
    if found.diagonal:
        _object(f"{doubt}. Multiply such a user's channel by its symbol for the bit 0, and give it order 2", qam_given)
    elif found != assumed:
        flags = f" --grid {found.grid}" * is_regridded + f" --qam {found.qam}" * (found.qam != assumed.qam)
        doubt += f", but {assumed}{' of unit energy' * is_regridded} are being detected: pass{flags}"
        _object(doubt, qam_given and not is_regridded)
    return found, (name, symbols) if symbols is not None and found.orders == assumed.orders else None


def symbol_energy(sample: Sample, qam: Qam) -> tuple[float, np.polynomial.Polynomial]:
    """The symbols' mean energy as the received power shows it, and that figure's variance at each true energy."""
    (_, antennas, users), spare = sample.h.shape, sample.spare
    # What lies outside the range of h is noise, whatever n0 claims.
    noise = sample.noise() if spare else np.zeros(len(sample.y)) if sample.n0 is None else sample.n0
    # Weak channels count for less. Their own noise estimates would bias the weights, so all share one.
    strength = (sample.gain / sample.gain.max()) ** 2
    weight = (1 + antennas * np.mean(noise * strength) / strength) ** -2
    weight /= weight.sum()
    gram, levels = np.abs(sample.h.conj().mT @ sample.h) ** 2, np.arange(1, qam.side, 2.0)
    unevenness = (np.mean(levels**4) / np.mean(levels**2) ** 2 - 1) / 2  # the variance of |s|^2
    from_symbols = np.abs(gram.sum((1, 2)) - (1 - unevenness) * np.trace(gram, axis1=1, axis2=2))
    from_noise = noise**2 * (users * antennas / spare if spare else antennas)
    variance = np.polynomial.Polynomial([weight**2 @ part for part in (from_noise, 2 * noise, from_symbols)])
    return float(weight @ (power(sample.y) - antennas * noise)), variance


@np.errstate(all="ignore")
def check_power(sample: Sample, qam: Qam, grid: str | None) -> None:
    """Refuse data that is not on the unit grid, unless `grid` is stated. The sample's `h` is scaled to that grid."""
    # On average y has at least the noise's power, and its logarithm strays by about 1 / sqrt(entries).
    share = 1 if sample.n0 is None else np.mean(power(sample.y) / sample.n0) / sample.y.shape[1]
    if share < np.exp(-4 / np.sqrt(sample.y.size)):
        doubt = f"n0 exceeds the received power {1 / share:.3g} times: it is the variance E|n|^2, not an SNR or in dB"
        _object(doubt, bool(sample.spare or grid))
    energy, variance = symbol_energy(sample, qam.highest)

    def allows(expected: float, slack: float = POWER_SLACK, errors: float = 4) -> bool:
        margin = errors * np.sqrt(variance(expected))
        return not (energy < expected / slack - margin or energy > expected * slack + margin)

    found = f"the received power shows {max(energy, 0):.3g} times the symbols' energy on the {grid or 'unit'} grid"
    is_integer = not grid and energy > qam.scale > 1 and allows(qam.energy)
    if is_integer and allows(1, slack=1, errors=3):
        return warn(f"{found}, too roughly to tell the grid: unit is assumed, so pass --grid integer if it is not")
    if allows(1) and not is_integer:
        return
    nearest = min(map(Qam, ALL_ORDERS), key=lambda each: abs(math.log(max(energy, 1) / each.energy)))
    match = qam if is_integer else nearest
    if not grid and energy > match.scale and allows(match.energy):
        flags = "--grid integer" + ("" if is_integer else f" --qam {match.order}")
        raise ValueError(f"{found}, as {match.order}-QAM has on the odd-integer grid of MATLAB's qammod: pass {flags}")
    if energy < 1 and 0 < len(misfit_users(sample, qam)) < sample.h.shape[2]:
        return  # some users are silent or weak, and the test of fit names them
    noisy = "; if y is mostly noise, give --n0" if sample.n0 is None and not sample.spare and energy > 1 else ""
    causes = "in the same units, with no transpose or conjugate, and with no clipped or few-bit samples"
    _object(f"{found}: check that y = h s + n, {causes}{noisy}", bool(grid))


def check_square(sample: Sample, qam: Qam, layout: Layout) -> None:
    """Refuse a square channel that is transposed or conjugated. It has the same range, so only decisions show it."""
    count, antennas, users = sample.h.shape
    if antennas != users or count < 8:
        return
    swapped = replace(layout, h_axes=layout.h_axes.translate(str.maketrans("bu", "ub"))).option
    own = _mmse_misfit(sample, qam)
    for h, remedy in (
        (sample.h.mT, f"transposed, as users by antennas: pass --axes {swapped}"),
        (sample.h.conj(), "conjugated: save it so that y = h s + n"),
        (sample.h.conj().mT, "transposed and conjugated: save it so that y = h s + n"),
    ):
        gain = np.log(own / _mmse_misfit(sample._replace(h=h), qam))
        if gain.mean() > max(np.log(2), 6 * gain.std() / np.sqrt(count)):
            raise ValueError(f"h explains y far better when it is {remedy}")


def check_detector(sample: Sample, symbols: np.ndarray, qam: Qam, detector: str) -> None:
    """A detector that is far from the link it was made for can lose to MMSE, and the misfit shows it."""
    ratio = sample.misfit(symbols) / _mmse_misfit(sample, qam)
    worse, better = np.count_nonzero(ratio > WORSE), np.count_nonzero(ratio < 1 / WORSE)
    is_far = worse > 2 * better and np.maximum(ratio, 1).mean() > 2 * WORSE * np.maximum(1 / ratio, 1).mean()
    if is_far or worse - better > 3 * np.sqrt(worse + better):
        remedy = "check y, h and the noise" if detector.startswith("general") else "use --detector general"
        warn(f"MMSE explains y better than {detector} does in {worse} of {len(ratio)} sampled vectors: {remedy}")


def _object(doubt: str, is_overruled: bool) -> None:
    """Refuse the file, unless the user has stated the very thing that is in doubt."""
    if not is_overruled:
        raise ValueError(doubt)
    warn(doubt)


def _mmse_misfit(sample: Sample, qam: Qam) -> np.ndarray:
    n0 = sample.measured().n0 if sample.n0 is None else sample.n0
    return sample.misfit(load("mmse", qam)(sample.y, sample.h, n0))
