"""What the three ADMM baselines share. With `learn`, each iteration has constants of its own, and they train."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from l2box import checks
from l2box.admm.schedule import Schedule
from l2box.baselines.base import Baseline, RidgeSystem, iteration_count, mean_energy, ridge_system
from l2box.baselines.ridge import EigenSolver, ridge_solver
from l2box.detector.base import Numbers
from l2box.problem import Detection, Problem
from l2box.qam import Orders

# Each is a function from t to (G + r I)^-1 (b + r t) for its penalty r, the factor that carries a scaled dual over
# to that penalty, and its constants.
Iterations = Iterator[tuple[Any, ...]]


class Unrolled(Baseline):
    """The first of the `constants` is the penalty. Each is one number, or one for each bit plane."""

    has_layers = True

    def __init__(self, qam: Orders, iterations: int, learn: bool) -> None:
        super().__init__(qam)
        self.iterations, self.learn = iteration_count(iterations), checks.flag("learn", learn)

    def unroll(self, **constants: Any) -> None:
        rows = {name: torch.tensor(value, dtype=torch.float64).view(1, -1) for name, value in constants.items()}
        self.schedule = Schedule(rows, tuple(rows) if self.learn else (), self.iterations)

    def penalty_unit(self, problem: Problem) -> Tensor:
        return mean_energy(problem.h)

    def estimates(self, equations: RidgeSystem, iterations: Iterations) -> Iterator[Tensor]:
        """The estimate after each iteration."""
        raise NotImplementedError

    def numbers(self) -> Numbers:
        return {"weights": self.schedule() if self.learn else {}}

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        constants = [each[..., 0] for each in self.schedule().values()]
        penalties = constants[0][:, 0]
        least = float(penalties.detach().min())
        equations = ridge_system(problem.y, problem.h, least * self.penalty_unit(problem))
        solver = EigenSolver(equations) if self.learn else ridge_solver(equations)

        def iterations() -> Iterations:
            for index, penalty in enumerate(penalties):
                solver.ridge = ridge = equations.ridge[..., None] * (penalty / least)
                yield (
                    lambda towards, ridge=ridge: solver.solve(equations.target + ridge * towards),
                    penalties[max(index - 1, 0)] / penalty,
                    *(each[index] for each in constants),
                )

        kept: list[Tensor] = []
        for estimate in self.estimates(equations, iterations()):
            kept = [*kept, estimate] if problem.by_layer else [estimate]
        layers = torch.stack(kept, -1)[..., None].to(problem.y.dtype)
        return Detection(layers[..., -1, 0], layers=layers)
