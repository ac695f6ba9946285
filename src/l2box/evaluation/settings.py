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
from l2box.detector import Detector
from l2box.evaluation.functions import FunctionDetector
from l2box.syntax import parse_snr

_FIXED = ("seed", "soft", "batch_vectors")  # with the link and the detectors, these decide what a count means


def plain(value: Any) -> Any:
    """`value` as it would come back from JSON. An infinity becomes text, since JSON has none."""
    text = json.dumps(value, default=lambda other: other.tolist() if hasattr(other, "tolist") else str(other))
    return json.loads(text, parse_constant=str)


def describe_detector(detector: Detector) -> dict[str, Any]:
    code: Any = detector.function if isinstance(detector, FunctionDetector) else type(detector)
    code = code if hasattr(code, "__qualname__") else type(code)
    module = str(getattr(code, "__module__", ""))
    kind = detector.name if module.startswith("l2box.") and detector.name else f"{module}:{code.__qualname__}"
    description = {"kind": kind, "options": detector.options}
    if checkpoint := getattr(detector, "checkpoint_hash", None):
        description["checkpoint_sha256"] = checkpoint
    if weights := [parameter.detach().cpu().reshape(-1) for parameter in detector.parameters()]:
        data = b"".join(part.contiguous().view(torch.uint8).numpy().tobytes() for part in weights)
        description["weights_sha256"] = hashlib.sha256(data).hexdigest()
    return description


def describe_software(processes: int) -> dict[str, Any]:
    versions = {"l2box": __version__, "python": platform.python_version()}
    sionna = ("sionna", "sionna-no-rt") if "sionna.phy" in sys.modules else ()
    for package in ("torch", "numpy", "scipy", "numba", *sionna):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    machine = {
        "system": f"{platform.system()} {platform.machine()}",
        "instructions": torch.backends.cpu.get_cpu_capability(),
        "threads": torch.get_num_threads(),
        "processes": processes,
    }
    return {"versions": versions, "machine": machine}


def continued(old: dict[str, Any], new: dict[str, Any], path: Any) -> dict[str, Any]:
    """The settings of a sweep that adds to an earlier one. Raises if their counts cannot be added."""
    pairs = [(name, old.get(name), new[name]) for name in _FIXED] + [("link", old["link"], new["link"])]
    pairs += [(name, old["detectors"].get(name, now), now) for name, now in new["detectors"].items()]
    for name, before, now in pairs:
        if before != now:
            raise ValueError(
                f"cannot continue {path}: {_difference(name, before, now)}. "
                "Repeat the earlier settings, or write to another file"
            )
    snr_db = sorted({*new["snr_db"], *parse_snr(old.get("snr_db", new["snr_db"]))})
    settings = new | {"snr_db": snr_db, "detectors": old["detectors"] | new["detectors"]}
    earlier = old["earlier_versions"] if isinstance(old.get("earlier_versions"), list) else []
    if old.get("versions") not in (new["versions"], *earlier):
        earlier = [*earlier, old.get("versions")]
    return settings | ({"earlier_versions": earlier} if earlier else {})


def _difference(name: str, before: Any, now: Any) -> str:
    if isinstance(before, dict) and isinstance(now, dict):
        for key in before | now:
            if before.get(key) != now.get(key):
                return _difference(f"{name} {key}", before.get(key), now.get(key))
    return f"{name} was {before} and is now {now}"
