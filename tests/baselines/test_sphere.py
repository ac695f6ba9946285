import pytest
import torch

import l2box
from l2box.baselines import sphere_search


@pytest.mark.parametrize("vectors_per_channel", [1, 5])
def test_small_blocks_and_a_poor_first_radius_still_find_the_nearest_point(vectors_per_channel, monkeypatch):
    monkeypatch.setattr(sphere_search, "FIRST_PATHS", 1)
    monkeypatch.setattr(sphere_search, "BLOCK_ENTRIES", 64)
    y, h, *_ = l2box.Link(4, 4, vectors_per_channel=vectors_per_channel).draw(60, 8)
    y, h = y.to(torch.complex128), h.to(torch.complex128)
    found = l2box.load("sphere").bits(y, h)
    assert torch.equal(found, l2box.load("kbest", k=16**3).bits(y, h))
    monkeypatch.setattr(sphere_search.SphereSearch, "_descend", lambda *_: None)
    assert not torch.equal(found, l2box.load("sphere").bits(y, h))  # so the first guess was not enough


def test_silent_users_beyond_the_antennas_cost_few_nodes():
    batch = l2box.Link(8, 8).draw(3, 30)
    found = l2box.load("sphere", max_nodes=10**4).bits(batch.y, torch.cat([0 * batch.h, batch.h], -1))
    assert torch.equal(found[:, 8:], batch.bits)
