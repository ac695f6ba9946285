"""Write a detector's numbers for a port to another language. docs/export.md describes the file."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch

from l2box import __version__, constants
from l2box.bridge import model_file
from l2box.bridge.backend import is_restated
from l2box.catalog.kinds import kind_of
from l2box.catalog.schedules import schedule_table
from l2box.checks import Record
from l2box.detector import Detector
from l2box.detector.tensors import widest
from l2box.evaluation.settings import plain
from l2box.files.atomic import File, check_output, written
from l2box.general.options import GeneralOptions
from l2box.receiver import Receiver

__all__ = ["schedule_table", "write"]

FORMAT_VERSION = 3
MAX_NAME = 63  # of a field in MATLAB


def write(detector: Detector, path: File, *, overwrite: bool = False) -> Path:
    """Write every number that a detector has learned, and its options, in double precision.

    Args:
        detector: an l2-box detector, or any other that has parameters. The core also takes `mmse` and `search`.
        path: a .json or .mat file, which hold the same names, or a .l2box model file for the core.
        overwrite: replace an existing file.

    >>> import l2box, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     content = json.loads(write(l2box.load("64x32-16qam"), f"{folder}/x.json").read_text())
    >>> np.shape(content["scalars"]["rho_box"])
    (12, 2, 1)
    """
    target = check_output(path, overwrite, (".json", ".mat", ".l2box"))
    suffix = target.suffix.lower()
    if isinstance(detector, Receiver):
        raise ValueError("a receiver cannot be exported, since it runs only in torch: export the detector inside it")
    if not isinstance(detector, Detector):
        raise ValueError(f"export takes a detector, as l2box.load returns it, got {type(detector).__name__}")
    if suffix == ".l2box" and not is_restated(detector):
        raise ValueError(f"the core cannot run {detector.title}: it runs the l2-box detectors, search and mmse")
    content: Any = model_file.encode(detector) if suffix == ".l2box" else _content(detector)
    with written(target, overwrite) as scratch, scratch.open("wb") as file:
        if suffix == ".mat":
            scipy.io.savemat(file, _for_matlab(content), long_field_names=True)
        else:
            file.write(content if suffix == ".l2box" else f"{_json_text(content)}\n".encode())
    return target


def _content(detector: Detector) -> Record:
    groups = {
        group: {name: _array(name, part) for name, part in parts.items()}
        for group, parts in detector.numbers().items()
        if parts
    }
    if not groups:
        raise ValueError(f"{detector.title} has no learned numbers to export: its options alone make it")
    options = detector.options
    if "scalars" in groups:
        options = GeneralOptions().model_dump() | options
    about = {
        "format_version": FORMAT_VERSION,
        "l2box_version": __version__,
        "kind": kind_of(detector),
        "checkpoint_sha256": detector.checkpoint_hash or "",
        "options": plain(options),
    }
    if "gate" in groups:
        about["constants"] = {name.lower(): value for name, value in vars(constants).items() if name.isupper()}
    return _renamed(about | groups)


def _array(name: str, value: Any) -> np.ndarray:
    if not isinstance(value, torch.Tensor) or not value.isfinite().all():
        raise ValueError(f"cannot export {name}: it is not an array of finite numbers")
    return widest(value).numpy(force=True)


def _renamed(content: Record) -> Record:
    """With names that MATLAB takes as fields: `net.0.weight` becomes `net_0_weight`."""
    renamed: Record = {}
    for name, value in content.items():
        field = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))[:MAX_NAME]
        if field in renamed:
            raise ValueError(f"cannot export {name}: another name also becomes {field}")
        renamed[field] = _renamed(value) if isinstance(value, dict) else value
    return renamed


def _json_text(value: Any, indent: str = "") -> str:
    """A line for each name, so that the file reads and diffs well."""
    if isinstance(value, np.ndarray):
        value = {"real": value.real, "imag": value.imag} if np.iscomplexobj(value) else value.tolist()
    if not isinstance(value, dict):
        return json.dumps(value)
    lines = (f"{indent}  {json.dumps(name)}: {_json_text(part, indent + '  ')}" for name, part in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def _for_matlab(value: Any) -> Any:
    """Whole numbers become doubles, since arithmetic with MATLAB's integers rounds its result."""
    if isinstance(value, dict):
        return {name: _for_matlab(part) for name, part in value.items()}
    if value is None:
        return np.empty((0, 0))
    if isinstance(value, list):
        numbers = all(isinstance(part, int | float) for part in value)
        return np.array(value, float) if numbers else np.fromiter(map(_for_matlab, value), object)
    return float(value) if type(value) is int else value
