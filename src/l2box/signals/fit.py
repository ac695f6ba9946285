"""The test of fit: do the decisions explain `y` inside the range of `h` as well as the noise allows, for each user?

What the noise allows depends on the link, since wrong decisions leave a residual of their own. So the sampled channels
are simulated with the assumed symbols and the noise that `y` shows, and the two residuals are compared.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch

from l2box.catalog import load
from l2box.files.sample import BELIEVED, Sample, power, times
from l2box.qam import Qam

FALSE_ALARMS = 1e-4  # the chance that a link which is exactly as simulated fails
STANDARD_ERRORS = 3  # by which h must explain y better than chance does
SIMULATED = 256  # vectors, at least
SLACK = 2  # a factor on the noise, which is neither quite white nor quite Gaussian where h is an estimate
HARMLESS_SCATTER = 1 / 6  # in squared half-spacings: whatever its cause, it turns one symbol in a thousand
HARMLESS_ERROR = 0.02  # the most, as a share of the symbols' energy: that of a phase error of 8 degrees
CAUSES = (
    "Their equalised symbols lie on no supported grid, as --plot FILE shows. Likely causes are another constellation "
    "or waveform (PSK, DFT-spread OFDM), a phase error or frequency offset, a silent user or empty subcarriers, "
    "clipped or few-bit samples, a wrong h, and interference"
)
UNTESTED = "h is zero, or y shows no trace of it. Check h and the order of the antennas, or give more vectors"


class Verdict(NamedTuple):
    """Users are counted from 0."""

    users: int
    misfit: list[int]  # those whose symbols do not fit
    untested: list[int]  # those of whom the test can say nothing
    cause: str = ""  # of any misfit
    statement: str = ""  # a receiver's own, in place of the usual one

    @property
    def fits(self) -> bool:
        return not (self.misfit or self.untested)

    def __str__(self) -> str:
        if self.fits:
            return "the decisions explain y as well as the noise allows"
        if self.statement:
            return self.statement
        named = self.misfit or self.untested
        who = f"user{'s' * (len(named) > 1)} {', '.join(map(str, named))} of {self.users}, counting from 0"
        if self.misfit:
            return f"the symbols do not fit: the decisions leave more of y unexplained than the noise allows, for {who}"
        return f"the fit could not be tested for {who}: {UNTESTED}"


def untested_users(sample: Sample, qam: Qam, is_stated: bool) -> list[int]:
    """Those without a channel; or all, if h explains y no better than it explains y with its antennas' phases redrawn.

    Where the noise is measured from y, a y that has nothing to do with h would pass as a signal in strong noise.
    That cannot happen where the noise `is_stated`, y agrees with it, and y as a whole is far above it.
    """
    rng, plain, count = np.random.default_rng(0), sample.measured(), len(sample.y)
    turns = rng.random((1 + math.ceil(SIMULATED / count), *sample.y.shape))
    y = sample.y * np.exp(2j * np.pi * np.concatenate([0 * turns[:1], turns]))
    symbols = load("mmse", qam)(y, sample.h[None], plain.n0[None])
    own, *redrawn = np.log(sample._replace(y=y).misfit(symbols))
    chance = np.sqrt(np.var(redrawn, axis=0, ddof=1).mean() * (1 + 1 / len(redrawn)) / count)
    shows_channel = np.mean(redrawn) - own.mean() > STANDARD_ERRORS * chance
    is_believed = is_stated and bool(np.all(plain.n0 <= BELIEVED * sample.n0))
    is_strong = is_stated and np.median(power(sample.y) - SLACK * BELIEVED * sample.y.shape[1] * sample.n0) > 0
    return np.flatnonzero(~(sample.h.any((0, 1)) & (shows_channel | (is_believed and is_strong)))).tolist()


def lacks_channels(y: np.ndarray, h: np.ndarray, used: np.ndarray | None) -> bool:
    """Whether the vectors whose h is zero, which a sample leaves out, are about as strong as the others."""
    lacks = np.broadcast_to(~h.any((-2, -1)), y.shape[:-1]) & (used is None or used.any(-1))
    return bool(lacks.any() and BELIEVED * power(y[lacks]).mean() > power(y).mean())


def misfit_users(sample: Sample, qam: Qam, *decisions: np.ndarray, estimate: np.ndarray | None = None) -> list[int]:
    """The users whose symbols scatter far more around their decisions than in the simulation.

    An `estimate` of the noise's covariance may have absorbed the misfit. So it serves only to equalise again where
    some users fail, and the simulation's noise stays as it would be without it.
    """
    plain = sample.measured()
    for each in decisions:  # most links pass without a simulation
        scatter, variance = _along_columns(plain.h, plain.y - times(plain.h, each), plain.n0)
        if np.mean(scatter / variance, axis=0).max() < SLACK:
            return []
    misfit = _compared(plain, plain, qam, decisions)
    return _compared(plain.whitened(estimate), plain, qam, decisions) if misfit and estimate is not None else misfit


def _compared(sample: Sample, plain: Sample, qam: Qam, decisions: tuple[np.ndarray, ...]) -> list[int]:
    count, _, users = sample.h.shape
    rng, repeats = np.random.default_rng(0), math.ceil(SIMULATED / count)
    h, n0 = np.repeat(plain.h, repeats, 0), np.repeat(plain.n0, repeats)
    sent = qam.modulate(torch.from_numpy(rng.integers(2, size=(len(h), users, qam.bits_per_symbol)))).numpy()
    noise = np.sqrt(SLACK * n0 / 2)[:, None] * rng.standard_normal((*h.shape[:2], 2)).view(complex)[..., 0]
    simulated = sample._replace(y=times(h, sent) + noise, h=h, n0=SLACK * n0)
    harmless = np.minimum([HARMLESS_SCATTER / Qam(order).energy for order in qam.for_users(users)], HARMLESS_ERROR)
    chance = NormalDist().inv_cdf(1 - FALSE_ALARMS / users) * np.sqrt(1 / count + 1 / len(h))

    named = np.zeros(users, bool)
    while not named.all():  # one user's misfit leaks into the others, so the worst are taken out and the rest retested
        (found, _), (expected, variance) = _scatter(sample, named, qam, *decisions), _scatter(simulated, named, qam)
        # Logarithms, and the limit below, keep a few failed vectors from deciding.
        scores, baseline = np.log1p(found / variance[::repeats]), np.log1p(expected / variance)
        excess = scores.mean(0) - baseline.mean(0)
        is_harmful = np.minimum(found, 4 * harmless).mean(0) > harmless
        if not (failed := ~named & is_harmful & (excess > chance * np.maximum(scores.std(0), baseline.std(0)))).any():
            break
        named |= failed & (excess > excess[failed].max() - np.log(2))
    return np.flatnonzero(named).tolist()


def _scatter(sample: Sample, left_out: np.ndarray, qam: Qam, *given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each vector takes the best of EP's decisions and any `given`, so that the verdict is not on a weak detector."""
    unknown = sample.h[..., left_out]
    inverse = np.linalg.pinv(unknown)
    y, h = sample.y - times(unknown, times(inverse, sample.y)), (sample.h - unknown @ (inverse @ sample.h)) * ~left_out
    residuals = np.stack([y - times(h, each) for each in (load("ep", qam)(y, h, sample.n0), *given)])
    return _along_columns(h, residuals[power(residuals).argmin(0), np.arange(len(y))], sample.n0)


def _along_columns(h: np.ndarray, residual: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(count, users) each symbol's squared distance from its decision, and the part of that which noise explains."""
    gain = power(h.mT) + 1e-30
    return np.abs(times(h.conj().mT, residual) / gain) ** 2, n0[:, None] / gain
