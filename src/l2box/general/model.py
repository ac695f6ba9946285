"""`general`: unfolded layers, and the stages that finish their answer."""

from typing import Any, Self

import torch
from torch import Tensor

from l2box.admm.model import Unfolded
from l2box.constants import NOISE_SHARE
from l2box.detector import Array, Detector
from l2box.detector.base import Numbers
from l2box.detector.precision import with_enough_precision
from l2box.general.blend import Blend
from l2box.general.gate import Gate
from l2box.general.options import EFFORTS, GeneralOptions
from l2box.general.plans import Effort, Plan, plan_for
from l2box.general.refine import ExpectationPropagation
from l2box.general.searcher import Searcher
from l2box.problem import Detection, Problem, Work
from l2box.search import tree

STAGES = {"blend": Blend, "gate": Gate, "refiner": ExpectationPropagation, "searcher": Searcher}


class General(Detector):
    """Holds the layers, a search, a gate that decides on further searches, and a read-out of LLRs.

    `l2box.load` builds one around any l2-box detector that is given the option `search`.

    Args:
        unfolded: the layers.
        search: the paths of the tree search that finishes the vectors left in doubt.
        restarts: the most times that a vector still in doubt starts again.
        effort: "fast" for a fixed amount of work, "normal", or "best" for more.
        price: the cost of work. A further search must be expected to correct this many symbol errors for each path.
        skip_layers: run no layers for 16 users or fewer, where they add nothing.
        blend: learn the stages too. Otherwise they keep their starting values, and are no parameters.
    """

    revision = 3
    has_llr = takes_prior = takes_mixed_orders = has_layers = True
    compiles = False
    knows_noise = True  # false during a call that was given no n0
    tunable = Unfolded.tunable
    blend: Blend
    gate: Gate
    refiner: ExpectationPropagation
    searcher: Searcher

    def __init__(self, unfolded: Unfolded, **options: Any) -> None:
        super().__init__(unfolded.qam)
        self.unfolded, self.name, self.backend = unfolded, unfolded.title, unfolded.backend
        given = GeneralOptions(**options)
        self.search, self.restarts, self.effort, self.price = given.search, given.restarts, given.effort, given.price
        self.skip_layers, self.is_learned = given.skip_layers, given.blend
        for name, kind in STAGES.items():
            self.add_module(name, kind() if self.is_learned else _fixed(kind()))
        self.register_state_dict_post_hook(_name_as_the_layers_do)
        self.register_load_state_dict_pre_hook(_name_by_path)

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        model = self
        if problem.n0 is None:  # what the layers leave unexplained stands in for the noise
            symbols = self.qam.slice(self.unfolded.run(problem, soft=False).estimate.detach())
            unexplained = (problem.y - symbols @ problem.h.mT).detach().abs().square().mean(-1)
            problem = problem._replace(n0=NOISE_SHARE * unexplained)
            model = self.varied(skip_layers=False, knows_noise=False)
        plan = model.plan(*problem.h.shape[1:])
        found = with_enough_precision(lambda part: plan.run(part, soft), problem._replace(by_layer=False))
        return found._replace(layers=self.unfolded.run(problem, soft=False).layers) if problem.by_layer else found

    def plan(self, antennas: int, users: int) -> Plan:
        """Which stages a vector may get at this size."""
        return plan_for(self, self.budget(self.effort), antennas, users)

    def budget(self, effort: str) -> Effort:
        return Effort(self.search, self.restarts, self.price).at(effort)

    def trace(self, y: Array, h: Array, n0: Array = None, *, covariance: Array = None) -> Any:
        """Return the state after each of the layers."""
        return self.unfolded.trace(y, h, n0, covariance=covariance)

    def prepare(self, h: Array) -> Any:
        """Factorise `h` once for the layers. The result is accepted in place of `h`."""
        return self.unfolded.prepare(h)

    def unpack_channel(self, h: Array) -> tuple[Tensor, tuple[Tensor, ...]]:
        return self.unfolded.unpack_channel(h)

    def varied(self, **attributes: Any) -> Self:
        other = super().varied(**attributes)
        other._modules = self._modules | {"unfolded": self.unfolded.varied(qam=other.qam)}
        return other

    @property
    def options(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in GeneralOptions.model_fields}
        return self.unfolded.options | own | {"blend": self.is_learned, "backend": self.backend}

    def numbers(self) -> Numbers:
        return self.unfolded.numbers() | {
            "efforts": {name: torch.tensor(self.budget(name), dtype=torch.float64) for name in EFFORTS},
            "gate": dict([*self.gate.named_parameters(), *self.gate.named_buffers()]),
            "searcher": self.searcher.numbers(),
            "refiner": self.refiner.numbers(),
            "blend": self.blend.state_dict(),
        }

    def most_work(self, antennas: int, users: int) -> Work:
        return self.plan(antennas, users).most_work()

    def check_size(self, antennas: int, users: int) -> None:
        tree.check_width(self.budget(self.effort).paths, users)

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        layers = self.unfolded.memory_cost(antennas, users)
        search = tree.memory_cost(antennas, users, self.budget(self.effort).paths, self.qam)
        return max(layers[0], search[0]), max(layers[1], search[1])


def _fixed(stage: torch.nn.Module) -> torch.nn.Module:
    """With its parameters turned into constants, which are neither trained nor saved."""
    for module in stage.modules():
        for name, value in list(module.named_parameters(recurse=False)):
            delattr(module, name)
            module.register_buffer(name, value.detach(), persistent=False)
    return stage


# The layers' weights have the same names in a state_dict, with a search and without one.


def _name_as_the_layers_do(model: General, weights: dict[str, Any], prefix: str, *_: Any) -> None:
    for name in list(weights):
        weights[name.replace(f"{prefix}unfolded.", prefix, 1)] = weights.pop(name)


def _name_by_path(model: General, weights: dict[str, Any], prefix: str, *_: Any) -> None:
    for name in model.unfolded.state_dict():
        if prefix + name in weights:
            weights[f"{prefix}unfolded.{name}"] = weights.pop(prefix + name)
