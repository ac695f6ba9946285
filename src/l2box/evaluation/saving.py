"""Keep a sweep's file up to date, without losing counts to another run, a full disk or a signal.

A point is a prefix of a fixed sequence of batches. So two runs that could have continued each other can share a
file: of two points for one detector and SNR, the longer holds the shorter.
"""

import hashlib
import os
import secrets
from collections.abc import Callable
from pathlib import Path

from filelock import SoftFileLease

from l2box.checks import Record
from l2box.evaluation.options import SweepOptions
from l2box.evaluation.points import ML_ESTIMATE, Point
from l2box.evaluation.results import Results
from l2box.evaluation.settings import continued, is_link_unproven, must_repeat
from l2box.files.atomic import check_output
from l2box.files.interrupts import postponed
from l2box.files.results import SUFFIXES

STALE_SECONDS = 10.0  # a lock that its holder has not renewed for this long is a killed run's


class UnsavedResults(ValueError):
    """The result file could not be written. `results` holds what was counted."""

    def __init__(self, message: str, results: Results | None = None) -> None:
        super().__init__(message)
        self.results = results


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a sweep. `results` holds what was counted, which has been saved if the sweep has a file."""

    def __init__(self, results: Results) -> None:
        super().__init__()
        self.results = results


def merged(settings: Record, *points: Point) -> Results:
    """Results by detector and then by SNR. Of two points for the same, the longer is kept, or else the later."""
    names = list(settings["detectors"])
    shortest_first = sorted(points, key=lambda point: point.vectors)
    by_place = {(names.index(point.detector), point.snr_db): point for point in shortest_first}
    return Results(settings, [by_place[place] for place in sorted(by_place)])


class ResultFile:
    """The file that a sweep was given as `out`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._replaceable: tuple[int, ...] | None = None  # the file that was there for `overwrite` to replace
        self._checked: Record = {}  # the stored detectors that `start` has found to be ours

    def start(self, fresh: Results, options: SweepOptions, repeats: Callable[[Point], bool]) -> Results:
        """`fresh`, with what is already counted. A file that could not be written is refused now, not after the work.

        `repeats` counts a stored point again, and says whether it found the same errors.
        """
        remedy = "continue it with --resume, or replace it with --overwrite"
        check_output(self.path, options.resume or options.overwrite, SUFFIXES, remedy)
        if not options.resume or not self.path.exists():
            self._replaceable = _identity(self.path) if options.overwrite else None
            return fresh
        earlier = Results.load(self.path)
        try:
            joined = continued(earlier.settings, fresh.settings)
            stored, today = earlier.settings["detectors"], joined["detectors"]
            for point in earlier:
                name = point.detector
                is_unproven = is_link_unproven(earlier.settings, joined) and name in fresh.settings["detectors"]
                if (is_unproven or must_repeat(stored[name], today[name])) and not repeats(point):
                    raise ValueError(f"{name} has changed, and no longer makes its errors at {point.decibels:g} dB")
        except ValueError as error:
            remedy = "Leave out --ml" if str(error).startswith(ML_ESTIMATE) else "Undo the change"
            remedy = "This version of l2box has changed it, so" if "revision" in str(error) else f"{remedy}, or"
            raise ValueError(f"cannot continue {self.path}: {error}. {remedy} write to another file") from error
        self._checked = stored
        return merged(joined, *earlier)

    def add_output(self, write: Callable[..., object], output: Path, overwrite: bool) -> None:
        """Call `write(output, overwrite=...)`, and note what it wrote."""
        with postponed(), self._lock():
            results = Results.load(self.path)
            write(output, overwrite=overwrite or wrote(self.path, results.settings, output))
            results.settings.setdefault("outputs", {})[os.path.relpath(output, self.path.parent)] = _digest(output)
            results.save(self.path, overwrite=True)

    def save(self, results: Results) -> None:
        """Write `results`, with whatever another run has added. An interrupt is held back until that is done."""
        with postponed():
            try:
                with self._lock():
                    there = _identity(self.path)
                    whole = results if there in (None, self._replaceable) else self._merged(results)
                    whole.save(self.path, overwrite=there is not None)
            except KeyboardInterrupt as error:
                lacking = f"interrupted while writing {self.path}, which lacks the latest counts"
                raise UnsavedResults(lacking, results) from error
            except ValueError as error:
                raise UnsavedResults(str(error), results) from error
            except OSError as error:
                raise UnsavedResults(f"cannot write {self.path}: {error.strerror or error}", results) from error

    def _lock(self) -> SoftFileLease:
        """A file that only one run can create, which works even on the file systems that ignore flock."""
        return SoftFileLease(self.path.with_name(f".{self.path.name[:50]}.lease"), lease_duration=STALE_SECONDS)

    def _merged(self, ours: Results) -> Results:
        try:
            theirs = Results.load(self.path)
            settings = continued(theirs.settings, ours.settings)
            for name, stored in theirs.settings["detectors"].items():
                if stored != self._checked.get(name) and must_repeat(stored, settings["detectors"][name]):
                    raise ValueError(f"its {name} has other code")
        except ValueError as error:
            beside = self.path.with_stem(f"{self.path.stem}-{secrets.token_hex(3)}")
            ours.save(beside)
            raise ValueError(
                f"another run has written {self.path}, and its counts cannot join these ({error}). "
                f"These are in {beside}, which --resume can continue"
            ) from error
        return merged(settings, *theirs, *ours)


def wrote(file: Path, settings: Record, output: Path) -> bool:
    """Whether a plot or a table is just as the sweep in `file` left it, so that replacing it loses nothing."""
    noted = settings.get("outputs", {}).get(os.path.relpath(output, file.parent))
    return os.path.isfile(output) and _digest(output) == noted


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _identity(path: Path) -> tuple[int, ...] | None:
    """Changes whenever `path` is replaced. None if there is nothing there."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size
