"""Run the layers on one chunk, in torch or in the kernel."""

from collections import deque
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from l2box.admm.assessment import Assessment, assess, misfits
from l2box.admm.factor import MIN_COLUMN_ENERGY, Factors, factorise, make_system, stretch, stretched_channel
from l2box.admm.iteration import combine
from l2box.admm.readout import Readout
from l2box.admm.solver import GUARD_RIDGE, as_symbols, best_candidate, fragility, iterate
from l2box.kernel import launcher
from l2box.problem import Detection, Problem
from l2box.qam import Qam
from l2box.search.linear import linear_estimate
from l2box.search.precision import in_double
from l2box.tensors import extremes

FRAGILE = 0.1  # an error of the guard's candidate, on the odd-integer grid, that calls for double precision


class Layered(NamedTuple):
    """What the layers leave."""

    found: Detection
    assessment: Assessment | None  # if a search follows
    normal: tuple[Tensor, Tensor] | None = None  # as in `Problem`


class Layers(NamedTuple):
    """An l2-box detector's layers, with their scalars in the precision of one chunk."""

    qam: Qam
    table: Tensor  # (layers, fields, planes, branches)
    readout: Readout
    equilibrate: bool
    guard: bool
    tolerance: float | None
    llr_weight: float
    assessed: bool  # whether a search follows

    def run(self, problem: Problem, soft: bool) -> Layered:
        if problem.factors and problem.factors[1].dtype != problem.h.dtype:  # y asks for more precision
            problem = problem._replace(factors=())
        layered, error = (self._in_kernel if problem.fused else self._in_torch)(problem, soft)
        antennas, users = problem.h.shape[-2:]
        if self.guard and users <= antennas and problem.y.dtype == torch.complex64 and extremes(error)[1] > FRAGILE:
            return self._guarded_in_double(problem, layered, error > FRAGILE)
        return layered

    def _in_torch(self, problem: Problem, soft: bool) -> tuple[Layered, Tensor]:
        y, h, n0 = problem[:3]
        qam = self.qam
        system = make_system(y, h, qam, self.equilibrate, Factors(*problem.factors) if problem.factors else None)
        states = iterate(system, self.table, self.tolerance)
        planes = deque((state.x for state in states), None if problem.by_layer else 1)
        x = best_candidate(system, planes[-1], self.guard)
        layers = llr = None
        if problem.by_layer:
            layers = as_symbols(qam, combine(system, torch.cat(list(planes), 2))[:, 0])
            layers = layers.unflatten(1, (len(planes), -1)).permute(0, 3, 4, 1, 2)
        if soft:
            llr = self.readout(qam, x.detach() + self.llr_weight * (x - x.detach()), y, h, n0)
        error = fragility(system) if self.guard else x
        return Layered(Detection(x, llr, layers), assess(y, h, system, x) if self.assessed else None), error

    def _in_kernel(self, problem: Problem, soft: bool) -> tuple[Layered, Tensor]:
        h, epsilon = stretched_channel(problem.h, self.qam), torch.finfo(self.table.dtype).eps
        estimate, llr, (error, *fields), normal = launcher("admm").launch(
            problem._replace(h=h),
            self.qam,
            self.table,
            self.readout.coefficients(self.table) if soft else None,
            None if self.assessed else partial(factorise, h, self.equilibrate),
            tolerance=self.tolerance or 0.0,
            epsilon=epsilon,
            ridge=GUARD_RIDGE * epsilon,
            least_energy=MIN_COLUMN_ENERGY,
            equilibrate=self.equilibrate,
            guard=self.guard,
            assess=self.assessed,
        )
        found = Detection(estimate / stretch(self.qam, h) if self.qam.mixed else estimate, llr)
        return Layered(found, Assessment(*fields) if self.assessed else None, normal), error

    def _guarded_in_double(self, problem: Problem, layered: Layered, fragile: Tensor) -> Layered:
        """Try least squares again, for the vectors where rounding may have spoilt it."""
        found, assessment, normal = layered
        estimate, llr = found.estimate, found.llr
        for where in fragile.nonzero().split(max(len(problem.h), 64)):  # each gets a copy of its channel
            place = where.unbind(1)
            part = problem.pick(*place)._replace(prior=None, fused=False)
            wide = in_double(part._replace(n0=part.y.real.new_zeros(len(where), 1)))
            old, new = estimate[place][:, None], linear_estimate(wide, self.qam, soft=False).estimate
            before, after = (misfits(wide.y, wide.h, self.qam.slice(x.detach().to(new))) for x in (old, new))
            x = new.to(old).where((after < before)[..., None], old)
            estimate = estimate.index_put(place, x[:, 0])
            if llr is not None:
                llr = llr.index_put(place, self.readout(self.qam, x, part.y, part.h, part.n0)[:, 0].to(llr))
            if assessment is not None:
                system = make_system(part.y, part.h, self.qam, self.equilibrate)
                fields = zip(assessment, assess(part.y, part.h, system, x), strict=True)
                assessment = Assessment(*(whole.index_put(place, own[:, 0]) for whole, own in fields))
        return Layered(found._replace(estimate=estimate, llr=llr), assessment, normal)
