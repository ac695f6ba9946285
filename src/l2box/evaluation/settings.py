"""What a result file records about its sweep, and whether another sweep may continue it."""

import hashlib
import inspect
import json
import platform
import sys
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import torch

from l2box import __version__
from l2box.detector import Detector
from l2box.evaluation.functions import FunctionDetector
from l2box.link.link import upgraded
from l2box.receiver import Receiver
from l2box.syntax import parse_snr

# With the link and the detectors, these decide what a count means.
_FIXED = ("seed", "code", "passes", "axis", "soft", "by_layer", "batch_vectors")

Settings = dict[str, Any]


def plain(value: Any) -> Any:
    """`value` as it would come back from JSON. An infinity becomes text, since JSON has none."""
    text = json.dumps(value, default=lambda other: other.tolist() if hasattr(other, "tolist") else str(other))
    return json.loads(text, parse_constant=str)


def describe_detector(detector: Detector | Receiver) -> dict[str, Any]:
    """Its kind, which is the name that its own class declares or else where its code is, its options and weights."""
    declared = vars(detector).get("name") or vars(type(detector)).get("name")
    if type(detector).__module__.startswith("l2box.") and isinstance(detector, Detector):
        declared = detector.name  # wherever its class has moved, so that a saved sweep still knows it
    kind = declared if declared and not isinstance(detector, FunctionDetector) else _code_path(detector)
    description = {"kind": kind, "options": detector.options}
    if isinstance(detector, Receiver):
        description["detector"] = describe_detector(detector.detector)
    if checkpoint := getattr(detector, "checkpoint_hash", None):
        description["checkpoint_sha256"] = checkpoint
    if weights := [parameter.detach().cpu().reshape(-1) for parameter in detector.parameters()]:
        data = b"".join(part.contiguous().view(torch.uint8).numpy().tobytes() for part in weights)
        description["weights_sha256"] = hashlib.sha256(data).hexdigest()
    return description


def describe_software(processes: int) -> dict[str, Any]:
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


def continued(old: Settings, new: Settings, detectors: Mapping[str, Detector]) -> Settings:
    """The settings of a sweep that adds to an earlier one. Raises, naming a difference, if the counts cannot add."""
    pairs = [(name, old.get(name), new[name]) for name in _FIXED]
    pairs.append(("link", upgraded(old["link"]), upgraded(new["link"])))
    for name, now in new["detectors"].items():
        before = old["detectors"].get(name, now)
        pairs.append((name, _as_of_today(before, now, detectors[name]) if name in detectors else before, now))
    for name, before, now in pairs:
        if before != now:
            raise ValueError(_difference(name, before, now))
    if old.get("fair_noise") != new["fair_noise"]:
        raise ValueError("it was begun under another rule for the noise that detectors are told")
    axes = [name for name in ("snr_db", "ebn0_db") if name in new]
    settings = new | {name: sorted({*new[name], *parse_snr(old.get(name, new[name]))}) for name in axes}
    settings["detectors"] = old["detectors"] | new["detectors"]
    earlier = old["earlier_versions"] if isinstance(old.get("earlier_versions"), list) else []
    if old.get("versions") not in (new["versions"], *earlier):
        earlier = [*earlier, old.get("versions")]
    return settings | ({"earlier_versions": earlier} if earlier else {})


def _as_of_today(before: Any, now: Settings, detector: Detector) -> Any:
    """An earlier description, with the options that have been added since at their defaults."""
    if not isinstance(before, dict) or not isinstance(before.get("options"), dict):
        return before
    defaults: dict[str, Any] = {}
    for ancestor in reversed(type(detector).__mro__):
        if inspect.isfunction(constructor := vars(ancestor).get("__init__")):
            parameters = inspect.signature(constructor).parameters.values()
            defaults |= {each.name: each.default for each in parameters if each.default is not each.empty}
    added = {name: plain(defaults[name]) for name in now["options"] if name in defaults}
    # Version 1 gave a user's class by its place, even if it had a name.
    kind = now["kind"] if before.get("kind") == _code_path(detector) else before.get("kind")
    return before | {"kind": kind, "options": added | before["options"]}


def _code_path(detector: Detector | Receiver) -> str:
    code: Any = detector.function if isinstance(detector, FunctionDetector) else type(detector)
    code = code if hasattr(code, "__qualname__") else type(code)
    return f"{getattr(code, '__module__', '')}:{code.__qualname__}"


def _difference(name: str, before: Any, now: Any) -> str:
    if isinstance(before, dict) and isinstance(now, dict):
        for key in before | now:
            if before.get(key) != now.get(key):
                return _difference(f"{name} {key}", before.get(key), now.get(key))
    return f"{name} was {before} and is now {now}"
