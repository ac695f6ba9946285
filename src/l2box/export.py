"""Write a detector's numbers for a port to another language. docs/export.md describes the file."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch

from l2box import __version__, model_file, precision
from l2box.admm import factor, model, solver
from l2box.admm.iteration import Layer
from l2box.backend import CoreDetector
from l2box.catalog import DETECTORS
from l2box.detector import Detector
from l2box.evaluation.settings import plain
from l2box.files.atomic import check_output, written
from l2box.general import blend, evidence, gate, plan, refine
from l2box.general.model import DEFAULTS, STAGES, StagedDetector
from l2box.receiver import Receiver
from l2box.search import linear, lists, pair, tree

__all__ = ["write"]

FORMAT_VERSION = 2
READOUT = ("a0", "a1", "a2", "b0", "b1")
MAX_NAME = 63  # of a field in MATLAB


def write(detector: Detector, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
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
    content: Any = _for_core(detector) if suffix == ".l2box" else _content(detector)
    with written(target, overwrite) as scratch, scratch.open("wb") as file:
        if suffix == ".mat":
            scipy.io.savemat(file, _for_matlab(content), long_field_names=True)
        else:
            file.write(content if suffix == ".l2box" else f"{_json_text(content)}\n".encode())
    return target


@torch.no_grad()
def _for_core(detector: Detector) -> bytes:
    if not isinstance(detector, CoreDetector) or type(detector) is not DETECTORS.get(detector.name):
        raise ValueError(f"the core cannot run {detector.title}: it runs the l2-box detectors, search and mmse")
    return model_file.encode(detector.describe())


@torch.no_grad()
def _content(detector: Detector) -> dict[str, Any]:
    groups: dict[str, dict[str, Any]] = {}
    weights, options = detector.state_dict(), detector.options
    if isinstance(detector, model.AdmmDetector):
        double = torch.empty(0, dtype=torch.float64)
        groups["scalars"] = dict(zip(Layer._fields, detector.schedule(double).unbind(1), strict=True))
        groups["readout"] = dict(zip(READOUT, detector.readout.coefficients(double), strict=True))
        described = ("schedule.offsets.", "readout.offsets", *(f"{stage}." for stage in STAGES))
        weights = {name: value for name, value in weights.items() if not name.startswith(described)}
    elif not weights:
        raise ValueError(f"{detector.title} has no learned numbers to export: its options alone make it")
    if isinstance(detector, StagedDetector) and detector.search:
        groups, options = groups | _stages(detector), DEFAULTS | options
    groups["weights"] = weights
    about = {
        "format_version": FORMAT_VERSION,
        "l2box_version": __version__,
        "kind": detector.name if type(detector) is DETECTORS.get(detector.name) else "custom",
        "checkpoint_sha256": getattr(detector, "checkpoint_hash", None) or "",
        "options": plain(options),
    }
    arrays = {group: {name: _array(name, value) for name, value in parts.items()} for group, parts in groups.items()}
    if "gate" in groups:
        about["constants"] = _constants()
    return _renamed(about | {group: parts for group, parts in arrays.items() if parts})


def _stages(detector: StagedDetector) -> dict[str, dict[str, Any]]:
    """The numbers of the stages after the layers, as they are used."""
    shares, settings = detector.refiner.shares(), detector.searcher.settings()
    return {
        "gate": detector.gate.state_dict(),
        "searcher": {"trust": settings[:3], "growth": settings[3], "perturbation": settings[4]},
        "refiner": {"damping": shares[:-1], "least_share": shares[-1]},
        "blend": detector.blend.state_dict() if detector.is_learned else {},
    }


def _constants() -> dict[str, dict[str, float]]:
    """The fixed numbers of the pipeline, by the source file that explains them."""
    return {
        module.__name__.rpartition(".")[2]: {
            name.lower(): value
            for name, value in vars(module).items()
            if name.isupper() and type(value) in (int, float)
        }
        for module in (precision, model, factor, solver, plan, evidence, gate, tree, lists, pair, linear, refine, blend)
    }


def _array(name: str, value: Any) -> np.ndarray:
    if not isinstance(value, torch.Tensor) or not value.isfinite().all():
        raise ValueError(f"cannot export {name}: it is not an array of finite numbers")
    return value.cpu().to(torch.complex128 if value.is_complex() else torch.float64).resolve_conj().numpy()


def _renamed(content: Mapping[str, Any]) -> dict[str, Any]:
    """With names that MATLAB takes as fields: `net.0.weight` becomes `net_0_weight`."""
    renamed: dict[str, Any] = {}
    for name, value in content.items():
        field = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))[:MAX_NAME]
        if field in renamed:
            raise ValueError(f"cannot export {name}: another name also becomes {field}")
        renamed[field] = _renamed(value) if isinstance(value, Mapping) else value
    return renamed


def _json_text(value: Any, indent: str = "") -> str:
    """A line for each name, so that the file reads and diffs well."""
    if isinstance(value, np.ndarray):
        if np.iscomplexobj(value):
            return _json_text({"real": value.real, "imag": value.imag}, indent)
        return json.dumps(value.tolist())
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
