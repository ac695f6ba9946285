"""One search of the vectors in doubt, and the restart of the layers that may go before it."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box.constants import COPIES, FEW_USERS, MARGIN, MAX_RESTARTS
from l2box.general.evidence import Answer, Scene
from l2box.linear.equations import NormalEquations
from l2box.linear.estimate import Gaussians
from l2box.problem import Problem, Work, each_part
from l2box.search.lists import list_llrs
from l2box.search.tree import tree_search

PICKED_ENTRIES = 2**22  # of the matrices that are copied for the vectors in doubt, at one time


class Round(NamedTuple):
    """One search."""

    paths: int
    restart: int = 0  # which restart it is, counted from 1
    is_first: bool = False
    is_narrow: bool = False  # a search of fixed work, which every vector gets
    gate: str | None = None  # the network of the gate that decides on it, if any does
    cost: float = 0.0  # the gain that it must promise
    guide: Any = None  # the layers, if it leans towards their answer


class Searcher(torch.nn.Module):
    """Learns how far a search trusts its start, and how much noise a restart adds to y.

    The start counts as an observation of the symbols, at an SNR of trust (U / 16)^growth U / paths. The fewer paths
    that a search has for each user, the more it must lean on its start, and the layers do better the more users
    they average over.
    """

    def __init__(self) -> None:
        super().__init__()
        self.logarithms = torch.nn.Parameter(torch.tensor([2, 2, 2, 1, COPIES**-0.5]).log())

    def numbers(self) -> dict[str, Tensor]:
        """The trust of the first search, of odd restarts and of even ones; its growth; and the added noise's size."""
        settings = self.logarithms.exp()
        return {"trust": settings[:3], "growth": settings[3], "perturbation": settings[4]}

    @torch.no_grad()
    def forward(
        self, scene: Scene, answer: Answer, search: Round, chosen: Tensor, jitter: Tensor | None = None
    ) -> Answer:
        """The answer, after the `chosen` vectors (C, M) have been searched.

        `jitter` (C, M, settings) is added to the logarithms of the settings. Training explores with it.
        """
        settings = self.logarithms.exp().to(answer.pruned_odds).expand(*chosen.shape, -1)
        settings = settings if jitter is None else settings * jitter.exp()
        if search.is_narrow:  # every vector gets it
            return _search(scene, answer, search, settings)
        antennas, users = scene.problem.h.shape[-2:]
        for places in chosen.nonzero().split(max(1, PICKED_ENTRIES // (users * (antennas + users)))):
            place = places.unbind(1)
            if len(places):
                picked = each_part(answer, lambda part, place=place: part[place][:, None])
                found = _search(_pick(scene, place), picked, search, settings[place][:, None])
                answer = each_part(answer, lambda whole, own, place=place: whole.index_put(place, own[:, 0]), found)
        return answer


def _pick(scene: Scene, place: tuple[Tensor, ...]) -> Scene:
    linear, layers = (each_part(each, lambda part: part[place][:, None]) for each in (scene.linear, scene.layers))
    return Scene(scene.problem.pick(*place), scene.normal.pick(*place), linear, layers)


def _search(scene: Scene, answer: Answer, search: Round, settings: Tensor) -> Answer:
    stated, gaussians, symbols, work = scene.normal, scene.linear.gaussians, answer.symbols, answer.work
    # Before any search, a high misfit is more likely the layers' fault than the noise's.
    misfit = scene.linear.misfit if search.is_first else stated.misfit(symbols)
    normal = stated if search.is_narrow else stated.noisier(misfit)

    if search.guide is not None:
        assert scene.layers is not None
        first_trust, odd_trust, even_trust, growth, perturbation = settings.unbind(-1)
        centre, trust = normal.qam.clip(scene.layers.estimate), first_trust
        if search.restart:
            copies, count = _restart(scene.problem, search.guide, search.restart, perturbation * normal.noise.sqrt())
            centre = symbols = _best(normal, symbols, normal.qam.slice(copies))[0]
            trust, work = odd_trust if search.restart % 2 else even_trust, work._replace(layers=work.layers + count)
        snr = trust * (normal.users / FEW_USERS) ** growth * normal.users / search.paths
        gaussians = _guided(gaussians, centre, snr[..., None])

    leaves = tree_search(normal, gaussians, search.paths, search.is_narrow)
    top = leaves.symbols[:, :, :1]
    symbols, excess = (top[:, :, 0], 0) if search.is_narrow else _best(normal, symbols, top)
    if search.is_narrow:  # it has had no margin. Leaves beyond it would only cost time.
        limit = MARGIN * stated.noisier(stated.misfit(symbols)).noise / stated.noise
        leaves = leaves._replace(costs=leaves.costs.where(leaves.costs <= limit[..., None], math.inf))
    return Answer(
        symbols,
        leaves.pruned_odds - excess,
        torch.full_like(leaves.pruned_odds, search.paths),
        None if answer.llr is None else list_llrs(stated, symbols, leaves),
        Work(work.layers, work.nodes + leaves.nodes.int(), torch.full_like(work.restarts, search.restart)),
    )


def _guided(gaussians: Gaussians, centre: Tensor, snr: Tensor) -> Gaussians:
    mean, variance = gaussians
    share = snr * variance / (1 + snr * variance)
    return Gaussians(mean + share * (centre - mean), (1 - share) * variance)


def _best(normal: NormalEquations, symbols: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
    """The best of `symbols` and the `candidates` (C, M, K, U), and by how much the best candidate is worse than it."""
    excess, index = normal.excess(candidates, symbols).min(-1, keepdim=True)
    best = candidates.take_along_dim(index[..., None], 2)[:, :, 0]
    return best.where(excess < 0, symbols), excess[..., 0].clamp_min(0)


def _restart(problem: Problem, unfolded: Any, restart: int, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """The layers' estimates (N, 1, COPIES, U) for copies of y with noise added, and the layers that ran."""
    noise = deviation[..., None] * _pattern(restart, problem.y.shape[-1]).to(problem.y)
    found = unfolded.varied(guard=False).run(Problem(problem.y + noise, problem.h, factors=problem.factors), soft=False)
    return found.estimate[:, None], found.work.layers.sum(1, keepdim=True, dtype=torch.int32)


@lru_cache(maxsize=MAX_RESTARTS)
def _pattern(restart: int, antennas: int) -> Tensor:
    """(COPIES, antennas) noise of unit variance that is always the same, here and in the core: two bits of a hash."""
    x = (restart * COPIES + torch.arange(COPIES, device="cpu")[:, None]) << 16 | torch.arange(antennas, device="cpu")
    for _ in range(3):
        x = (x ^ x >> 16) * 0x45D9F3B % 2**32
    return torch.complex(1 - 2 * (x >> 31).double(), 1 - 2 * (x >> 30 & 1).double()) / math.sqrt(2)
