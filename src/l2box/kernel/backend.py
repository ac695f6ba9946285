"""Which of torch and the kernel runs a call."""

import math
import warnings
from collections import Counter
from contextlib import suppress
from typing import Any

import torch

from l2box import checks
from l2box.batching import solve_in_chunks
from l2box.detector import Detector, Solver
from l2box.kernel import KernelUnavailable, is_repeatable, repeatable
from l2box.problem import Detection, Immoderate, Problem
from l2box.qam import Orders
from l2box.tensors import complex_type

# Calls stay on the torch path until the kernel would have saved them this many seconds.
PATIENCE_CACHED = 0.05
PATIENCE_UNCOMPILED = 1.0
REPEATABLE_SAVING = 0.02  # the least that a call must save under `repeatable`
MAX_WORKSPACE = 2**28  # bytes for each thread
UNCHECKED_ENTRIES = 2**16  # of h, from which a pass over it costs more than a glance

_forgone: Counter[Any] = Counter()  # microseconds, for each separately compiled variant
_failures: list[KernelUnavailable] = []


class FusedDetector(Detector):
    """A detector whose `run` uses the kernel when `problem.fused`. The choice is made once for a call."""

    def __init__(self, qam: Orders, backend: str) -> None:
        super().__init__(qam)
        self.backend = checks.choice("backend", backend, ("auto", "torch", "kernel"))
        self.fused = self.backend != "torch"

    def kernel_saving(self, problem: Problem) -> float:
        """Roughly the seconds that the kernel would save, from shapes alone. Infinity asks for it always."""
        raise NotImplementedError

    def kernel_is_compiled(self, problem: Problem) -> bool:
        return False

    def kernel_confirms_power(self, problem: Problem) -> bool:
        """Whether `run` begins with a kernel that calls `Problem.confirm_power`. A subclass's might not."""
        return False

    def kernel_memory_cost(self, problem: Problem) -> tuple[int, int]:
        """As `memory_cost`, beside each thread's fixed workspace."""
        raise NotImplementedError

    def runs_fused(self, channels: int, vectors: int, antennas: int, users: int) -> bool:
        """Whether a repeatable call of this shape takes the kernel, in single precision and without gradients."""
        entry = torch.zeros(1, dtype=torch.complex64, device="cpu")
        with torch.no_grad(), repeatable():
            return self._takes_kernel(
                Problem(entry.expand(channels, vectors, antennas), entry.expand(channels, antennas, users)), False
            )

    def solve_whole(self, solver: Solver, problem: Problem, soft: bool) -> Detection:
        try:
            if self._takes_kernel(problem, soft):
                return self._solve_fused(solver, problem._replace(fused=True), soft)
        except KernelUnavailable as error:
            if self.backend == "kernel":
                raise
            _failures.append(error)
            warnings.warn(f"{error}; using torch instead, which is slower", RuntimeWarning, stacklevel=2)
        return super().solve_whole(solver, problem, soft)

    def _solve_fused(self, solver: Solver, problem: Problem, soft: bool) -> Detection:
        (per_channel, per_vector), users = self.kernel_memory_cost(problem), problem.h.shape[-1]
        per_vector += 4 * users * self.qam.planes * soft + 8 * users * self.qam.side * (problem.prior is not None)
        if problem.h.numel() >= UNCHECKED_ENTRIES and self.kernel_confirms_power(problem):
            with suppress(Immoderate):
                return solve_in_chunks(solver, problem._replace(unchecked=True), (per_channel, per_vector))
        return solve_in_chunks(solver, problem, (per_channel, per_vector))

    def _takes_kernel(self, problem: Problem, soft: bool) -> bool:
        y, h = problem.y, problem.h
        inputs = (y, h, problem.prior, problem.covariance, problem.n0 if soft or self.needs_n0 else None)
        gradients = torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in inputs)
        if {2, 1024} & set(self.qam.orders or [self.qam.order]):
            return False
        if self.backend == "kernel" and y.device.type != "cpu":
            raise ValueError(f"backend='kernel' runs on the CPU, but the input is on {y.device}")
        if self.backend == "kernel" and gradients:
            raise ValueError("backend='kernel' has no gradients: detach y, h and n0, or use backend='torch'")
        if self.backend != "auto":
            return self.backend == "kernel"
        antennas, users = h.shape[-2:]
        if _failures or gradients or y.device.type != "cpu" or 128 * (antennas + users) * users > MAX_WORKSPACE:
            return False
        saving = self.kernel_saving(problem)
        if is_repeatable.get() or not 0 < saving < math.inf:
            return saving > REPEATABLE_SAVING
        variant = type(self).run, complex_type(y, h), y.shape[1] > 1
        _forgone[variant] += round(1e6 * saving)
        waited = _forgone[variant] / 1e6
        return waited > PATIENCE_UNCOMPILED or (waited > PATIENCE_CACHED and self.kernel_is_compiled(problem))
