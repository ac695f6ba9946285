"""Several sweeps as one set of curves, under the names that a plot or a table should show."""

import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from l2box import checks
from l2box.evaluation.points import Point
from l2box.evaluation.results import Results
from l2box.evaluation.settings import deciding
from l2box.evaluation.sweep_table import axis_name, sweep_title

CLASH = "two curves would be called {!r}: give each its own name with --labels"


@dataclass
class Curve:
    detector: str
    files: list[str]
    settings: checks.Record  # of the first file
    points: dict[float, Point]
    notes: Sequence[str] = ()  # the parts of its title that set it apart

    @property
    def conditions(self) -> list[Any]:
        """What all curves must share for their rates to be those of one experiment."""
        return [self.settings.get(name) for name in ("link", "code", "passes")]

    @property
    def keys(self) -> list[str]:
        """What `--labels` calls this curve alone."""
        return [f"{file}:{self.detector}" for file in self.files]

    def continues(self, other: "Curve") -> bool:
        """Whether they are one detector's on one link, and joining them would lose no count."""
        shared = self.points.keys() & other.points.keys()
        ours, theirs = (
            [
                each.detector,
                deciding(each.settings["detectors"][each.detector]),
                each.conditions,
                [(each.points[snr].bits, each.points[snr].bit_errors, each.points[snr].block_errors) for snr in shared],
            ]
            for each in (self, other)
        )
        return ours == theirs


def parse_labels(words: Iterable[str], names: Collection[str]) -> dict[str, str]:
    """From `NAME=LABEL`. Either side may hold equals signs, so the name is the longest known one that fits.

    >>> parse_labels(["kbest:k=64=K-best, K=64"], ["kbest", "kbest:k=64"])
    {'kbest:k=64': 'K-best, K=64'}
    """
    labels: dict[str, str] = {}
    for word in words:
        name = max((name for name in names if word.startswith(f"{name}=")), key=len, default=None)
        if name is None or not (label := word[len(name) + 1 :].strip()):
            raise ValueError(f"--labels takes NAME=LABEL, got {word!r}. The names are {', '.join(names)}")
        if name in labels:
            raise ValueError(f"--labels names {name} twice")
        if any(f"{gap}{other}=" in label for other in names for gap in (",", ", ")):
            raise ValueError(f"{word!r} holds several labels: give each as an argument of its own, with no comma")
        if any(unicodedata.category(character) in ("Cc", "Cs") for character in label):
            raise ValueError(f"the label {label!r} is not one line of text")
        labels[name] = label
    return labels


def compared(sweeps: dict[str, Results], words: Iterable[str]) -> Results:
    """Every curve of the sweeps, which are named by their files. `words` rename some. It is for showing, not saving."""
    curves = _curves(sweeps)
    names = [name for sweep in sweeps.values() for name in sweep.settings["detectors"]]
    labels = parse_labels(words, dict.fromkeys([*names, *(key for curve in curves for key in curve.keys)]))

    titles = [sweep_title(curve.settings).split(", ") for curve in curves]
    common = [part for part in titles[0] if all(part in title for title in titles)]
    for curve, title in zip(curves, titles, strict=True):
        curve.notes = [part for part in title if part not in common]
    shown = [_name(curve, curves, labels) for curve in curves]
    checks.distinct(CLASH, shown)

    settings: checks.Record = curves[0].settings | {"title": ", ".join(common) or "Several links", "detectors": {}}
    points = []
    for name, curve in zip(shown, curves, strict=True):
        settings["detectors"][name] = curve.settings["detectors"][curve.detector]
        points += [replace(point, detector=name) for point in curve.points.values()]
    if not all(point.blocks for point in points):  # only coded sweeps have block errors
        settings["code"] = None
    if any(curve.settings["link"] != settings["link"] for curve in curves):  # the one-user bound belongs to a link
        points = [replace(point, one_user_ber=0.0) for point in points]
    return Results(settings, points)


def _curves(sweeps: dict[str, Results]) -> list[Curve]:
    if empty := [file for file, sweep in sweeps.items() if not sweep.points]:
        raise ValueError(f"{empty[0]} holds no points")
    if len(axes := {axis_name(sweep.points): file for file, sweep in sweeps.items()}) > 1:
        raise ValueError(f"{axes['SNR']} is by SNR and {axes['Eb/N0']} by Eb/N0, so they cannot share an axis")
    curves: list[Curve] = []
    for file, sweep in sweeps.items():
        for detector in filter(sweep.curve, sweep.settings["detectors"]):
            new = Curve(detector, [file], sweep.settings, {point.decibels: point for point in sweep.curve(detector)})
            if earlier := next(filter(new.continues, curves), None):
                earlier.files.append(file)
                earlier.points |= new.points
            else:
                curves.append(new)
    return curves


def _name(curve: Curve, curves: list[Curve], labels: dict[str, str]) -> str:
    """With what sets its link apart, and with its file where that leaves a difference unsaid."""
    if own := [labels[key] for key in curve.keys if key in labels]:
        return own[0]
    notes, file = list(curve.notes), curve.files[0]
    alike = [other for other in curves if other.notes == notes and other is not curve]
    if any(other.detector == curve.detector or other.conditions != curve.conditions for other in alike):
        namesakes = {each for other in curves for each in other.files if Path(each).stem == Path(file).stem}
        notes.append(file if len(namesakes) > 1 else Path(file).stem)
    label = labels.get(curve.detector, curve.detector)
    return f"{label} ({', '.join(notes)})" if notes else label
