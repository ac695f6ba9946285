"""How the stages after the layers learn.

The LLRs have a gradient, but the gate and the search have none. So training also runs a search that the gate would
have refused, wherever the sent symbols show that it could help. What it gains there is the gate's target. The search's
own settings are jittered, and move towards the values that mended more.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from l2box.general.evidence import Answer, Scene, weigh
from l2box.general.pipeline import Pipeline
from l2box.general.plan import FEW_USERS, Round
from l2box.precision import with_enough_precision
from l2box.problem import Detection, Problem, each_part
from l2box.search.pair import is_pair
from l2box.training.data import Example, changed
from l2box.training.losses import bit_loss

ENTRIES = 2**19  # vectors x users^2 in one step: the stages are slow in torch, so of a large link they see a part
FAST_SHARE = 0.2  # of the steps, which teach the LLRs of the effort "fast"
JITTER = 0.3  # the deviation of the settings' logarithms
MENDED = 0.25  # a search has mended a vector if it leaves at most this share of its errors
LEAST_PIVOT = 0.1  # below this, a missed gain would weigh so much that the gradient is all rare spikes


def stage_loss(detector: Pipeline, example: Example) -> Tensor:
    """The loss of the gate, the search's settings and the LLRs. It draws from torch's global generator."""
    channels, _, users = example.batch.symbols.shape
    if is_pair(detector.qam, users):
        return torch.zeros(())
    count = max(1, ENTRIES // (channels * users**2))
    y, symbols, bits, n0, prior = (
        None if part is None else part[:, :count]
        for part in (example.batch.y, example.batch.symbols, example.batch.bits, example.n0, example.prior)
    )
    assert y is not None and symbols is not None and bits is not None
    problem = Problem(y, example.batch.h[:, 0], n0, prior).normalised()

    def solve(part: Problem) -> Detection:
        with torch.no_grad():
            scene = detector.scene(part, soft=True)
            answer = detector.first_answer(scene, detector.start(scene), soft=True)
        loss, reached = torch.zeros_like(answer.doubt[0, 0]), torch.ones_like(answer.paths, dtype=torch.bool)
        for search in detector.rounds(users):
            answer, reached, own = _lesson(detector, scene, answer, search, reached, symbols.to(part.y))
            loss = loss + own
        return Detection(loss + bit_loss(detector.qam, detector.read_out(scene, answer), bits))

    assert problem.n0 is not None
    with changed(detector, effort="fast" if torch.rand(()) < FAST_SHARE else "normal"):
        loss: Tensor = with_enough_precision(solve, problem, problem.n0).estimate
    return loss


def _lesson(
    detector: Pipeline, scene: Scene, before: Answer, search: Round, reached: Tensor, sent: Tensor
) -> tuple[Answer, Tensor, Tensor]:
    """The answer after one search, the vectors that the gate let through, and the loss."""
    layers = detector.layers_for(scene.problem)
    if not reached.any():
        return before, reached, torch.zeros(())
    if not detector.is_gated(scene, search):
        return detector.searcher(scene, layers, before, search, reached), reached, torch.zeros(())

    cost, predicted = detector.cost(scene, search), detector.gate.gain(weigh(scene, before), search)
    passed = reached & (predicted > math.log(cost))
    errors = _errors(before.symbols, sent, detector)
    mendable = reached & (errors > 0) & (scene.normal.excess(sent[:, :, None], before.symbols)[..., 0] < 0)
    jitter = JITTER * torch.randn(*reached.shape, len(detector.searcher.logarithms)).to(predicted)
    tried = passed | (reached & (errors > 0) if search.is_first else mendable)
    after = detector.searcher(scene, layers, before, search, tried, jitter)

    left = _errors(after.symbols, sent, detector)
    mended = mendable & (left <= MENDED * errors)
    gain = _errors(after.symbols, before.symbols, detector) > 0 if search.is_first else (errors - left) * mended
    # Refusing loses the gain, and searching costs its price. The loss is least where `predicted` is ln E[gain].
    pivot = max(cost, LEAST_PIVOT)
    margin = predicted - math.log(pivot)
    loss = ((gain * softplus(-margin) + pivot * softplus(margin)) * reached).mean()

    if scene.normal.users > FEW_USERS and mendable.sum() > 1:
        advantage = mended[mendable].to(jitter) - mended[mendable].to(jitter).mean()
        logarithms = detector.searcher.logarithms
        loss = loss - (
            advantage @ jitter[mendable] * _used(search).to(jitter) * (logarithms - logarithms.detach())
        ).sum() / len(reached)

    def kept(old: Tensor, new: Tensor) -> Tensor:
        return new.where(passed.view(*passed.shape, *[1] * (old.ndim - 2)), old)

    return each_part(before, kept, after), passed, loss


def _used(search: Round) -> Tensor:
    """Which of the searcher's settings a search reads. The others' jitter would be noise in the gradient."""
    is_restart = search.restart > 0
    return torch.tensor(
        [not is_restart, search.restart % 2 == 1, is_restart and search.restart % 2 == 0, True, is_restart]
    )


def _errors(symbols: Tensor, others: Tensor, detector: Pipeline) -> Tensor:
    return (detector.qam.level_index(symbols) != detector.qam.level_index(others)).any(-1).sum(-1)
