"""Keep a sweep's file up to date, without losing counts to another run, a full disk or a signal.

A point is a prefix of a fixed sequence of batches. So two runs that could have continued each other can share a
file: of two points for one detector and SNR, the longer holds the shorter.
"""

import os
import secrets
from collections.abc import Mapping
from pathlib import Path

from filelock import SoftFileLease

from l2box.detector import Detector
from l2box.evaluation.points import ML_ESTIMATE, Point
from l2box.evaluation.results import Results
from l2box.evaluation.settings import Settings, continued
from l2box.files.atomic import refuse_existing, require_writable
from l2box.files.interrupts import postponed
from l2box.files.results import results_format

STALE_SECONDS = 10.0  # a lock that its holder has not renewed for this long is a killed run's


class UnsavedResults(ValueError):
    """The result file could not be written. `results` holds what was counted."""

    def __init__(self, message: str, results: Results | None = None) -> None:
        super().__init__(message)
        self.results = results


def in_order(settings: Settings, points: Mapping[tuple[str, float], Point]) -> Results:
    """Results with their points by detector and then by SNR."""
    names = list(settings["detectors"])
    return Results(settings, sorted(points.values(), key=lambda point: (names.index(point.detector), point.snr_db)))


class ResultFile:
    """The file that a sweep was given as `out`."""

    def __init__(self, path: Path, detectors: Mapping[str, Detector]) -> None:
        self.path, self.detectors = path, detectors
        self._replaceable: tuple[int, ...] | None = None  # the file that was there for `overwrite` to replace

    def start(self, settings: Settings, resume: bool, overwrite: bool) -> Results:
        """What is already counted. A file that could not be written is refused now, not after the work."""
        results_format(self.path)
        if not resume and not overwrite:
            refuse_existing(self.path, "continue it with --resume, or replace it with --overwrite")
        require_writable(self.path)
        self._replaceable = _identity(self.path) if overwrite else None
        if not resume or not self.path.exists():
            return Results(settings, [])
        earlier = Results.load(self.path)
        settings = settings | {"fair_noise": earlier.settings.get("fair_noise") is True}
        try:
            return Results(continued(earlier.settings, settings, self.detectors), earlier.points)
        except ValueError as error:
            remedy = "Leave out --ml" if str(error).startswith(ML_ESTIMATE) else "Repeat the earlier settings"
            raise ValueError(f"cannot continue {self.path}: {error}. {remedy}, or write to another file") from error

    def save(self, results: Results) -> None:
        """Write `results`, with whatever another run has added. An interrupt is held back until that is done."""
        # The lock is a file that only one run can create, which works even on the file systems that ignore flock.
        lock = SoftFileLease(self.path.with_name(f".{self.path.name[:50]}.lease"), lease_duration=STALE_SECONDS)
        with postponed():
            try:
                with lock:
                    self._merged(results).save(self.path, overwrite=True)
            except KeyboardInterrupt as error:
                lacking = f"interrupted while writing {self.path}, which lacks the latest counts"
                raise UnsavedResults(lacking, results) from error
            except ValueError as error:
                raise UnsavedResults(str(error), results) from error
            except OSError as error:
                raise UnsavedResults(f"cannot write {self.path}: {error.strerror or error}", results) from error

    def _merged(self, ours: Results) -> Results:
        if _identity(self.path) in (None, self._replaceable):
            return ours
        try:
            theirs = Results.load(self.path)
            settings = continued(theirs.settings, ours.settings, self.detectors)
        except ValueError as error:
            beside = self.path.with_stem(f"{self.path.stem}-{secrets.token_hex(3)}")
            ours.save(beside)
            raise ValueError(
                f"another run has written {self.path}, and its counts cannot join these ({error}). "
                f"These are in {beside}, which --resume can continue"
            ) from error
        longest_last = sorted([*theirs, *ours], key=lambda point: point.vectors)
        return in_order(settings, {(point.detector, point.snr_db): point for point in longest_last})


def _identity(path: Path) -> tuple[int, ...] | None:
    """Changes whenever `path` is replaced. None if there is nothing there."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size
