"""The stages in their order: layers, first answer, gated searches, and LLRs. src/core/pipeline.hpp restates this file.

`Plan` runs them, and each subclass says what they are for its number of users.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from l2box import constants
from l2box.general.evidence import Answer, Evidence, Scene, weigh
from l2box.general.searcher import Round
from l2box.problem import Detection, Problem, Work
from l2box.search import tree
from l2box.search.equations import NormalEquations
from l2box.search.linear import equalise
from l2box.search.lists import dropped_odds, list_llrs, with_fallback
from l2box.search.pooled import noise_factor, pooled_llrs, walk_lists

# What "best" multiplies the paths and the restarts by, and divides the price by. Each is a choice of budget.
BEST_PATHS, BEST_RESTARTS, BEST_DISCOUNT = 8, 3, 100


class Effort(NamedTuple):
    """How far a vector may be searched."""

    paths: int  # of the first wide search; 0 for no search
    restarts: int = 0
    price: float = 1.0  # in symbol errors, of one path or one layer

    def at(self, name: str) -> "Effort":
        """From the normal effort to the one of that name."""
        if name != "best":
            return self if name == "normal" else Effort(0)
        paths, restarts = BEST_PATHS * self.paths, BEST_RESTARTS * self.restarts
        return Effort(
            min(paths, constants.MAX_PATHS), min(restarts, constants.MAX_RESTARTS), self.price / BEST_DISCOUNT
        )


def plan_for(model: Any, effort: Effort, antennas: int, users: int) -> "Plan":
    if users > constants.FEW_USERS:
        return ManyUsers(model, effort, antennas, users)
    pooled = UpToFourUsers(model, effort, antennas, users)
    # With fewer antennas than users, a list's second user is seldom right, so any effort but the least needs a tree.
    is_pooled = users <= constants.POOLED_USERS and (users <= antennas or not pooled.rounds())
    return pooled if is_pooled else FewUsers(model, effort, antennas, users)


class Plan:
    """`model` is the `General` whose parts do the work."""

    def __init__(self, model: Any, effort: Effort, antennas: int, users: int) -> None:
        self.model, self.qam, self.effort, self.antennas, self.users = model, model.qam, effort, antennas, users
        # At the low SNRs where QPSK works, the likeliest vector has more wrong symbols than even MMSE's answer.
        self.is_bitwise = model.is_learned and self.qam.planes == 1

    def run(self, problem: Problem, soft: bool) -> Detection:
        scene = self.scene(problem, soft)
        start = self.start(scene)
        answer = self.first_answer(scene, start, soft)
        in_doubt = torch.ones_like(answer.paths, dtype=torch.bool)
        for search in self.rounds():
            if search.gate:
                in_doubt = in_doubt & self.model.gate(self.evidence(scene, answer), search)
            answer = self.model.searcher(scene, answer, search, in_doubt)
        llr = self.read_out(scene, answer) if soft else None
        return Detection(self.estimate(scene, start, answer), llr, work=answer.work)

    def scene(self, problem: Problem, soft: bool) -> Scene:
        """Run the layers where they pay, and the linear estimate."""
        normal, unfolded = NormalEquations.of(problem, self.qam, constants.MAX_PRIOR), self.model.unfolded
        layers = unfolded.run(problem, soft=soft and self.model.is_learned) if self.runs_layers() else None
        return Scene(problem, normal, equalise(normal, tree.prior_gaussians(normal)), layers)

    def runs_layers(self) -> bool:
        return not self.model.skip_layers

    def start(self, scene: Scene) -> Tensor:
        """The estimate that the searches try to improve on."""
        return scene.linear.equalised if scene.layers is None else scene.layers.estimate

    def first_answer(self, scene: Scene, start: Tensor, soft: bool) -> Answer:
        symbols = self.qam.slice(start.detach())
        return Answer.before_any_search(
            scene, symbols, list_llrs(scene.normal, symbols) if soft or self.is_bitwise else None
        )

    def rounds(self) -> list[Round]:
        """The searches that a vector may get. They depend on no signal."""
        return []

    def restart_paths(self, restart: int) -> int:
        """The first two restarts each double the paths."""
        return min(self.effort.paths << min(restart, 2), constants.MAX_PATHS, constants.MAX_PATH_ENTRIES // self.users)

    def evidence(self, scene: Scene, answer: Answer) -> Evidence:
        return weigh(scene, answer, with_pairs=False)

    def read_out(self, scene: Scene, answer: Answer) -> Tensor:
        """The extrinsic LLRs: a blend of the list's, the layers' and two linear estimates', if that was learned."""
        normal, linear, model = scene.normal, scene.linear, self.model
        evidence = self.evidence(scene, answer)
        misfit = normal.misfit(answer.symbols).where(answer.paths > 0, linear.misfit)
        if model.is_learned and not tree.is_exhaustive(self.effort.paths, self.qam, self.users):
            refined = model.refiner(normal, linear, misfit).llr(normal)
        else:
            refined = equalise(normal.noisier(misfit), linear.gaussians).llr(normal)
        if not self.blends():
            return with_fallback(answer.llr, refined, dropped_odds(normal, linear, evidence.pruned_odds, answer.paths))
        layers = torch.zeros_like(refined) if scene.layers is None else scene.layers.llr
        used_bits = int(self.qam.used(self.users).sum())
        return model.blend([answer.llr, refined, layers, linear.llr(normal)], evidence.features, used_bits)

    def blends(self) -> bool:
        return self.model.is_learned

    def estimate(self, scene: Scene, start: Tensor, answer: Answer) -> Tensor:
        """The start where the searches agree with it, and otherwise their decisions."""
        symbols = self.decisions(scene, answer)
        agrees = self.qam.differences(self.qam.slice(start.detach()), symbols) == 0
        return start.where(agrees[..., None], symbols)

    def decisions(self, scene: Scene, answer: Answer) -> Tensor:
        if not self.is_bitwise:
            return answer.symbols
        posterior = answer.llr if scene.normal.prior is None else answer.llr + scene.normal.prior
        return self.qam.modulate(posterior > 0, answer.symbols.dtype).where(answer.paths[..., None] > 0, answer.symbols)

    def most_work(self) -> Work:
        rounds, layers = self.rounds(), self.model.unfolded.most_work(self.antennas, self.users).layers
        runs = self.runs_layers() + sum(constants.COPIES for search in rounds if search.guide and search.restart)
        nodes = 2 * self.users * sum(search.paths for search in rounds)
        return Work(runs * layers, nodes, rounds[-1].restart if rounds else 0)


