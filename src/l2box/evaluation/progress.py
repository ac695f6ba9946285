"""A sweep's progress bar."""

import sys
from contextlib import ExitStack
from typing import Any

from tqdm import tqdm

from l2box.evaluation.points import Point


class ProgressBar(ExitStack):
    """A bar over the SNRs, beside the counts of the point that is furthest from its end."""

    def __init__(self, snrs: list[float], shown: bool) -> None:
        super().__init__()
        self.snrs, self.shown = snrs, shown
        self.bar: Any = None

    def show(self, points: list[Point]) -> None:
        slowest = min(points, key=lambda point: (point.stop != "interrupted", point.failures))
        text = f"{slowest.decibels:g} dB, {slowest.failures} errors in {slowest.vectors} vectors: {slowest.detector}"
        if self.bar is None:  # only now, so that a refusal is not preceded by a bar
            terminal = sys.stderr.isatty()
            self.bar = tqdm(
                desc=text,
                total=len(self.snrs),
                bar_format="{percentage:3.0f}%|{bar:12}| {elapsed}  {desc}",
                mininterval=0.2 if terminal else 15.0,  # a log file gets few lines
                miniters=0,
                leave=not terminal,
                disable=not self.shown,
                dynamic_ncols=terminal,
            )
            self.enter_context(self.bar)
        self.bar.set_description_str(text, refresh=False)
        self.bar.update(self.snrs.index(slowest.snr_db) + (slowest.stop != "interrupted") - self.bar.n)
