"""What the gate and the blend know about a vector. No feature changes with the units or the order of the users."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box.constants import MOST_EXPONENT
from l2box.detector.tensors import squash
from l2box.linear.equations import NormalEquations
from l2box.linear.estimate import Linear
from l2box.problem import Detection, Problem, Work


class Scene(NamedTuple):
    """What is known before any search."""

    problem: Problem
    normal: NormalEquations
    linear: Linear  # under the prior
    layers: Detection | None  # if they ran
    is_refuted: Any = False  # (C, M) whether y refutes the stated noise


class Answer(NamedTuple):
    """The best answer so far. The leading axes are (C, M)."""

    symbols: Tensor
    pruned_odds: Tensor  # that of the latest search, as in `Leaves`
    paths: Tensor  # of the latest search, or 0 before the first
    llr: Any  # the latest list's, if they are wanted
    work: Work

    @classmethod
    def before_any_search(cls, scene: Scene, symbols: Tensor, llr: Any) -> "Answer":
        zero = torch.zeros_like(scene.normal.noise)
        work = Work(zero.int(), zero.int(), zero.int()) if scene.layers is None else scene.layers.work
        return cls(symbols, zero, zero, llr, work)


class Evidence(NamedTuple):
    """The leading axes are (C, M)."""

    pruned_odds: Tensor  # the log-odds that the truth is none of the candidates that were seen
    distance: Tensor  # of the answer from the linear estimate, in standard deviations of the truth's
    spare: Tensor  # the nats that the channel could carry beyond the answer
    lead: Tensor  # the log-odds of the answer against all other points, if those were Gaussian
    union_bound: Tensor  # ln of a bound on the chance that a search loses the truth on this channel, whatever y is
    features: Tensor  # (..., FEATURES) between -3 and 3, for the networks


@torch.no_grad()
def weigh(scene: Scene, answer: Answer, with_pairs: bool) -> Evidence:
    """`with_pairs` also tries changing two axes at once, which says little once every vector has been searched."""
    normal, linear, symbols = scene.normal, scene.linear, answer.symbols
    antennas, users, root = normal.antennas, normal.users, math.sqrt(normal.users)
    misfit = normal.misfit(symbols)
    raised, rise = normal.noisier(misfit), misfit - linear.misfit
    # The nats that the channel has to spare, and with them the log-odds of the answer against a random point.
    # A high misfit counts by its logarithm, as it would if the noise were not known.
    spare = linear.capacity - normal.neg_log_prior(symbols[:, :, None])[..., 0]
    lead = spare - torch.where(rise > 0, users * (rise / users).log1p(), rise)
    pruned_odds = answer.pruned_odds.where(answer.paths > 0, -lead)
    # For the truth, this sum of squares has a mean and a variance of U.
    distance = (rise + linear.gaussians.distance(symbols) - users) / root
    start_misfit, offset = (misfit, 0.0) if scene.layers is None else _of_layers(normal, scene.layers.estimate)

    shares = [
        (pruned_odds / 2).sigmoid(),
        misfit / (misfit + antennas),
        start_misfit / (start_misfit + antennas * raised.noise / normal.noise),
        offset,
        squash(_coherence(normal), 4),
        0.0 if normal.prior is None else (normal.prior.abs() / 4).tanh().mean((-2, -1)),
        1 / root,
        users / (users + antennas),
        linear.misfit / (linear.misfit + antennas),
        answer.paths.log1p() / 8,
        squash(answer.work.restarts, 2),
    ]
    one = raised.best_move(symbols)[0]
    two = raised.best_pair(symbols) if with_pairs else 0 * one
    odds = [(two, 8), (pruned_odds, 8), (lead, 4 * root), (distance, 3), (one, 8), (spare, users)]
    features = [4 * share - 1.5 for share in shares] + [3 * squash(value, scale) for value, scale in odds]
    stacked = torch.stack([each + torch.zeros_like(misfit) for each in features], -1)
    return Evidence(pruned_odds, distance, spare, lead, _union_bound(normal, linear), stacked)


def _union_bound(normal: NormalEquations, linear: Linear) -> Tensor:
    """A list holds the levels on both sides of an estimate, so the noise must carry some user a whole step."""
    steps, caution = 2 / normal.qam.scales(normal.noise), normal.noise / normal.noisier(linear.misfit).noise
    exponents = (linear.cancelled * caution[..., None] * steps.square()).clamp_max(MOST_EXPONENT)
    return (2 * (-exponents).exp().sum(-1)).log().clamp_max(0)


def _of_layers(normal: NormalEquations, estimate: Tensor) -> tuple[Tensor, Tensor]:
    """The misfit of the layers' decisions, and how far they are from settled: 1 is halfway between two levels."""
    symbols = normal.qam.slice(estimate)
    away = (normal.qam.clip(estimate) - symbols) * normal.qam.scales(estimate)
    return normal.misfit(symbols), torch.view_as_real(away).square().mean((-2, -1)).sqrt()


def _coherence(normal: NormalEquations) -> Tensor:
    """(C, 1) the sum of the squared correlations between columns, over about its mean on Rayleigh channels."""
    energy = normal.gram.diagonal(dim1=1, dim2=2).real.clamp_min(1e-20)
    correlations = (normal.gram.abs().square() / energy[:, None] / energy[..., None]).tril(-1)
    return correlations.sum((1, 2))[:, None] * 2 * normal.antennas / normal.users**2
