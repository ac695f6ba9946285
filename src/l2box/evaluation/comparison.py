"""Several sweeps as one set of curves, under the names that a plot or a table should show."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from l2box.evaluation.points import Point
from l2box.evaluation.results import Results
from l2box.evaluation.settings import deciding
from l2box.evaluation.sweep_table import axis_name, sweep_title


@dataclass
class Curve:
    detector: str
    files: list[str]
    settings: dict[str, Any]  # of the first file
    points: dict[float, Point]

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


def require_distinct(labels: Iterable[str]) -> None:
    if twice := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"two curves would be called {twice[0]!r}: give each its own name with --labels")


def compared(sweeps: Mapping[str, Results], words: Sequence[str] = ()) -> Results:
    """Every curve of the sweeps, which are named by their files. `words` rename some. It is for showing, not saving."""
    curves = _curves(sweeps)
    names = [name for sweep in sweeps.values() for name in sweep.settings["detectors"]]
    labels = parse_labels(words, dict.fromkeys([*names, *(key for curve in curves for key in curve.keys)]))

    titles = [sweep_title(curve.settings).split(", ") for curve in curves]
    common = [part for part in titles[0] if all(part in title for title in titles)]
    own = [", ".join(part for part in title if part not in common) for title in titles]
    shown = [_name(curve, link, curves, own, labels) for curve, link in zip(curves, own, strict=True)]
    require_distinct(shown)

    # The one-user bound belongs to a link, and only coded sweeps have block errors.
    is_one_link = all(curve.conditions[0] == curves[0].conditions[0] for curve in curves)
    is_coded = all(curve.settings.get("code") for curve in curves)
    named = dict(zip(shown, curves, strict=True))
    settings = curves[0].settings | ({} if is_coded else {"code": None})
    settings["title"] = ", ".join(common) or "Several links"
    settings["detectors"] = {name: curve.settings["detectors"][curve.detector] for name, curve in named.items()}
    points = [replace(point, detector=name) for name, curve in named.items() for point in curve.points.values()]
    return Results(settings, points if is_one_link else [replace(point, one_user_ber=0.0) for point in points])


def _curves(sweeps: Mapping[str, Results]) -> list[Curve]:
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


def _name(curve: Curve, link: str, curves: list[Curve], links: list[str], labels: Mapping[str, str]) -> str:
    """With what sets its `link` apart, and with its file where that leaves a difference unsaid."""
    if own := [labels[key] for key in curve.keys if key in labels]:
        return own[0]
    alike = [other for other, its in zip(curves, links, strict=True) if its == link and other is not curve]
    notes = [link] if link else []
    if any(other.detector == curve.detector or other.conditions != curve.conditions for other in alike):
        file, files = curve.files[0], {each for other in curves for each in other.files}
        notes.append(file if any(Path(each).stem == Path(file).stem for each in files - {file}) else Path(file).stem)
    label = labels.get(curve.detector, curve.detector)
    return f"{label} ({', '.join(notes)})" if notes else label