class UpToFourUsers(Plan):
    """Every vector gets the pooled lists. Those whose lists may all have lost the truth get a tree search."""

    @property
    def window(self) -> int:
        pair = constants.PAIR_WINDOW if self.effort.paths else constants.FAST_PAIR_WINDOW
        return min(self.qam.side, pair if self.users == 2 else constants.WINDOW)

    @property
    def is_exact(self) -> bool:
        return self.users == 1 or (self.users == 2 and self.window == self.qam.side)

    def run(self, problem: Problem, soft: bool) -> Detection:
        scene = self.scene(problem, soft=False)
        stated, linear, bits = scene.normal, scene.linear, math.log(math.prod(self.qam.for_users(self.users)))
        lists = walk_lists(stated, linear.gaussians, self.window)
        answer = Answer.before_any_search(scene, lists.best, None)
        # The chance that the signal matches the model at all, and that every list has lost the truth.
        gain = logsigmoid(lists.unseen.amin(-1)) + logsigmoid(lists.unseen - lists.seen.amax(-1, True)).sum(-1)
        for search in self.rounds():  # where the channel cannot carry the bits, the likeliest leaf is seldom the truth
            answer = self.model.searcher(scene, answer, search, (gain > math.log(search.cost)) & (linear.capacity > bits))

        normal = stated._replace(noise=stated.noise * noise_factor(stated, linear, answer.symbols))
        linear = equalise(normal, linear.gaussians)
        llr, odds = pooled_llrs(normal, walk_lists(normal, linear.gaussians, self.window), answer.symbols)
        if self.users > 1 and 2 * self.window <= self.qam.side:  # LMMSE does not know where the constellation ends
            llr = with_fallback(llr, self.model.refiner(normal, linear, 0 * linear.misfit).llr(normal), odds)

        # The best leaf has the fewest wrong symbols where it stands out. Elsewhere each bit is decided alone.
        signs = self.qam.modulate((llr if normal.prior is None else llr + normal.prior) > 0, lists.best.dtype)
        stands_out = (linear.capacity > bits) & ((odds < 0) | self.is_exact) & (self.qam.planes > 1)
        answer = answer._replace(symbols=answer.symbols.where(stands_out[..., None], signs))
        work = answer.work._replace(nodes=answer.work.nodes + self.fixed_nodes())
        return Detection(self.estimate(scene, self.start(scene), answer), llr if soft else None, work=work)

    def rounds(self) -> list[Round]:
        paths, _, price = self.effort
        return [Round(paths, is_first=True, cost=price * paths)] if paths and not self.is_exact else []

    def fixed_nodes(self) -> int:
        return 2 * self.users * (self.users - 1) * self.window**2

    def most_work(self) -> Work:
        most = super().most_work()
        return most._replace(nodes=most.nodes + self.fixed_nodes())


