"""How the stages after the layers learn.

The LLRs have a gradient, but the gate and the search have none. So training also runs a search that the gate would
have refused, wherever the sent symbols show that it could help. What it gains there is the gate's target. The search's
own settings are jittered, and move towards the values that mended more.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from l2box.detector.chunks import normalised
from l2box.detector.precision import with_enough_precision
from l2box.general.evidence import Answer, Scene
from l2box.general.gate import is_hopeless
from l2box.general.model import General
from l2box.general.plans import Plan, UpToFourUsers
from l2box.general.searcher import Round
from l2box.problem import Detection, Problem, each_part
from l2box.training.data import Example
from l2box.training.losses import bit_loss

# The stages are slow in torch. So they see a share of the steps, and in one step at most so many vectors, so many
# vectors x users^2, and about so many vectors that the gate wrongly refused.
STEP_SHARE, VECTORS, ENTRIES, MOST_REFUSED = 0.5, 256, 2**19, 6
FAST_SHARE = 0.2  # of those steps, which teach the LLRs of the effort "fast"
JITTER = 0.3  # the deviation of the settings' logarithms
MENDED = 0.25  # a search has mended a vector if it leaves at most this share of its errors
FEW_ERRORS = 0.02  # for each vector. Where a link has fewer, every error counts in full.
LIKE_SPARE = math.log(10) / 10  # nats for each user: links this close are about 1 dB apart
LEAST_PIVOT = 0.1  # below this, a missed gain would weigh so much that the gradient is all rare spikes


def stage_loss(detector: General, example: Example) -> Tensor:
    """The loss of the gate, the search's settings and the LLRs. It draws from torch's global generator."""
    channels, _, antennas, users = example.batch.h.shape
    if not detector.is_learned or torch.rand(()) > STEP_SHARE:
        return torch.zeros(())
    plan = detector.varied(effort="fast" if torch.rand(()) < FAST_SHARE else "normal").plan(antennas, users)
    if isinstance(plan, UpToFourUsers):  # their lists have nothing to learn
        return torch.zeros(())
    count = max(1, min(VECTORS, ENTRIES // users**2) // channels)
    y, h, _, symbols, bits, _ = example.part(slice(None), slice(count)).batch
    prior = None if example.prior is None else example.prior[:, :count]
    problem = normalised(Problem(y, h[:, 0], example.n0[:, :count], prior))

    def solve(part: Problem) -> Detection:
        with torch.no_grad():
            scene = plan.scene(part)
            answer = plan.first_answer(scene, plan.start(scene), soft=True)
        loss, reached = torch.zeros(()), torch.ones_like(answer.paths, dtype=torch.bool)
        for search in plan.rounds():
            if not search.gate:
                answer = detector.searcher(scene, answer, search, reached)
            elif reached.any():
                answer, reached, own = _search_loss(plan, scene, answer, search, reached, symbols.to(part.y))
                loss = loss + own
        return Detection(loss + bit_loss(plan.qam, plan.read_out(scene, answer), bits))

    return with_enough_precision(solve, problem).estimate


def _search_loss(
    plan: Plan, scene: Scene, before: Answer, search: Round, reached: Tensor, sent: Tensor
) -> tuple[Answer, Tensor, Tensor]:
    """The answer after a gate and its search, the vectors that the gate let through, and the loss."""
    differences, logarithms = plan.qam.differences, plan.model.searcher.logarithms
    cost, evidence = search.cost, plan.evidence(scene, before)
    predicted = plan.model.gate.gain(evidence, search)
    reached = reached & ~is_hopeless(evidence)
    passed, errors = reached & (predicted > math.log(cost)), differences(before.symbols, sent)
    is_beaten = scene.normal.excess(sent[:, :, None], before.symbols)[..., 0] < 0
    mendable, worth = reached & (errors > 0) & is_beaten, _worth(errors * ~is_beaten, evidence.spare / plan.users)
    refused = (reached & (errors > 0) if search.is_first else mendable) & ~passed
    share = MOST_REFUSED / max(MOST_REFUSED, int(refused.sum()))
    tried = passed | (refused & (torch.rand(refused.shape).to(predicted) < share))
    mendable = mendable & tried
    jitter = JITTER * torch.randn(*reached.shape, len(logarithms)).to(predicted)
    after = plan.model.searcher(scene, before, search, tried, jitter)

    left = differences(after.symbols, sent)
    mended = mendable & (left <= MENDED * errors)
    gain = worth * (errors - left) * mended
    if search.is_first:  # the errors that it should save, if the truth is one of the two answers; but at most one
        lead = -scene.normal.excess(after.symbols[:, :, None], before.symbols)[..., 0]
        gain = (differences(after.symbols, before.symbols) * (lead / 2).tanh()).clamp(0, 1)
        gain = gain * worth.sqrt()  # where errors abound its list still improves the LLRs, so it is discounted less
    gain = gain.where(passed, gain / share)
    # Refusing loses the gain, and searching costs its price. The loss is least where `predicted` is ln E[gain].
    pivot = max(cost, LEAST_PIVOT)
    margin = predicted - math.log(pivot)
    loss = ((gain * softplus(-margin) + pivot * softplus(margin)) * reached).mean()

    if search.guide is not None and mendable.sum() > 1:
        reward = mended[mendable].to(jitter)
        advantage = worth[mendable] * (reward - reward.mean())
        ascent = advantage @ jitter[mendable] * _settings_read(search).to(jitter) / len(reached)
        loss = loss - (ascent * (logarithms - logarithms.detach())).sum()

    def kept(old: Tensor, new: Tensor) -> Tensor:
        return new.where(passed.view(*passed.shape, *[1] * (old.ndim - 2)), old)

    return each_part(before, kept, after), passed, loss


def _worth(unavoidable: Tensor, spare: Tensor) -> Tensor:
    """(C, M) what a mended error counts: 1 on a clean link, and less beside many that no search could avoid.

    Each vector has its own SNR, so those errors are averaged over the other vectors with about as much to spare.
    """
    spare = spare.flatten()
    likeness = (-((spare[:, None] - spare) / LIKE_SPARE).square()).exp().fill_diagonal_(0)
    usual = likeness @ unavoidable.flatten().to(spare) / (1 + likeness.sum(1))
    return (FEW_ERRORS / (FEW_ERRORS + usual)).view_as(unavoidable)


def _settings_read(search: Round) -> Tensor:
    """Which of the searcher's settings a search reads. The others' jitter would be noise in the gradient."""
    is_restart, is_odd = search.restart > 0, search.restart % 2 == 1
    return torch.tensor([not is_restart, is_odd, is_restart and not is_odd, True, is_restart])
