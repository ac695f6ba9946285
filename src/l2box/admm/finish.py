"""What follows the layers when `search` is on: effort goes only to the vectors that need it.

1. One coordinate moves by one level, if that lowers the misfit.
2. The tree search runs on the vectors whose decisions are still suspect.
3. Where the misfit remains too high to be noise, the layers run again on perturbed copies of y, and the search
   starts from the best of them, with twice the paths. For few users only the search is repeated.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box.admm.assessment import Assessment, after_move, misfits
from l2box.admm.gate import apparent_noise, has_failed, judge
from l2box.admm.layers import Layers
from l2box.problem import Problem
from l2box.qam import Qam
from l2box.search.blend import Blend
from l2box.search.linear import linear_estimate
from l2box.search.tree import MAX_K, MAX_PRIOR, Found, is_exhaustive, tree_search

MAX_RESTARTS = 16
COPIES = 16
PERTURBATION = 0.35  # of the noise's deviation
RESTART_TRUST = (0.5, 0.2)  # by turns, since each finds leaves that the other drops
FEW_USERS = 16  # up to here the search needs no help from the layers
FEW_PATHS = 16  # and starts with these paths, unless a quarter of k or half the QAM order is more
REFINEMENTS = 3  # of the linear estimate, for the blend


class Outcome(NamedTuple):
    """The leading axes are (C, M)."""

    estimate: Tensor  # the layers' where the search changed nothing, and otherwise its decisions
    misfit: Any
    found: Any  # the last search of each vector, or None if none was needed


def search_and_restart(
    problem: Problem,
    layers: Layers,
    estimate: Tensor,
    assessment: Assessment,
    k: int,
    restarts: int,
    *,
    soft: bool,
    bitwise: bool,
) -> Outcome:
    """With `soft`, every vector gets a list, but the decisions stay those of a call without.

    With `bitwise`, a searched vector's decisions are the signs of its list's LLRs, and not its best leaf.
    """
    qam, (antennas, users) = layers.qam, problem.h.shape[-2:]
    estimate, gate = after_move(qam, estimate, assessment), judge(problem, assessment)
    exhaustive = is_exhaustive(k, qam, users)
    if problem.prior is not None or exhaustive:  # the layers know nothing of a prior
        gate.suspect[...] = True
    if not (soft or gate.suspect.any() or has_failed(problem, gate.misfit, gate.restart_noise, 0).any()):
        return Outcome(estimate, gate.misfit, None)
    misfit, noise, restart_noise, suspect = gate.as_tensors()
    found = tree_search(
        problem._replace(n0=noise),
        qam,
        k if users > FEW_USERS or exhaustive else min(k, max(FEW_PATHS, k // 4, qam.order // 2)),
        soft=soft or bitwise,
        start=(estimate.detach(), misfit),
        trust=0 if problem.prior is not None else min(max((users - FEW_USERS) / 96, 0), 0.75),
        chosen=None if soft else suspect,
    )
    taken = suspect & (found.change != 0)
    outcome = Outcome(found.symbols.where(taken[..., None], estimate), misfit + found.change * taken, found)

    for turn in range(1 if users <= FEW_USERS else min(restarts, 1) if problem.n0 is None else restarts):
        high = has_failed(problem, outcome.misfit, restart_noise, turn)
        # If this is above the stated noise, that cut paths off too soon. But it would carry a prior into its own LLR.
        seeming = outcome.misfit / (2 * antennas) if problem.prior is None else restart_noise
        was_narrow = (found.lost > 0) | (seeming > restart_noise)
        failed = (high & was_narrow & suspect if users <= FEW_USERS else high).nonzero()
        if not len(failed):
            break
        again = problem._replace(n0=restart_noise.maximum(seeming))
        for where in failed.split(max(len(problem.h) // 4, 16)):
            outcome = _restart(again, layers, outcome, where.unbind(1), k, turn, soft or bitwise)
    if not bitwise:
        return outcome
    llr = outcome.found.llr if problem.prior is None else outcome.found.llr + problem.prior.clamp(-MAX_PRIOR, MAX_PRIOR)
    return outcome._replace(estimate=qam.modulate(llr > 0, estimate.dtype).where(suspect[..., None], outcome.estimate))


def _restart(
    problem: Problem, layers: Layers, outcome: Outcome, place: tuple[Tensor, ...], k: int, turn: int, soft: bool
) -> Outcome:
    part, qam = problem.pick(*place), layers.qam
    assert part.n0 is not None
    with torch.no_grad():
        candidates, trust = outcome.estimate[place][:, None], 0.0
        if part.h.shape[-1] > FEW_USERS:
            pattern = _pattern(turn, part.y.shape[-1]).to(part.y)
            copies = Problem(part.y + PERTURBATION * part.n0.sqrt()[..., None] * pattern, part.h, fused=part.fused)
            candidates = torch.cat([candidates, layers._replace(guard=False).run(copies, False).found.estimate], 1)
            trust = 0 if part.prior is not None else RESTART_TRUST[turn % len(RESTART_TRUST)]
        misfit, best = misfits(part.y, part.h, qam.slice(candidates)).min(1, keepdim=True)
        start = candidates.take_along_dim(best[..., None], 1), misfit
        found = tree_search(part, qam, min(2 * k, MAX_K), soft=soft, start=start, trust=trust)

    def placed(whole: Tensor, own: Tensor) -> Tensor:
        return whole.index_put(place, own[:, 0])

    pairs = zip(outcome.found, found, strict=True)
    lists = Found._make(None if own is None else placed(whole, own) for whole, own in pairs)
    return Outcome(placed(outcome.estimate, found.symbols), placed(outcome.misfit, misfit + found.change), lists)


@lru_cache(maxsize=MAX_RESTARTS)
def _pattern(turn: int, antennas: int) -> Tensor:
    """(COPIES, antennas) noise of unit variance that is always the same, so that results repeat."""
    generator = torch.Generator().manual_seed(turn)
    return torch.randn(COPIES, antennas, dtype=torch.complex64, generator=generator, device="cpu")


def blended_llrs(
    problem: Problem, qam: Qam, blend: Blend, outcome: Outcome, layer_llr: Tensor, assessment: Assessment, fused: bool
) -> Tensor:
    """The list's, the refined linear and the layers' LLRs as one. `fused` says whether the blend may be too."""
    assert problem.n0 is not None
    (antennas, users), stated = problem.h.shape[-2:], problem.n0
    # The winner's misfit would carry each bit's own prior into its LLR.
    misfit = outcome.misfit.clamp_min(0) / antennas if problem.prior is None else apparent_noise(assessment, antennas)
    noise = stated.maximum(misfit)  # the stated noise is often too low, as when it leaves out the error of h
    linear = linear_estimate(problem._replace(n0=noise), qam, soft=True, rounds=REFINEMENTS).llr
    strength = torch.zeros_like(misfit) if problem.prior is None else (problem.prior.abs() / 4).tanh().mean((2, 3))
    signs = [
        outcome.found.lost / (outcome.found.lost + 2),
        misfit / (misfit + stated.detach()),
        assessment.misfit / (assessment.misfit + antennas * noise.detach()),
        assessment.offset.sqrt(),
        assessment.coherence.abs() / (assessment.coherence.abs() + 4),
        strength.detach(),
        torch.full_like(misfit, users**-0.5),
        torch.full_like(misfit, users / (users + antennas)),
    ]
    sources = outcome.found.llr, linear, layer_llr
    used_bits = sum(order.bit_length() - 1 for order in qam.for_users(users))
    return blend(sources, 4 * torch.stack(signs, -1) - 1.5, used_bits, fused)
