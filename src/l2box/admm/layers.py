"""Run the layers on one chunk."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from l2box.admm.factor import Factors, System, make_system
from l2box.admm.iteration import combine
from l2box.admm.readout import Readout
from l2box.admm.solver import as_symbols, best_candidate, guard_noise, iterate
from l2box.precision import needs_double, with_enough_precision
from l2box.problem import Detection, Problem, Work
from l2box.qam import Qam


class Layers(NamedTuple):
    """An l2-box detector's layers, with the scalars of those that run at one size."""

    qam: Qam
    table: Tensor  # (layers, fields, planes, branches)
    readout: Readout
    equilibrate: bool
    guard: bool
    tolerance: float | None
    llr_weight: float

    def run(self, problem: Problem, soft: bool) -> Detection:
        system = self.system(problem)
        if self.guard:  # the layers' own ridge hides the rounding, but least squares has none
            noise = guard_noise(system) if problem.n0 is None else problem.n0
            if needs_double(problem.y, problem.h, noise):
                return with_enough_precision(lambda wide: self._solve(wide, self.system(wide), soft), problem, noise)
        return self._solve(problem, system, soft)

    def system(self, problem: Problem) -> System:
        is_prepared = problem.factors and problem.factors[1].dtype == problem.h.dtype
        factors = Factors(*problem.factors) if is_prepared else None
        return make_system(problem.y, problem.h, self.qam, self.equilibrate, factors)

    def _solve(self, problem: Problem, system: System, soft: bool) -> Detection:
        y, h, n0 = problem[:3]
        planes: deque[Tensor] = deque(maxlen=None if problem.by_layer else 1)
        count = torch.zeros(y.shape[:2], dtype=torch.int32, device=y.device)
        for state, running in iterate(system, self.table.to(system.spectrum), self.tolerance):
            planes.append(state.x)
            count += running
        x = best_candidate(system, planes[-1], self.guard)
        layers = llr = None
        if problem.by_layer:
            layers = as_symbols(self.qam, combine(system, torch.cat(list(planes), 2))[:, 0])
            layers = layers.unflatten(1, (len(planes), -1)).permute(0, 3, 4, 1, 2)
        if soft:
            llr = self.readout(self.qam, x.detach() + self.llr_weight * (x - x.detach()), y, h, n0)
        return Detection(x, llr, layers, work=Work(count, 0 * count, 0 * count))
