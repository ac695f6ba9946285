import pytest
import torch

import l2box
from l2box.rivals import sphere_search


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
