import sys

import pytest
import torch

from l2box import Link
from l2box.link import tr38901
from l2box.link.sionna_import import import_sionna


def seeded():
    return torch.Generator().manual_seed(1)


@pytest.mark.parametrize(
    "site",
    [
        tr38901.Site("umi", 4, 8, 2, 3.5, False),
        tr38901.Site("uma", 2, 3, 2, 2.0, True),
        tr38901.Site("umi", 3, 1, 1, 28.0, True),
    ],
)
def test_our_sum_of_rays_is_sionnas(site):
    ours, theirs = (tr38901.drops(site, 5, 12, seeded(), fast=fast) for fast in (True, False))
    assert ((ours - theirs).norm(dim=1) / theirs.norm(dim=1)).max() < 1e-4
    assert not torch.equal(ours, theirs), "Sionna no longer calls RaySum, so drops are many times slower"


def test_64_antennas_are_a_dual_polarised_4x8_array():
    site = Link(64, 16, channel="umi").describe()["channel_site"]
    assert (site["rows"], site["columns"], site["polarisations"], site["ghz"]) == (4, 8, 2, 3.5)


@pytest.mark.parametrize(("channel", "antennas"), [("umi", 8), ("uma:pathloss=true", 5)])
def test_drops_repeat_and_leave_other_generators_alone(channel, antennas):
    link = Link(antennas, 3, channel=channel)
    sionnas = import_sionna("the test").config.torch_rng("cpu")
    before = torch.get_rng_state(), sionnas.get_state()
    generator = seeded()
    first, second = (link.draw(4, 10, generator).h for _ in range(2))
    assert torch.equal(first, link.draw(4, 10, seeded()).h)
    assert not torch.isin(first.real, second.real).any()
    torch.testing.assert_close(first.abs().square().mean((1, 2)), torch.ones(4))
    assert torch.equal(before[0], torch.get_rng_state())
    assert torch.equal(before[1], sionnas.get_state())
    assert link.draw(0, 10).h.shape == (0, antennas, 3)


def test_training_draws_from_a_pool_that_no_other_stream_meets(monkeypatch, request):
    monkeypatch.setattr(tr38901, "POOL_DROPS", 2)
    tr38901._pool.cache_clear()
    request.addfinalizer(tr38901._pool.cache_clear)
    link = Link(16, 4, channel="umi", power_control=True)
    train = link.draw(200, 10, stream="train").h
    tr38901._pool.cache_clear()
    assert torch.equal(train, link.draw(200, 10, stream="train").h)
    pool = tr38901._pool(link.source.site)
    pool = pool / pool.norm(dim=1, keepdim=True) / 4

    def in_pool(h):
        return (pool.conj() @ h).abs().amax(1) > 0.99999

    assert in_pool(train).all()
    for stream in ("validation", "tune", "test"):
        assert not in_pool(link.draw(8, 10, stream=stream).h).any()


def test_without_sionna_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    with pytest.raises(ValueError, match=r"the umi channel needs Sionna.*l2box\[sionna\]"):
        Link(channel="umi")
