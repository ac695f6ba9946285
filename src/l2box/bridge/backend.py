"""Whether the core runs a call. There is one rule, and it depends on that call alone."""

import hashlib
import warnings
from functools import cache
from operator import attrgetter
from pathlib import Path
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from l2box.bridge import native
from l2box.bridge.model_file import encode
from l2box.problem import Problem

REMEDY = "install l2box again where GCC, Clang or the ziglang package can be had, and add -v to see why it failed"
RESTATED = (
    "l2box.admm.",
    "l2box.general.",
    "l2box.search.",
    "l2box.linear.",
    "l2box.baselines.linear",
    "l2box.baselines.search",
)
RESTATED_HASH = "1cacf62f1088cbe2"  # `make constants` renews it, once the core matches those modules again
_wants_gradient = attrgetter("requires_grad")


class _Snapshot:
    """What a detector was made of at one time. Reading it anew would take longer than detecting one vector does."""

    def __init__(self, detector: Any) -> None:
        modules = list(detector.modules())
        self.attributes: list[Any] = [vars(type(each)) for each in modules if hasattr(each, "backend")]
        for each in modules:
            self.attributes += vars(each), each._modules, each._forward_hooks, each._forward_pre_hooks
        self.holders = [holder.values() for each in modules for holder in (each._parameters, each._buffers) if holder]
        self.arrays = self._arrays()
        # The values are compared too, since torch misses a change through `.data`.
        self.views = [each.detach().cpu().reshape(-1).view(torch.uint8).numpy().data for each in self.arrays]
        self.are_views_live = all(each.is_cpu and each.is_contiguous() for each in self.arrays)
        self.taken = [dict(each) for each in self.attributes], *self._memory()
        self.model: native.Model | None = None
        self.is_restated = is_restated(detector)

    def is_current(self) -> bool:
        try:
            return self.are_views_live and (self.attributes, *self._memory()) == self.taken
        except (RuntimeError, ValueError):  # an attribute is an array, and has been replaced
            return False

    def _arrays(self) -> list[Tensor]:
        return [each for holder in self.holders for each in holder if each is not None]

    def _memory(self) -> tuple[list[int], bytes]:
        return [*map(Tensor.data_ptr, self._arrays())], b"".join(self.views)


# Kept beside the detectors, which can then be copied and pickled.
_snapshots: WeakKeyDictionary[Any, _Snapshot] = WeakKeyDictionary()


def core_model(detector: Any, problem: Problem, has_gradient: bool, soft: bool) -> native.Model | None:
    """The detector in the core, for a call on the CPU that needs no gradient. None leaves the call to torch."""
    if detector.backend == "torch":
        return None
    is_forced, known = detector.backend == "kernel", _snapshots.get(detector)
    if not problem.y.is_cpu or (has_gradient and _inputs_want_gradient(problem, soft or detector.needs_n0)):
        if is_forced:
            raise ValueError("backend='kernel' runs on the CPU and has no gradients: detach y, h and n0, or use torch")
        return None
    if known is None or not known.is_current():
        known = _snapshots[detector] = _Snapshot(detector)
    if not known.is_restated or (has_gradient and not is_forced and any(map(_wants_gradient, known.arrays))):
        return None
    size = tuple(problem.h.shape)[1:]
    if not problem.y.numel() or not runs_in_core(detector, *size):
        return None
    known.model = known.model or native.Model(encode(detector), detector)
    known.model.admit(detector, size)
    return known.model


def _inputs_want_gradient(problem: Problem, uses_n0: bool) -> bool:
    inputs = (problem.y, problem.h, problem.n0 if uses_n0 else None, problem.prior, problem.covariance)
    return True in [each is not None and each.requires_grad for each in inputs]


def runs_in_core(detector: Any, antennas: int, users: int) -> bool:
    """Whether the backend asks for the core, and there is one that takes this size."""
    if detector.backend == "torch" or antennas > native.MAX_ANTENNAS or users > native.MAX_USERS:
        return False
    if isinstance(missing := native.library(), str):
        if detector.backend == "kernel":
            raise ValueError(f"backend='kernel' cannot run, since {missing}: {REMEDY}")
        _warn_once(f"{missing}, so l2box uses torch, which is much slower: {REMEDY}")
        return False
    return True


def is_restated(detector: Any) -> bool:
    """Whether the core has this very algorithm: it has a backend, and no part of it is a user's code."""
    _, *parts = modules = list(detector.modules())
    return (
        "backend" in detector.options
        and all(type(each).__module__.startswith((*RESTATED, "torch.nn.modules.")) for each in modules)
        and not any(map(is_patched, modules))
        and not any(each._forward_hooks or each._forward_pre_hooks for each in parts)
        and _is_source_restated()
    )


def is_patched(module: Any) -> bool:
    """Whether the user has replaced a method, on the object or on its class."""
    methods = [each for each in vars(type(module)).values() if isinstance(each, FunctionType)]
    is_foreign = any(not each.__module__.startswith(("l2box.", "torch.")) for each in methods)
    return is_foreign or any(map(callable, vars(module).values()))


def source_hash() -> str:
    """Of the Python files that the core restates."""
    root = Path(__file__).parents[2]
    files = [file for name in RESTATED for file in sorted(root.glob(f"{name.replace('.', '/')}*.py"))]
    return hashlib.sha256("".join(file.read_text("utf-8") for file in files).encode()).hexdigest()[:16]


@cache
def _is_source_restated() -> bool:
    if is_edited := source_hash() != RESTATED_HASH:
        _warn_once("l2box's detectors have been edited, so they run in torch: the compiled core has the old ones")
    return not is_edited


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
