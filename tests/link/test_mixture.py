import random

import numpy as np
import pytest
import torch

import l2box
from l2box.link.mixture import LinkFamily, at_margin, noise_for_capacity, parse_range


def capacity(h, n0):
    """Bits a user, from a determinant."""
    h = np.asarray(h, complex)
    return np.linalg.slogdet(np.eye(h.shape[1]) + h.conj().T @ h / float(n0))[1] / np.log(2) / h.shape[1]


def picks(count=300, **settings):
    family, rng = LinkFamily({"channel": "rayleigh"} | settings), random.Random(0)
    return [family.pick(rng.random) for _ in range(count)]


@pytest.mark.parametrize("value", ["-3..2.5", "-3:2.5", " -3 .. 2.5", [-3, 2.5], np.array([-3, 2.5])])
def test_a_range_may_be_written_in_several_ways(value):
    assert parse_range("margin", value) == (-3, 2.5)


def test_every_setting_covers_its_range_and_stays_in_it():
    channels = ["rayleigh", "kronecker:rx=0.2..0.9:tx=0.1"]
    links = picks(users="2..5", antennas="3..6", channel=channels, power_spread=[0, 10], estimation_error="-30..-10")
    assert {(link.antennas, link.users) for link in links} == {
        (antennas, users) for users in range(2, 6) for antennas in range(max(3, users), 7)
    }
    rx = [float(link.channel.split(":")[1][3:]) for link in links if link.channel != "rayleigh"]
    assert 120 < len(rx) < 180 and (min(rx), max(rx)) == pytest.approx((0.2, 0.9), abs=0.03)
    for name, ends in (("power_spread", (0, 10)), ("estimation_error", (-30, -10))):
        values = [getattr(link, name) for link in links]
        assert (min(values), max(values)) == pytest.approx(ends, abs=0.3)


def test_3gpp_channels_keep_to_a_few_arrays():
    for antennas in ({"antennas": "10..70"}, {"antennas_per_user": "1..4"}):
        links = picks(users="12..20", channel="umi", **antennas)
        assert {link.antennas for link in links} == {16, 32, 64} and all(link.antennas >= link.users for link in links)


@pytest.mark.parametrize(
    "link",
    [l2box.Link(8, 8), l2box.Link(9, 3, channel="kronecker:rx=0.9", power_spread=40), l2box.Link(3, 4, qam=4)],
)
def test_the_noise_leaves_the_capacity_asked_for(link):
    h, wanted = link.draw(5, 0).h, torch.tensor([0.25, 2.0, 6.0, 10.0], dtype=torch.float64).expand(5, -1)
    found = [[capacity(each, n0) for n0 in row] for each, row in zip(h, noise_for_capacity(h, wanted), strict=True)]
    np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_a_zero_channel_gets_a_finite_noise():
    assert noise_for_capacity(torch.zeros(1, 4, 2), torch.tensor([[5.0]])).item() == pytest.approx(2e-8)


@pytest.mark.parametrize("error", [None, -30])
def test_a_batch_at_a_margin_holds_the_noise_that_it_states(error):
    link = l2box.Link(8, 4, vectors_per_channel=200, estimation_error=error)
    batch = at_margin(link.draw(600, 0), link, 4, (1, 2), torch.Generator().manual_seed(0))
    noise = batch.y - batch.symbols @ batch.true_h[:, 0].mT
    assert (noise.abs().square() / batch.n0[..., None]).mean().item() == pytest.approx(1, abs=0.05)
    found = [capacity(batch.true_h[0, 0], n0) for n0 in link.assumed_noise(batch)[0]]
    assert (min(found), max(found)) == pytest.approx((5, 6), abs=0.03)
