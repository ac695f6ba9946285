"""What a result file records about its sweep, and whether another sweep may continue it."""

import hashlib
import json
import platform
import sys
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import torch

from l2box import __version__
from l2box.checks import Record
from l2box.checks.syntax import parse_snr
from l2box.detector import Detector
from l2box.evaluation.fingerprint import CODE, fingerprint
from l2box.receiver import Receiver

# With the detectors, these decide what a count means.
_FIXED = ("link", "seed", "code", "passes", "axis", "soft", "by_layer", "batch_vectors")


def plain(value: Any) -> Any:
    """`value` as it would come back from JSON. An infinity becomes text, since JSON has none."""
    text = json.dumps(value, default=lambda other: other.tolist() if hasattr(other, "tolist") else str(other))
    return json.loads(text, parse_constant=str)


def describe_detector(detector: Detector | Receiver, soft: bool = False) -> Record:
    """Its kind, its options and its weights, and the fingerprint of its algorithm."""
    description: Record = {"kind": detector.title, "options": detector.options, "algorithm": fingerprint(detector)}
    if isinstance(detector, Receiver):
        description["detector"] = describe_detector(detector.detector, soft=True)
    elif soft and detector.llr_revision > 1:
        description["llr_revision"] = detector.llr_revision
    if checkpoint := getattr(detector, "checkpoint_hash", None):
        description["checkpoint_sha256"] = checkpoint
    if weights := [parameter.detach().cpu().reshape(-1) for parameter in detector.parameters()]:
        data = b"".join(part.contiguous().view(torch.uint8).numpy().tobytes() for part in weights)
        description["weights_sha256"] = hashlib.sha256(data).hexdigest()
    return description


def describe_software(processes: int) -> Record:
    versions = {"l2box": __version__, "python": platform.python_version()}
    sionna = ("sionna", "sionna-no-rt") if "sionna.phy" in sys.modules else ()
    for package in ("torch", "numpy", "scipy", *sionna):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    machine = {
        "system": f"{platform.system()} {platform.machine()}",
        "instructions": torch.backends.cpu.get_cpu_capability(),
        "threads": torch.get_num_threads(),
        "processes": processes,
    }
    return {"versions": versions, "machine": machine}


def continued(old: Record, new: Record) -> Record:
    """The settings of a sweep that adds to an earlier one. Raises, naming a difference, if the counts cannot add."""
    if old["link"].get("unstated_error"):
        raise ValueError("its detectors were not told of the estimation error, and today's are")
    if "channel_file" in new["link"]:  # it is known by its content, however its path is spelled
        old = old | {"link": old["link"] | {"channel": new["link"]["channel"]}}
    if is_link_unproven(old, new):
        old = old | {"link": old["link"] | {"channel_function": new["link"]["channel_function"]}}
    for name in _FIXED:
        _require_same(name, old.get(name), new[name])
    for name in old["detectors"].keys() & new["detectors"].keys():
        before, now = deciding(old["detectors"][name]), deciding(new["detectors"][name])
        if _is_own_code(before) and _is_own_code(now):  # `must_repeat` tells those apart
            before |= {"algorithm": now["algorithm"], "options": now["options"] | before["options"]}
        _require_same(name, before, now)
    axes = [name for name in ("snr_db", "ebn0_db") if name in new]
    settings = new | {name: sorted({*new[name], *parse_snr(old.get(name, new[name]))}) for name in axes}
    settings["detectors"] = old["detectors"] | new["detectors"]
    settings["outputs"] = old.get("outputs", {})
    earlier = old["earlier_versions"] if isinstance(old.get("earlier_versions"), list) else []
    if old.get("versions") not in (new["versions"], *earlier):
        earlier = [*earlier, old.get("versions")]
    return settings | ({"earlier_versions": earlier} if earlier else {})


def is_link_unproven(old: Record, new: Record) -> bool:
    """Up to version 3, a file has only the name of a channel function. Its points must then be counted again."""
    return "channel_function" in new["link"].keys() - old["link"].keys()


def must_repeat(before: Record, now: Record) -> bool:
    """Whether a detector that `continued` has passed must first show that it still makes the stored counts.

    A user's code is not refused for its fingerprint alone, which also changes with a counter in it, or with Python.
    """
    return before.get("algorithm") != now.get("algorithm")


def _is_own_code(description: Record) -> bool:
    """Up to version 3, a file has no fingerprint for that."""
    return description["algorithm"] is None or CODE in str(description["algorithm"])


def deciding(description: Record) -> Record:
    """What a detector's counts depend on. An option that is off is the same as one that did not yet exist."""
    options = {name: value for name, value in description.get("options", {}).items() if value and name != "backend"}
    inside = deciding(description["detector"]) if "detector" in description else {}
    deciders = {"kind": None, "options": options, "detector": inside | {"algorithm": None}}
    return {"algorithm": None, "llr_revision": 1} | description | deciders


def _require_same(name: str, before: Any, now: Any) -> None:
    """Names the innermost difference."""
    if isinstance(before, dict) and isinstance(now, dict):
        for key in before | now:
            _require_same(f"{name} {key}", before.get(key), now.get(key))
    elif before != now:
        raise ValueError(f"{name} was {before} and is now {now}")
