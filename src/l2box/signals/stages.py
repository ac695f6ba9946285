"""From a file's signals to judged decisions: check the reading, detect, and test the fit."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch

from l2box import checks
from l2box.files.sample import Sample, take_sample
from l2box.files.signal_options import DetectOptions
from l2box.files.signals import Signals
from l2box.files.stated_noise import ESTIMATED, Noise
from l2box.signals import doubts, fit
from l2box.signals.constellations import Constellations
from l2box.signals.covariance import COLOURED, check_noise, covariance_from_decisions, whitened
from l2box.signals.pilots import Piloted


class Stages:
    """Its `y`, `h` and `n0` are for unit-energy symbols, and are whitened by any covariance that the file states."""

    def __init__(self, signals: Signals, noise: Noise, model: Any, options: DetectOptions) -> None:
        """Checks the reading."""
        self.signals, self.noise, self.model, self.qam = signals, noise, model, model.qam
        self.options, grid = options, options.grid
        self.points = self.shown = Constellations(self.qam.for_users(signals.layout.size[1]), grid or "unit")
        checks.entries("bits", (*signals.layout.batch, len(self.points.orders), self.qam.bits_per_symbol))
        for doubt in signals.doubts():
            doubts.warn(doubt)
        self.y, self.h, self.n0 = whitened(signals.y, signals.h, noise)
        self.used, self.sent = signals.has_data, None
        self.estimate: np.ndarray | None = None  # of the noise's covariance
        if sample := take_sample(self.y, self.h, self.n0, self.used):
            self.shown, self.sent = doubts.check_constellations(sample, signals, self.points, options)
        if self.sent:  # a zero was not sent, and tests nothing; but a user who is silent throughout is to be named
            was_sent = self.sent[1] != 0
            is_silent = ~was_sent.any(tuple(range(self.y.ndim - 1)))
            self.used = (was_sent | is_silent) & (True if self.used is None else self.used)
        if grid == "integer":
            self.h = self.h * self.points.scales().astype(self.h.real.dtype)
        # Pilots give h in the units of y, but too roughly to tell the symbols' power from the noise's.
        if not isinstance(signals, Piloted) and (sample := take_sample(self.y, self.h, self.n0, self.used)):
            doubts.check_power(sample, self.qam, grid)

    def detect(self) -> dict[str, np.ndarray]:
        """Unit-energy symbols, bits and any LLRs, with the batch axes first."""
        if isinstance(self.signals, Piloted):
            received, self.h, self.estimate = self.signals.receive(self.model, self.points.scales(), self.n0)
            return received
        if self.noise is ESTIMATED:
            self.estimate = covariance_from_decisions(self.y, self.h, self.qam)
        y, h, n0 = whitened(self.y, self.h, Noise(self.n0, self.estimate))
        found = self.model.detection(y, h, n0, soft=n0 is not None and self.model.has_llr)
        estimate = torch.from_numpy(found.estimate)
        results = {"symbols": self.qam.slice(estimate).numpy(), "bits": self.qam.bits(estimate).char().numpy()}
        return results if found.llr is None else results | {"llr": found.llr}

    def judge(self, symbols: np.ndarray, title: str) -> tuple[fit.Verdict, Sample | None]:
        """The verdict; and the sample that shows it, as the detector saw it."""
        others = np.flatnonzero(np.not_equal(self.shown.orders, self.points.orders)).tolist()
        users = len(self.points.orders)
        n0 = np.array(self.signals.rough_n0) if self.noise is ESTIMATED else self.n0
        if not (sample := take_sample(self.y, self.h, n0, self.used)) or fit.lacks_channels(self.y, self.h, self.used):
            return fit.Verdict(users, others, list(range(users))), None
        decisions, layout = symbols[None][sample.places], self.signals.layout
        white = sample if self.estimate is None else sample.whitened(self.estimate)
        if not isinstance(self.signals, Piloted):
            if not self.options.axes:
                doubts.check_square(white, self.qam, layout)
            doubts.check_detector(white, decisions, self.qam, title)
        if self.estimate is None:
            check_noise(sample, self.noise.covariance is not None, bool(layout.real_form))
        misfit = sorted({*others, *fit.misfit_users(sample, self.qam, decisions, estimate=self.estimate)})
        cause = "They use other orders, at least in part" if others else self._cause(sample) if misfit else ""
        untested = fit.untested_users(white, self.qam, is_stated=self.estimate is None and self.n0 is not None)
        return fit.Verdict(users, misfit, untested, cause), white

    def _cause(self, sample: Sample) -> str:
        """A covariance is advised only once it has been seen to mend the fit."""
        if self.estimate is None and self.noise.covariance is None:
            with suppress(ValueError):  # there are too few vectors or antennas
                if not fit.misfit_users(sample, self.qam, estimate=covariance_from_decisions(self.y, self.h, self.qam)):
                    return COLOURED.capitalize()
        return fit.CAUSES
