"""Where the counts are kept, and which of them must be made again."""

import json
import math
import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import l2box
from l2box.evaluation.fingerprint import fingerprint

DOCS = Path(__file__).resolve().parents[1]
COUNTS = DOCS / "measure" / "counts"
SEED = 2026  # no training or tuning uses it
TARGET = 0.1  # the block error rate at which links are compared
UMI = {"channel": "umi", "power_control": True}


class Run(NamedTuple):
    """The command's options."""

    folder: Path = COUNTS
    again: bool = False
    capture: Path | None = None

    def figure(self, name):
        return (DOCS / "figures" if self.folder == COUNTS else self.folder) / f"{name}.png"

    def repeats(self, detector):
        """Whether --again counts it again. Only the detectors that can run in the core have a backend."""
        return self.again and (isinstance(detector, l2box.Receiver) or "backend" in detector.options)


def stamp(detector):
    """What a count depends on, besides the code and the draws."""
    inside = [stamp(detector.detector)] if isinstance(detector, l2box.Receiver) else []
    return " ".join([getattr(detector, "checkpoint_hash", None) or detector.name, *inside])


def read(name, folder=COUNTS):
    path = folder / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def write(name, content, folder):
    text = re.sub(r"\n {4,}|\n {3}(?=[]}])", " ", json.dumps(content, indent=1))  # a line for each record
    partial = folder / f"{name}.partial"
    partial.write_text(text + "\n")
    partial.replace(folder / f"{name}.json")


def load(name):
    return l2box.Results.load(COUNTS / f"{name}.json")


def named(specs, qam=16):
    return {spec: l2box.load(spec, qam=qam) for spec in specs}


def changed(results, detectors):
    """The labels whose stored curves are of other weights, options or code. Options added since do not count."""
    stored = results.settings["detectors"]

    def differs(entry, detector):
        options = json.loads(json.dumps(detector.options))
        same_file = entry.get("checkpoint_sha256") == getattr(detector, "checkpoint_hash", None)
        shared = options.keys() & entry["options"].keys()
        same_search = options.get("search", 0) == entry["options"].get("search", 0)
        same_options = all(options[name] == entry["options"][name] for name in shared)
        return not (same_file and same_search and same_options and entry["algorithm"] == fingerprint(detector))

    return {label for label, detector in detectors.items() if label in stored and differs(stored[label], detector)}


def labels_in(run, name):
    return set(read(name, run.folder).get("settings", {}).get("detectors", ()))


def sweep(run, name, detectors, link, snr_db, **options):
    """Add to the sweep in a file. A detector's draws do not depend on the others, so their curves are kept."""
    path = run.folder / f"{name}.json"
    if path.exists():
        old = l2box.Results.load(path)
        stale = changed(old, detectors) | {label for label, each in detectors.items() if run.repeats(each)}
        if stale or not detectors.keys() <= old.settings["detectors"].keys():
            stale |= {"ml-estimate"} if options.get("ml") else set()
            kept = {label: entry for label, entry in old.settings["detectors"].items() if label not in stale}
            points = [point for point in old if point.detector in kept]
            l2box.Results(old.settings | {"detectors": kept}, points).save(path, overwrite=True)
    results = l2box.ber(detectors, link, snr_db, out=path, resume=True, **{"seed": SEED, "min_errors": 0} | options)
    print(f"{name}: {results}\n", flush=True)
    return results


class Row:
    """The records of one row in a file of rows. They are dropped once one of the `detectors` has changed."""

    def __init__(self, run, name, title, *detectors):
        self.run, self.name, self.title = run, name, title
        self.stamps = {"of": " ".join(map(stamp, detectors))}
        old = read(name, run.folder).get(title, {})
        is_sound = self.stamps.items() <= old.items() and not any(map(run.repeats, detectors))
        self.records = old.get("records", {}) if is_sound else {}

    def get(self, key, measure):
        if key not in self.records:
            self.records[key] = measure()
            own = {self.title: self.stamps | {"records": self.records}}
            write(self.name, read(self.name, self.run.folder) | own, self.run.folder)
            print(f"{self.title}, {key}: {self.records[key]}", flush=True)
        return self.records[key]

    def walk(self, count, start, step=1.0, ceiling=40):
        """Count block errors from the SNR `start`, up or down, until two points enclose the target rate."""

        def is_above(snr):
            return _excess(self.get(f"{snr:g}", lambda: count(snr))) > 0

        rises, snr = is_above(start), start
        while is_above(snr) == rises and (snr < ceiling or not rises):
            snr += step if rises else -step


def rows(name):
    return {title: row["records"] for title, row in read(name).items()}


def crossing(records):
    """The SNR of the target rate, interpolated in its logit. None if the rate never falls so far."""
    points = sorted((float(snr), _excess(record)) for snr, record in records.items())
    for (left, above), (right, below) in pairwise(points):
        if above > 0 >= below:
            return left + (right - left) * above / (above - below)
    return None


def _excess(record):
    errors = min(max(record["errors"], 0.5), record["blocks"] - 0.5)
    return math.log(errors / (record["blocks"] - errors) * (1 - TARGET) / TARGET)
