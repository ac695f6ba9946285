"""The l2-box detectors as users load them: the layers, and with `search` the pipeline that finishes their answer."""

from typing import Any

from l2box import checks
from l2box.admm.model import AdmmDetector, Analytical, Unfolded
from l2box.backend import CoreDetector
from l2box.general import plan
from l2box.general.blend import Blend
from l2box.general.gate import Gate
from l2box.general.pipeline import Pipeline
from l2box.general.refine import Refiner
from l2box.general.stages import Searcher
from l2box.model_file import EFFORTS, Description, Effort
from l2box.problem import Detection, Problem, Work
from l2box.qam import Orders
from l2box.search import tree
from l2box.search.pair import is_pair

# Left out of `options` at these values, so that a saved sweep still knows a detector from before they existed.
DEFAULTS: dict[str, Any] = {"effort": "normal", "price": 1e-4, "skip_layers": False}
STAGES = {"blend": Blend, "gate": Gate, "refiner": Refiner, "searcher": Searcher}


class StagedDetector(AdmmDetector):
    """The layers, and the stages that finish their answer.

    Args:
        search: the paths of a tree search that finishes the vectors left in doubt; 0 for none.
        restarts: with `search`, the most times that a vector still in doubt starts again.
        effort: with `search`, "fast" for no search and a fixed amount of work, "normal", or "best" for more.
        price: the symbol errors that one path or one layer must be expected to mend, for the gate to spend it.
        skip_layers: with `search`, run no layers for 16 users or fewer, where they add nothing.
    """

    blend: Blend
    gate: Gate
    refiner: Refiner
    searcher: Searcher

    def __init__(
        self,
        qam: Orders = 16,
        *,
        search: int = 0,
        restarts: int = 0,
        effort: str = DEFAULTS["effort"],
        price: float = DEFAULTS["price"],
        skip_layers: bool = DEFAULTS["skip_layers"],
        **options: Any,
    ) -> None:
        super().__init__(qam, **options)
        self.search = tree.width("search", search, 0)
        self.restarts = checks.integer("restarts", restarts, 0, plan.MAX_RESTARTS)
        self.effort = checks.choice("effort", effort, EFFORTS)
        self.price = checks.positive("price", price)
        self.skip_layers = checks.flag("skip_layers", skip_layers)
        self.takes_prior, self.is_learned = self.search > 0, False
        # Until `General` learns them, the stages keep their starting values, and are no parameters of the detector.
        vars(self).update({name: kind().requires_grad_(False) for name, kind in STAGES.items()})

    @property
    def revision(self) -> int:  # type: ignore[override]
        return 2 if self.search else 1

    @property
    def options(self) -> dict[str, Any]:
        changed = {name: getattr(self, name) for name, value in DEFAULTS.items() if getattr(self, name) != value}
        return super().options | {"search": self.search, "restarts": self.restarts} | changed

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        if not (self.search and problem.by_layer):
            return super().run(problem, soft=soft)
        layers = self.run_layers(problem, soft and self.is_learned)
        found = CoreDetector.run(self, problem._replace(by_layer=False), soft=soft)
        return found._replace(layers=layers.layers, layer_llr=layers.llr)

    def run_in_torch(self, problem: Problem, soft: bool) -> Detection:
        return self.pipeline(problem, self.effort).run(problem, soft) if self.search else self.run_layers(problem, soft)

    def pipeline(self, problem: Problem, effort: str) -> Pipeline:
        stages = self.gate, self.searcher, self.refiner, self.blend if self.is_learned else None
        return Pipeline(self.qam, self.layers_for(problem), self.skip_layers, *stages, self._effort(effort))

    def describe(self) -> Description:
        layers, networks = super().describe(), [*self.gate.parameters(), *self.blend.parameters()]
        return layers._replace(
            searches=self.search > 0,
            skips_layers=self.skip_layers,
            blends=self.is_learned,
            effort=self.effort,
            efforts=[self._effort(name) for name in EFFORTS],
            weights=[*layers.weights, self.refiner.shares(), self.searcher.settings(), *networks],
        )

    def most_work(self, antennas: int, users: int) -> Work:
        if not self.search:
            return super().most_work(antennas, users)
        rounds = plan.rounds(self._effort(self.effort), self.qam, users)
        runs = sum(search.copies for search in rounds) + (not self.skip_layers or users > plan.FEW_USERS)
        nodes = self.qam.order if is_pair(self.qam, users) else 2 * users * sum(search.paths for search in rounds)
        return Work(runs * super().most_work(antennas, users).layers, nodes, rounds[-1].restart if rounds else 0)

    def check_size(self, antennas: int, users: int) -> None:
        tree.check_width(self._effort(self.effort).paths, users)

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        layers = super().memory_cost(antennas, users)
        if not self.search:
            return layers
        search = tree.memory_cost(antennas, users, self._effort(self.effort).paths, self.qam)
        return max(layers[0], search[0]), max(layers[1], search[1])

    def _effort(self, name: str) -> Effort:
        return plan.effort(name, Effort(self.search, self.restarts, self.price))


class SearchedAnalytical(StagedDetector, Analytical):
    """The paper's algorithm, with constant penalties. `StagedDetector` has the options of a search after it."""


class General(StagedDetector, Unfolded):
    """Learned layers. `StagedDetector` has the options of the stages after them, and `general` has them all on.

    Args:
        blend: with `search`, learn the stages too: the gate, the search's start, the restarts and the LLRs.
    """

    def __init__(self, qam: Orders = 16, *, blend: bool = False, **options: Any) -> None:
        super().__init__(qam, **options)
        self.is_learned = checks.flag("blend", blend)
        for name in STAGES if self.is_learned else ():
            self.add_module(name, vars(self).pop(name).requires_grad_())

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"blend": self.is_learned}
