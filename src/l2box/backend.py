"""Which of torch and the core runs a call. There is one rule, and it depends on that call alone."""

import ctypes
import warnings
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import torch

from l2box import checks, native
from l2box.batching import solve_in_chunks
from l2box.detector import Detector, Solver
from l2box.model_file import Description, encode
from l2box.problem import Detection, Problem
from l2box.qam import Orders

REMEDY = "install l2box again where GCC, Clang or the ziglang package can be had, and add -v to see why it failed"

# Kept beside the detectors, which can then be copied and pickled.
_models: WeakKeyDictionary[Detector, tuple[Any, native.Model]] = WeakKeyDictionary()


class CoreDetector(Detector):
    """Runs in the core on the CPU without gradients, and otherwise in torch."""

    counts_work = True

    def __init__(self, qam: Orders, backend: str) -> None:
        super().__init__(qam)
        self.backend = checks.choice("backend", backend, ("auto", "torch", "kernel"))

    def run_in_torch(self, problem: Problem, soft: bool) -> Detection:
        """The reference, which the core restates."""
        raise NotImplementedError

    def describe(self) -> Description:
        """All that the core needs to know."""
        raise NotImplementedError

    def most_multiplications(self, antennas: int, users: int, soft: bool) -> tuple[float, float]:
        """A bound on the real multiplications for each channel, and for each vector."""
        raise NotImplementedError

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        if not self._takes_core(problem, soft):
            return self.run_in_torch(problem, soft)
        per_channel, per_vector = self.most_multiplications(*problem.h.shape[-2:], soft)
        most = per_vector + per_channel  # any vector may need its own factors
        return self._model().detect(problem, self.qam, soft, self.counts_work, most)

    def runs_in_core(self, antennas: int, users: int) -> bool:
        """Whether a call on the CPU without gradients does."""
        fits = antennas <= native.MAX_ANTENNAS and users <= native.MAX_USERS
        if self.backend == "torch" or (self.backend == "auto" and not fits):
            return False
        if isinstance(missing := native.library(), str):
            if self.backend == "kernel":
                raise ValueError(f"backend='kernel' cannot run, since {missing}: {REMEDY}")
            _warn_once(f"{missing}, so l2box uses torch, which is much slower: {REMEDY}")
            return False
        return fits

    def solve_whole(self, solver: Solver, problem: Problem, soft: bool) -> Detection:
        if problem.by_layer or not (self._is_built_in() and self._takes_core(problem, soft)):
            return super().solve_whole(solver, problem, soft)
        # The core checks, whitens and rescales for itself, and holds nothing for a vector but its answers.
        antennas, users = problem.h.shape[-2:]
        per_vector = users * (8 + soft * self.qam.bits_per_symbol) + antennas * (not problem.y.is_complex())
        return solve_in_chunks(solver, problem, (0, per_vector), raw=True)

    def _is_built_in(self) -> bool:
        """Whether no subclass's code stands between the call and the core."""
        return type(self).__module__.startswith("l2box.")

    def _takes_core(self, problem: Problem, soft: bool) -> bool:
        gradients = learning = False
        if torch.is_grad_enabled():
            inputs = (*problem[:2], problem.prior, problem.covariance, problem.n0 if soft or self.needs_n0 else None)
            gradients = any(part is not None and part.requires_grad for part in inputs)
            learning = self.backend == "auto" and any(each.requires_grad for each in self._numbers())
        if self.backend == "kernel" and not problem.y.is_cpu:
            raise ValueError(f"backend='kernel' runs on the CPU, but the input is on {problem.y.device}")
        if self.backend == "kernel" and gradients:
            raise ValueError("backend='kernel' has no gradients: detach y, h and n0, or use backend='torch'")
        return problem.y.is_cpu and not (gradients or learning) and self.runs_in_core(*problem.h.shape[-2:])

    def _numbers(self) -> list[torch.Tensor]:
        """As `parameters()`, which takes longer than detecting one vector does."""
        modules: list[Any] = [self]
        for module in modules:
            modules += filter(None.__ne__, module._modules.values())
        return [each for module in modules for each in module._parameters.values() if each is not None]

    def _model(self) -> native.Model:
        # The values themselves are compared, since torch does not notice a change through `.data`.
        values = [ctypes.string_at(each.data_ptr(), each.nbytes) for each in map(_plain, self._numbers())]
        state, (known, model) = (self.options, values), _models.get(self, (None, None))
        if model is None or state != known:
            with torch.no_grad():
                model = native.Model(encode(self.describe()))
            _models[self] = state, model
        return model


def _plain(array: torch.Tensor) -> torch.Tensor:
    return array if array.is_cpu and array.is_contiguous() else array.cpu().contiguous()


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
