"""The stages in their order: layers, gate, search, restarts and LLRs. src/core/pipeline.hpp restates this file."""

from typing import NamedTuple

import torch
from torch import Tensor

from l2box.admm.layers import Layers
from l2box.general import plan
from l2box.general.blend import Blend
from l2box.general.evidence import Answer, Scene, weigh
from l2box.general.gate import Gate
from l2box.general.refine import Refiner
from l2box.general.stages import Searcher
from l2box.model_file import Effort
from l2box.precision import with_enough_precision
from l2box.problem import Detection, Problem, Work
from l2box.qam import Qam
from l2box.search import tree
from l2box.search.linear import equalise
from l2box.search.lists import dropped_odds, list_llrs, with_fallback
from l2box.search.normal import Normal
from l2box.search.pair import is_pair, solve_pair


class Pipeline(NamedTuple):
    """A detector's stages, for a problem of one size."""

    qam: Qam
    layers: Layers
    skips_layers: bool  # for few users
    gate: Gate
    searcher: Searcher
    refiner: Refiner
    blend: Blend | None  # None while the stages are untrained
    effort: Effort

    def run(self, problem: Problem, soft: bool) -> Detection:
        if problem.n0 is None:  # what the layers leave unexplained stands in for the noise
            symbols = self.qam.slice(self.layers.run(problem, soft=False).estimate.detach())
            noise = (problem.y - symbols @ problem.h.mT).detach().abs().square().mean(-1)
            return self._replace(skips_layers=False).run(problem._replace(n0=noise), soft)
        return with_enough_precision(lambda part: self._run(part, soft), problem, problem.n0)

    def _run(self, problem: Problem, soft: bool) -> Detection:
        scene = self.scene(problem, soft)
        start = self.start(scene)
        answer = self.first_answer(scene, start, soft)
        doubtful = torch.ones_like(answer.paths, dtype=torch.bool)
        for search in self.rounds(scene):
            if self.is_gated(scene, search):
                doubtful = doubtful & self.gate(weigh(scene, answer), search, self.cost(search))
            answer = self.searcher(scene, self.layers, answer, search, doubtful)
        llr = self.read_out(scene, answer) if soft else None
        return Detection(self.estimate(scene, start, answer), llr, work=answer.work)

    def scene(self, problem: Problem, soft: bool) -> Scene:
        """Run the layers where they pay, and the linear estimate."""
        normal = Normal.of(problem, self.qam, tree.MAX_PRIOR)
        skips = self.skips_layers and normal.users <= plan.FEW_USERS
        layers = None if skips else self.layers.run(problem, soft and self.blend is not None)
        return Scene(problem, normal, equalise(normal, tree.prior_gaussians(normal)), layers)

    def start(self, scene: Scene) -> Tensor:
        """The estimate that the searches try to improve on."""
        if scene.normal.users <= plan.FEW_USERS and not self.effort.paths and not self._is_pair(scene):
            return self.refiner(scene.normal, scene.linear, scene.linear.misfit).seen
        return scene.linear.seen if scene.layers is None else scene.layers.estimate

    def first_answer(self, scene: Scene, start: Tensor, soft: bool) -> Answer:
        """The start's decisions, after one step that pays; or for one or two users the exact answer."""
        normal, zero = scene.normal, torch.zeros_like(scene.normal.noise)
        work = Work(zero.int(), zero.int(), zero.int()) if scene.layers is None else scene.layers.work
        if self._is_pair(scene):
            symbols, llr = solve_pair(normal)
            points = self.qam.for_users(normal.users)[0]
            return Answer(symbols, zero, zero + 1, llr, work._replace(nodes=work.nodes + points))
        symbols = self.qam.slice(start.detach())
        if normal.users > plan.FEW_USERS:  # most of the layers' errors are one step away, and need no search
            odds, moved = normal.best_move(symbols)
            symbols = moved.where(odds[..., None] > 0, symbols)
        return Answer(symbols, zero, zero, list_llrs(normal, symbols) if soft or self._is_bitwise else None, work)

    def rounds(self, scene: Scene) -> list[plan.Round]:
        return plan.rounds(self.effort, self.qam, scene.normal.users)

    def is_gated(self, scene: Scene, search: plan.Round) -> bool:
        """Only a trained gate may spare a vector its first search, and only after the layers of many users."""
        return not search.is_first or (self.blend is not None and scene.normal.users > plan.FEW_USERS)

    def cost(self, search: plan.Round) -> float:
        """The gain that a search must promise. The first, which the layers guide, pays as a narrow one would."""
        layers, _, _, branches = self.layers.table.shape
        work = plan.NARROW_PATHS if search.is_first else search.paths + search.copies * layers * branches
        return self.effort.price * work

    def read_out(self, scene: Scene, answer: Answer) -> Tensor:
        """The extrinsic LLRs. Where the list is exact, they are its own."""
        normal, listed = scene.normal, answer.llr
        if self._is_pair(scene):
            return listed
        evidence, linear = weigh(scene, answer), scene.linear
        misfit = normal.misfit(answer.symbols).where(answer.paths > 0, linear.misfit)
        is_learned = self.blend is not None and not tree.is_exhaustive(self.effort.paths, self.qam, normal.users)
        redone = (
            self.refiner(normal, linear, misfit) if is_learned else equalise(normal.noisier(misfit), linear.gaussians)
        )
        others = redone.llr(normal)
        # A search that no layers guide knows what it dropped, so the linear estimate need only stand in for that.
        if self.blend is None or (normal.users <= plan.FEW_USERS and self.effort.paths > 0):
            return with_fallback(listed, others, dropped_odds(normal, linear, evidence.doubt, answer.paths))
        layers = torch.zeros_like(listed) if scene.layers is None else scene.layers.llr
        used_bits = sum(order.bit_length() - 1 for order in self.qam.for_users(normal.users))
        return self.blend([listed, others, layers, linear.llr(normal)], evidence.features, used_bits)

    def estimate(self, scene: Scene, start: Tensor, answer: Answer) -> Tensor:
        """The start where the searches agree with it, and otherwise their decisions."""
        symbols = answer.symbols
        if self._is_bitwise:
            posterior = answer.llr if scene.normal.prior is None else answer.llr + scene.normal.prior
            symbols = self.qam.modulate(posterior > 0, symbols.dtype).where(answer.paths[..., None] > 0, symbols)
        if scene.layers is None and self._is_pair(scene):  # which needs no start. It lends only its gradient.
            return symbols + (start - start.detach())
        agrees = self.qam.differences(self.qam.slice(start.detach()), symbols) == 0
        return start.where(agrees[..., None], symbols)

    def _is_pair(self, scene: Scene) -> bool:
        return is_pair(self.qam, scene.normal.users)

    @property
    def _is_bitwise(self) -> bool:
        """At the low SNRs where QPSK works, the likeliest vector has more wrong symbols than even MMSE's answer."""
        return self.blend is not None and self.qam.planes == 1
