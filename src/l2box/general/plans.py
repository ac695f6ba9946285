"""The stages in their order: layers, first answer, gated searches, and LLRs. src/core/pipeline.hpp restates this file.

`Plan` runs them, and each subclass says what they are for its number of users.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box import constants
from l2box.general.evidence import Answer, Evidence, Scene, weigh
from l2box.general.noise import is_refuted, with_credible_noise
from l2box.general.searcher import Round
from l2box.linear.equations import NormalEquations
from l2box.linear.estimate import Linear, equalise, with_fallback
from l2box.problem import Detection, Problem, Work
from l2box.search import tree
from l2box.search.lists import belief_llrs, dropped_odds, list_llrs
from l2box.search.pooled import pool, shown_noise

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
    # So does a window on a part of the constellation, beside a user of lower order or where time matters little.
    # So does a call without n0, where the layers' errors would pass for noise.
    needs_tree = model.qam.side > constants.WINDOW and (model.qam.mixed or effort.paths > constants.POOLED_PATHS)
    needs_tree |= not model.knows_noise
    is_pooled = users <= constants.POOLED_USERS and not (pooled.rounds() and (users > antennas or needs_tree))
    return pooled if is_pooled else FewUsers(model, effort, antennas, users)


class Plan:
    """`model` is the `General` whose parts do the work."""

    def __init__(self, model: Any, effort: Effort, antennas: int, users: int) -> None:
        self.model, self.qam, self.effort, self.antennas, self.users = model, model.qam, effort, antennas, users
        self.bits = int(self.qam.used(users).sum())
        # At the low SNRs where QPSK works, the likeliest vector has more wrong symbols than even MMSE's answer.
        self.is_bitwise = model.is_learned and self.qam.planes == 1

    def run(self, problem: Problem, soft: bool) -> Detection:
        scene = self.scene(problem)
        start, by_bit = self.start(scene), self.decides_by_bit(scene)
        needs_llr = soft or bool(by_bit.any())
        answer = self.first_answer(scene, start, needs_llr)
        in_doubt = torch.ones_like(answer.paths, dtype=torch.bool)
        for search in self.rounds():
            if search.gate:
                in_doubt = in_doubt & self.model.gate(self.evidence(scene, answer), search)
            answer = self.model.searcher(scene, answer, search, in_doubt)
        symbols, llr = self.decisions(scene, answer), None
        if needs_llr:
            llr = self.read_out(scene, answer)
            if self.blends() and self.users > self.antennas and not self.effort.paths:
                # An answer that was never searched is then mostly wrong, and so is the noise that it showed.
                llr = with_fallback(llr, scene.linear.llr(scene.normal), -self.evidence(scene, answer).lead)
            symbols = self.likelier_bits(scene, llr).where(by_bit[..., None], symbols)
        return Detection(self.estimate(scene, start, symbols), llr, work=answer.work)

    def scene(self, problem: Problem) -> Scene:
        """Run the layers where they pay, and the linear estimate."""
        normal = NormalEquations.of(problem, self.qam, constants.MAX_PRIOR)
        layers = self.model.unfolded.run(problem, soft=False) if self.runs_layers() else None
        linear = equalise(normal, tree.prior_gaussians(normal))
        return Scene(problem, *self.believed(normal, linear), layers, is_refuted(linear.misfit, self.antennas))

    def believed(self, normal: NormalEquations, linear: Linear) -> tuple[NormalEquations, Linear]:
        return with_credible_noise(normal, linear)

    def decides_by_bit(self, scene: Scene) -> Tensor:
        """(C, M) where the signs of the LLRs make fewer errors than the best vector that will be found.

        That is so without a search, and where many vectors fit about as well: if the channel cannot carry the bits,
        or if y refutes the stated noise. An estimated noise says neither, since it is high wherever the layers failed.
        """
        has_many = (scene.linear.capacity < math.log(2) * self.bits) | scene.is_refuted
        return (has_many & self.model.knows_noise) | (not self.effort.paths)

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
        # Without a spare antenna, the linear estimate fits any y, and cannot show the noise.
        misfit = normal.misfit(answer.symbols).where((answer.paths > 0) | (self.users >= self.antennas), linear.misfit)
        if model.is_learned and not tree.is_exhaustive(self.effort.paths, self.qam, self.users):
            refined = model.refiner(normal, linear, misfit).llr(normal)
        else:
            refined = equalise(normal.noisier(misfit), linear.gaussians).llr(normal)
        if not self.blends():
            return with_fallback(answer.llr, refined, self.dropped_odds(scene, answer, evidence))
        layers = torch.zeros_like(refined)
        if scene.layers is not None:
            layers = model.unfolded.readout(self.qam, scene.layers.estimate, scene.problem._replace(n0=normal.noise))
        llr = model.blend([answer.llr, refined, layers, linear.llr(normal)], evidence.features, self.bits)
        # With more users than antennas, a wide search finds distant points that fit as well as the truth does.
        return with_fallback(llr, refined, -evidence.lead) if self.users > self.antennas and self.effort.paths else llr

    def dropped_odds(self, scene: Scene, answer: Answer, evidence: Evidence) -> Tensor:
        """(C, M) the log-odds that the truth is in no list."""
        return dropped_odds(scene.normal, scene.linear, evidence.pruned_odds, answer.paths)

    def blends(self) -> bool:
        return self.model.is_learned

    def estimate(self, scene: Scene, start: Tensor, symbols: Tensor) -> Tensor:
        """The start where the decisions agree with it, and otherwise those."""
        agrees = self.qam.differences(self.qam.slice(start.detach()), symbols) == 0
        return start.where(agrees[..., None], symbols)

    def decisions(self, scene: Scene, answer: Answer) -> Tensor:
        if not self.is_bitwise:
            return answer.symbols
        return self.likelier_bits(scene, answer.llr).where(answer.paths[..., None] > 0, answer.symbols)

    def likelier_bits(self, scene: Scene, llr: Tensor) -> Tensor:
        posterior = llr if scene.normal.prior is None else llr + scene.normal.prior
        return self.qam.modulate(posterior > 0, scene.problem.y.dtype)

    def most_work(self) -> Work:
        rounds, layers = self.rounds(), self.model.unfolded.most_work(self.antennas, self.users).layers
        runs = self.runs_layers() + sum(constants.COPIES for search in rounds if search.guide and search.restart)
        nodes = 2 * self.users * sum(search.paths for search in rounds)
        return Work(runs * layers, nodes, rounds[-1].restart if rounds else 0)


class UpToFourUsers(Plan):
    """Every vector gets the pooled lists. One whose lists may all have lost the truth gets a tree search too."""

    @property
    def is_exact(self) -> bool:
        most = constants.EXACT_SIDE if self.effort.paths else constants.WINDOW
        return self.users == 1 or (self.users == 2 and self.qam.side <= most)

    def run(self, problem: Problem, soft: bool) -> Detection:
        scene, qam, is_exact, nats = self.scene(problem), self.qam, self.is_exact, math.log(2) * self.bits
        window = constants.WINDOW if self.effort.paths or self.users == 2 else constants.FAST_WINDOW
        window = qam.side if is_exact else window
        lists = pool(scene.normal, scene.linear, window, is_exact)
        answer = Answer.before_any_search(scene, lists.best, None)
        for search in self.rounds():  # where the channel cannot carry the bits, no search would know the truth
            answer = self.model.searcher(
                scene, answer, search, (lists.lost > search.cost) & (scene.linear.capacity > nats)
            )

        # A lone user's nearest point ignores the prior, so a wrong prior is not taken for noise.
        normal = shown_noise(
            scene.normal, scene.linear, answer.symbols if self.users > 1 else qam.slice(scene.linear.equalised)
        )
        linear = equalise(normal, scene.linear.gaussians)
        best, beliefs, unseen, _ = pool(normal, linear, window, is_exact, answer.symbols)
        if qam.side > constants.WINDOW and not is_exact:
            # The unseen nodes count as in LMMSE, which does not know where a constellation ends.
            refined = self.model.refiner(normal, linear, 0 * unseen)
            logits = qam.log_likelihood(refined.equalised, refined.precision) + normal.log_prior
            beliefs = beliefs.lerp(logits.softmax(-1), (unseen - constants.UNSEEN_SHARE).relu()[..., None, None, None])
        llr = belief_llrs(normal, beliefs)

        # The best leaf has the fewest wrong symbols where it stands out. Elsewhere each bit is decided alone.
        symbols = best.where(((linear.capacity > nats) & (unseen < 0.5))[..., None], self.likelier_bits(scene, llr))
        return Detection(self.estimate(scene, self.start(scene), symbols), llr, work=answer.work)

    def believed(self, normal: NormalEquations, linear: Linear) -> tuple[NormalEquations, Linear]:
        """The best leaf will show the noise better."""
        return normal, linear

    def rounds(self) -> list[Round]:
        paths, _, price = self.effort
        return [Round(paths, is_first=True, cost=price * paths)] if paths and not self.is_exact else []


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

    def dropped_odds(self, scene: Scene, answer: Answer, evidence: Evidence) -> Tensor:
        """A search that leans towards its start overrates the paths that it drops, so the answer's lead is used."""
        return -evidence.lead