class FewUsers(Plan):
    """The search needs no help from the layers. Every vector gets a narrow one, and those in doubt get wider ones."""

    def start(self, scene: Scene) -> Tensor:
        if self.effort.paths:
            return super().start(scene)
        return self.model.refiner(scene.normal, scene.linear, scene.linear.misfit).equalised

    def rounds(self) -> list[Round]:
        paths, narrow = self.effort.paths, constants.NARROW_PATHS
        if not paths or tree.is_exhaustive(paths, self.qam, self.users):
            return [Round(paths, is_first=True)] if paths else []
        wider = [(paths, 0)] if paths > narrow else []
        restarts = range(1, 1 + min(self.effort.restarts, constants.FEW_RESTARTS))
        wider += [(self.restart_paths(restart), restart) for restart in restarts]
        first = Round(min(paths, narrow), is_first=True, is_narrow=paths >= narrow)
        return [
            first,
            *(Round(width, restart, gate="wider", cost=self.effort.price * width) for width, restart in wider),
        ]

    def blends(self) -> bool:
        """A search that no layers guide knows what it dropped, so the refined estimate need only stand in for that."""
        return self.model.is_learned and not self.effort.paths


class ManyUsers(Plan):
    """The layers find the answer's neighbourhood, and guide each search. A restart runs them again on noisy copies."""

    def runs_layers(self) -> bool:
        return True

    def first_answer(self, scene: Scene, start: Tensor, soft: bool) -> Answer:
        """Most of the layers' errors are one step away, and need no search."""
        symbols = self.qam.slice(start.detach())
        odds, moved = scene.normal.best_move(symbols)
        return super().first_answer(scene, moved.where(odds[..., None] > 0, symbols), soft)

    def rounds(self) -> list[Round]:
        (paths, restarts, price), unfolded = self.effort, self.model.unfolded
        if not paths:
            return []
        # Only a trained gate may spare a vector its first search. That one pays as a narrow one would.
        gate = "first" if self.model.is_learned else None
        rounds = [Round(paths, is_first=True, gate=gate, cost=price * constants.NARROW_PATHS, guide=unfolded)]
        layers = constants.COPIES * unfolded.most_work(self.antennas, self.users).layers
        for restart in range(1, 1 + restarts):
            width = self.restart_paths(restart)
            rounds.append(Round(width, restart, gate="restart", cost=price * (width + layers), guide=unfolded))
        return rounds

    def evidence(self, scene: Scene, answer: Answer) -> Evidence:
        return weigh(scene, answer, with_pairs=True)
