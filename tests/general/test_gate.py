"""The gate, on inputs whose right answer is known."""

import itertools
import math

import pytest
import torch

import l2box
from l2box.constants import FEATURES
from l2box.general.evidence import Evidence
from l2box.general.gate import Gate
from l2box.general.searcher import Round
from l2box.linear.equations import NormalEquations
from l2box.problem import Problem
from l2box.qam import Qam

FIRST, WIDER, RESTART = Round(64, is_first=True, gate="first"), Round(64, gate="wider"), Round(128, 1, gate="restart")


def evidence(pruned_odds, distance, union_bound=0.0):
    pruned_odds, distance = torch.tensor([[pruned_odds]]), torch.tensor([[distance]])
    zero = 0 * pruned_odds
    return Evidence(pruned_odds, distance, zero, zero, zero + union_bound, torch.zeros(1, 1, FEATURES))


@pytest.mark.parametrize(
    ("search", "pruned_odds", "distance", "gain"),
    [
        (FIRST, -30.0, -5.0, 1),  # nothing is known before training
        (WIDER, 0.0, 0.0, 1 / 4),  # even odds that the truth was dropped, and that it lies nearer
        (WIDER, 30.0, 30.0, 1),
        (WIDER, math.log(1 / 99), 0.0, 1 / 200),
        (WIDER, -32.0, 8.0, 1 / 2),  # the distance makes up for the search's confidence
        (RESTART, 0.0, 0.0, 1 / 1001),
        (RESTART, 0.0, math.sqrt(2 * math.log(1000)), 1 / 2),
    ],
)
def test_untrained_it_predicts_the_derived_chance(search, pruned_odds, distance, gain):
    gate, given = Gate().requires_grad_(False), evidence(pruned_odds, distance)
    assert float(gate.gain(given, search).exp()) == pytest.approx(gain, rel=1e-4)
    assert gate(given, search._replace(cost=0.99 * gain)) and not gate(given, search._replace(cost=1.01 * gain))


@pytest.mark.parametrize("search", [WIDER, RESTART])
def test_no_evidence_outweighs_a_channel_on_which_no_search_fails(search):
    assert not Gate()(evidence(100.0, 100.0, union_bound=math.log(1e-4)), search._replace(cost=2e-4))


def weighed(batch, symbols, scale=1.0, users=slice(None)):
    problem = Problem(batch.y[:, None] * scale, batch.h[..., users] * scale, batch.n0[:, None] * scale**2)
    plan = l2box.load("general").plan(*problem.h.shape[1:])
    scene = plan.scene(problem)
    answer = plan.first_answer(scene, plan.start(scene), soft=False)
    return plan.evidence(scene, answer._replace(symbols=symbols[:, None, users]))


def test_the_truth_s_distance_is_standard_normal_and_a_wrong_answer_s_is_not():
    batch = l2box.Link(32, 24).draw(600, 15)
    distance = weighed(batch, batch.symbols).distance
    assert abs(float(distance.mean())) < 0.15 and 0.7 < float(distance.std()) < 1.1
    assert weighed(batch, batch.symbols.roll(1, -1)).distance.min() > 10


def test_the_features_depend_on_neither_the_units_nor_the_order_of_the_users():
    batch = l2box.Link(24, 20).draw(10, 18, dtype=torch.complex128)
    changed = weighed(batch, batch.symbols, 7.0, torch.arange(20).roll(3))
    torch.testing.assert_close(changed.features, weighed(batch, batch.symbols).features, rtol=1e-6, atol=1e-6)


def test_one_user_s_union_bound_is_the_chernoff_bound_for_a_whole_step():
    batch = l2box.Link(8, 1).draw(50, 10, dtype=torch.complex128)
    batch = batch._replace(y=(batch.h @ batch.symbols[..., None])[..., 0])
    snr = batch.h.abs().square().sum((1, 2)) / batch.n0
    torch.testing.assert_close(weighed(batch, batch.symbols).union_bound[:, 0], math.log(2) - 0.4 * snr)


def test_trained_it_lets_through_the_vectors_that_a_search_mends_and_few_others():
    batch = l2box.Link(96, 96).draw(300, 18, 1)
    work = l2box.load("general").detection(*batch[:3]).work
    wrong = (l2box.load("general", search=0).bits(*batch[:3]) != batch.bits).any(-1).sum(-1)
    assert (wrong > 5).any() and (work.nodes[wrong > 5] > 0).all()
    assert (work.nodes[wrong == 0] > 0).float().mean() < 0.3


@pytest.mark.parametrize("size", [(16, 8), (64, 32)])
def test_a_clean_link_gets_no_more_than_the_least_work(size):
    batch = l2box.Link(*size).draw(300, 60)
    work, fixed = l2box.load("general").detection(*batch[:3]).work, 16 * 2 * size[1] * (size[1] <= 16)
    assert not work.restarts.any() and work.nodes.max() <= fixed


@pytest.mark.parametrize("qam", [16, [2, 4, 64]])
def test_the_best_pair_is_that_of_trying_every_two_steps(qam):
    orders = Qam(qam).for_users(3)
    batch = l2box.Link(4, 3, qam, "kronecker:tx=0.9").draw(40, 8, dtype=torch.complex128)
    normal = NormalEquations.of(Problem(batch.y[:, None], batch.h, batch.n0[:, None]), Qam(qam))
    axes = [
        torch.eye(3, dtype=torch.complex128)[user] * unit * 2 / Qam(order).scale
        for user, order in enumerate(orders)
        for unit in (1, 1j)
    ]
    steps = [sign * a + other * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1) for other in (1, -1)]
    moved = batch.symbols[:, None] + torch.stack(steps)
    is_point = (Qam(qam).slice(moved) - moved).abs().amax(-1) < 1e-9

    def misfit(symbols):
        return (batch.y[:, None] - symbols @ batch.h.mT).abs().square().sum(-1) / batch.n0[:, None]

    odds = (misfit(batch.symbols[:, None]) - misfit(moved)).where(is_point, -math.inf)
    torch.testing.assert_close(normal.best_pair(batch.symbols[:, None])[:, 0], odds.amax(-1))
