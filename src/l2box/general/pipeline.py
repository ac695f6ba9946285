"""The whole detector: layers, gate, search, restarts and LLRs. src/core/pipeline.hpp restates it.

Without `search`, only the layers run.
"""

from typing import Any

import torch
from torch import Tensor

from l2box import checks
from l2box.admm.model import AdmmDetector, Analytical, Unfolded
from l2box.backend import CoreDetector
from l2box.general import plan
from l2box.general.blend import Blend
from l2box.general.evidence import Answer, Scene, weigh
from l2box.general.gate import Gate
from l2box.general.refine import Refiner
from l2box.general.stages import Searcher
from l2box.model_file import EFFORTS, Description
from l2box.precision import with_enough_precision
from l2box.problem import Detection, Problem, Work
from l2box.qam import Orders
from l2box.search import tree
from l2box.search.linear import equalise
from l2box.search.lists import list_llrs, with_fallback
from l2box.search.normal import Normal
from l2box.search.pair import is_pair, solve_pair

# Left out of `options` at these values, so that a detector is described as it was before they existed.
DEFAULTS = {"effort": "normal", "price": 1e-4, "skip_layers": False}
STAGES = {"blend": Blend, "gate": Gate, "refiner": Refiner, "searcher": Searcher}


class Pipeline(AdmmDetector):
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

    def run_in_torch(self, problem: Problem, soft: bool) -> Detection:
        if not self.search:
            return self.run_layers(problem, soft)
        noise = self._apparent_noise(problem) if problem.n0 is None else problem.n0
        return with_enough_precision(
            lambda part: self._finish(part, soft, problem.n0 is None), problem._replace(n0=noise), noise
        )

    def _finish(self, problem: Problem, soft: bool, needs_layers: bool) -> Detection:
        scene = self.scene(problem, soft, needs_layers)
        start = self.start(scene)
        answer = self.first_answer(scene, start, soft)
        if is_pair(self.qam, scene.normal.users):
            return self._detection(scene, start, answer, answer.llr if soft else None)
        doubtful = torch.ones_like(answer.paths, dtype=torch.bool)
        for search in self.rounds(scene.normal.users):
            if self.is_gated(scene, search):
                doubtful = doubtful & self.gate(weigh(scene, answer), search, self.cost(scene, search))
            answer = self.searcher(scene, self.layers_for(problem), answer, search, doubtful)
        return self._detection(scene, start, answer, self.read_out(scene, answer) if soft else None)

    def scene(self, problem: Problem, soft: bool, needs_layers: bool = False) -> Scene:
        """Run the layers, where they pay, and the linear estimate."""
        normal = Normal.of(problem, self.qam, tree.MAX_PRIOR)
        skips = self.skip_layers and normal.users <= plan.FEW_USERS and not needs_layers
        layers = None if skips else self.run_layers(problem._replace(by_layer=False), soft and self.is_learned)
        return Scene(problem, normal, equalise(normal, tree.prior_gaussians(normal)), layers)

    def start(self, scene: Scene) -> Tensor:
        """The estimate that the searches try to improve on."""
        if scene.normal.users <= plan.FEW_USERS and self.effort == "fast":
            return self.refiner(scene.normal, scene.linear, scene.linear.misfit).seen
        return scene.linear.seen if scene.layers is None else scene.layers.estimate

    def first_answer(self, scene: Scene, start: Tensor, soft: bool) -> Answer:
        normal, zero = scene.normal, torch.zeros_like(scene.normal.noise)
        work = Work(zero.int(), zero.int(), zero.int()) if scene.layers is None else scene.layers.work
        if is_pair(self.qam, normal.users):
            symbols, llr = solve_pair(normal)
            return Answer(
                symbols, zero, zero + 1, llr, work._replace(nodes=work.nodes + self.qam.for_users(normal.users)[0])
            )
        symbols, alone = self.qam.slice(start.detach()), torch.ones_like(zero, dtype=torch.bool)[..., None]
        llr = list_llrs(normal, symbols, symbols[:, :, None], alone) if soft or self._is_bitwise else None
        return Answer(symbols, zero, zero, llr, work)

    def rounds(self, users: int) -> list[plan.Round]:
        return plan.rounds(self._efforts()[self.effort], self.qam, users)

    def is_gated(self, scene: Scene, search: plan.Round) -> bool:
        """Only a trained gate may spare a vector its first search, and only after the layers of many users."""
        return not search.is_first or (self.is_learned and scene.normal.users > plan.FEW_USERS)

    def cost(self, scene: Scene, search: plan.Round) -> float:
        """The gain that a search must promise. The first is cheap beside the layers, and pays for one path only."""
        layers = search.copies * self.depth(scene.normal.antennas, scene.normal.users) * self.branches
        return self._efforts()[self.effort].price * (1 if search.is_first else search.paths + layers)

    def read_out(self, scene: Scene, answer: Answer) -> Tensor:
        """The extrinsic LLRs."""
        normal, evidence, linear = scene.normal, weigh(scene, answer), scene.linear.llr(scene.normal)
        if not self.is_learned or tree.is_exhaustive(self._efforts()[self.effort].paths, self.qam, normal.users):
            return with_fallback(answer.llr, linear, evidence.doubt)
        misfit = normal.misfit(answer.symbols).where(answer.paths > 0, scene.linear.misfit)
        refined = self.refiner(normal, scene.linear, misfit).llr(normal)
        layers = torch.zeros_like(linear) if scene.layers is None else scene.layers.llr
        used_bits = sum(order.bit_length() - 1 for order in self.qam.for_users(normal.users))
        return self.blend([answer.llr, refined, layers, linear], evidence.features, used_bits)

    def _detection(self, scene: Scene, start: Tensor, answer: Answer, llr: Tensor | None) -> Detection:
        """The estimate stays the start's where the searches agree with it, and is otherwise their decisions."""
        symbols = answer.symbols
        if self._is_bitwise:
            posterior = answer.llr if scene.normal.prior is None else answer.llr + scene.normal.prior
            symbols = self.qam.modulate(posterior > 0, symbols.dtype).where(answer.paths[..., None] > 0, symbols)
        agrees = (self.qam.level_index(self.qam.slice(start.detach())) == self.qam.level_index(symbols)).all((-2, -1))
        has_start = scene.layers is not None or not is_pair(self.qam, scene.normal.users)
        return Detection(start.where(agrees[..., None] & has_start, symbols), llr, work=answer.work)

    @property
    def _is_bitwise(self) -> bool:
        """At the low SNRs where QPSK works, the likeliest vector has more wrong symbols than even MMSE's answer."""
        return self.is_learned and self.qam.planes == 1

    @torch.no_grad()
    def _apparent_noise(self, problem: Problem) -> Tensor:
        """Without a stated noise, what the layers leave unexplained stands in for it."""
        symbols = self.qam.slice(self.run_layers(problem._replace(by_layer=False), False).estimate)
        return torch.view_as_real(problem.y - symbols @ problem.h.mT).square().sum(-1).mean(-1)

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        if not (self.search and problem.by_layer):
            return super().run(problem, soft=soft)
        layers = self.run_layers(problem, soft and self.is_learned)
        found = CoreDetector.run(self, problem._replace(by_layer=False), soft=soft)
        return found._replace(layers=layers.layers, layer_llr=layers.llr)

    def _efforts(self) -> dict[str, Any]:
        return plan.efforts(self.search, self.restarts, self.price)

    @property
    def options(self) -> dict[str, Any]:
        changed = {name: getattr(self, name) for name, value in DEFAULTS.items() if getattr(self, name) != value}
        return super().options | {"search": self.search, "restarts": self.restarts} | changed

    def describe(self) -> Description:
        layers = super().describe()
        networks = (each for network in (self.gate, self.blend) for each in network.parameters())
        return layers._replace(
            searches=self.search > 0,
            skips_layers=self.skip_layers,
            blends=self.is_learned,
            effort=self.effort,
            efforts=list(self._efforts().values()),
            weights=[*layers.weights, self.refiner.shares(), self.searcher.settings(), *networks],
        )

    def most_multiplications(self, antennas: int, users: int, soft: bool) -> tuple[float, float]:
        per_channel, per_vector = super().most_multiplications(antennas, users, soft)
        paths = sum(search.paths + 64 * search.copies for search in self.rounds(users)) if self.search else 0
        return per_channel, per_vector + 8 * users * users * (paths + 2 * users * bool(self.search))

    def check_size(self, antennas: int, users: int) -> None:
        tree.check_width(self._efforts()[self.effort].paths, users)

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        layers = super().memory_cost(antennas, users)
        search = (
            tree.memory_cost(antennas, users, self._efforts()[self.effort].paths, self.qam) if self.search else (0, 0)
        )
        return max(layers[0], search[0]), max(layers[1], search[1])


class SearchedAnalytical(Pipeline, Analytical):
    """The paper's algorithm, with constant penalties, and optionally a search after it."""


class General(Pipeline, Unfolded):
    """Learned layers, and optionally the stages after them.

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
