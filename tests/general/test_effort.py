"""The efforts, and the work that they may spend."""

import cmath

import pytest
import torch

import l2box

FAULTS = {
    "silent user": lambda s: s * (torch.arange(s.shape[-1]) > 0),
    "rotated user": lambda s: torch.cat([s[:, :1] * cmath.exp(0.5j), s[:, 1:]], 1),
    "wrong order": lambda s: torch.complex(s.real.sign(), s.imag.sign()) / 2**0.5,
    "pure noise": lambda s: 0 * s,
}


def spoiled(batch, fault):
    return batch.y + (batch.h @ (FAULTS[fault](batch.symbols) - batch.symbols)[..., None])[..., 0]


@pytest.mark.parametrize("effort", ["fast", "normal", "best"])
@pytest.mark.parametrize("size", [(4, 2), (8, 8), (20, 20)])
@pytest.mark.parametrize("fault", FAULTS)
def test_no_vector_exceeds_the_bound(effort, size, fault):
    batch, detector = l2box.Link(*size).draw(12, 25), l2box.load("general", effort=effort)
    work = detector.detection(spoiled(batch, fault), batch.h, batch.n0, soft=True).work
    assert all(part.shape == (12,) for part in work)
    assert all(spent.max() <= most for spent, most in zip(work, detector.most_work(*size), strict=True))


@pytest.mark.parametrize("size", [(16, 8), (64, 32)])
def test_fast_spends_the_same_on_every_vector(size):
    batch = l2box.Link(*size).draw(100, (0, 30))
    work = l2box.load("general", effort="fast").detection(*batch[:3], soft=True).work
    assert all(part.min() == part.max() for part in work) and not work.nodes.any()


def test_more_effort_makes_fewer_errors():
    batch = l2box.Link(28, 28).draw(1500, 18, 1)
    fast, normal, best = (
        int((l2box.load("general", effort=effort).bits(*batch[:3]) != batch.bits).sum())
        for effort in ("fast", "normal", "best")
    )
    assert fast > 2 * normal and normal > best


def test_few_users_skip_the_layers_unless_they_are_asked_for():
    (y, h, n0, *_), detector = l2box.Link(16, 8).draw(20, 12), l2box.load("general")
    assert not detector.detection(y, h, n0).work.layers.any()
    assert l2box.load("general", search=0).detection(y, h, n0).work.layers.min() == detector.unfolded.shallow
    assert detector.detection(y, h, n0, by_layer=True).layers.shape[-2] == len(detector.trace(y, h)) > 0


@pytest.mark.parametrize("fault", ["silent user", "rotated user"])
def test_one_faulty_user_leaves_the_others_unharmed_and_costs_few_restarts(fault):
    batch, detector = l2box.Link(64, 32).draw(200, 25), l2box.load("general")
    y = spoiled(batch, fault)
    assert torch.equal(detector.bits(y, batch.h, batch.n0)[:, 1:], batch.bits[:, 1:])
    assert detector.detection(y, batch.h, batch.n0).work.restarts.float().mean() < 0.2


def test_an_unknown_effort_is_named():
    with pytest.raises(ValueError, match=r"effort.*fast.*normal.*best"):
        l2box.load("general", effort="quick")
