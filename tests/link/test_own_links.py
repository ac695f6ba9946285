"""Orders for each user, channels given in Python, and the noise that a receiver assumes."""

import json
import os
import pickle

import numpy as np
import pytest
import torch

from l2box import Link
from l2box.link.link import channel_hash
from l2box.qam import Qam

SITE = np.random.default_rng(0).normal(size=(40, 6, 3, 2)) @ [1e-7, 1e-7j]


def faint(count, generator):
    return 1e-25 * torch.randn(count, 6, 3, dtype=torch.complex64, generator=generator)


def faint_pair(count, generator):
    h = faint(count, generator).numpy()
    return h, 1.25 * h


def test_each_user_sends_its_own_constellation():
    link = Link(4, 3, qam="64,QPSK,16")
    batch = link.draw(2000, 20)
    assert link.qam == (64, 4, 16) and link.describe()["qam"] == [64, 4, 16]
    for user, (order, width) in enumerate(((64, 6), (4, 2), (16, 4))):
        assert torch.equal(batch.symbols[:, user], Qam(order).modulate(batch.bits[:, user, :width]))
        assert len(set(batch.symbols[:, user].tolist())) == order
        assert not batch.bits[:, user, width:].any()


def test_one_order_as_a_list_gives_the_same_draws():
    for qam in ([64], [64] * 3, np.full(3, 64)):
        assert all(map(torch.equal, Link(4, 3, qam).draw(5, 10), Link(4, 3, 64).draw(5, 10)))
    with pytest.raises(ValueError, match="2 orders, but there are 3 users"):
        Link(4, 3, [4, 16])


@pytest.mark.parametrize("each", [1, 4])
@pytest.mark.parametrize(
    "options",
    [{}, {"estimation_error": -10}, {"channel": faint_pair}, {"channel": (SITE, SITE[::-1]), "estimation_error": -3}],
)
def test_the_assumed_noise_is_what_the_known_channel_leaves_unexplained(options, each):
    link = Link(6, 3, vectors_per_channel=each, power_spread=6, **options)
    batch = link.draw(8000, 12)
    assumed = link.assumed_noise(batch)
    unexplained = batch.y - (batch.h @ batch.symbols[..., None])[..., 0]
    assert assumed.shape == batch.n0.shape and assumed.dtype == batch.n0.dtype
    assert assumed.mean().item() == pytest.approx(unexplained.abs().square().mean().item(), rel=0.03)


@pytest.mark.parametrize("channel", [faint_pair, (SITE, 1.25 * SITE), [torch.tensor(SITE), torch.tensor(1.25 * SITE)]])
def test_an_estimate_gets_the_gains_of_its_true_channel(channel):
    batch = Link(6, 3, channel=channel, power_control=True, power_spread=10).draw(5, 300)
    torch.testing.assert_close(batch.h, 1.25 * batch.true_h)
    torch.testing.assert_close(batch.y, (batch.true_h @ batch.symbols[..., None])[..., 0])
    torch.testing.assert_close(batch.true_h.abs().square().mean((1, 2)), torch.ones(5))


def test_a_function_draws_from_the_links_generator_in_any_units():
    h = Link(6, 3).draw(5, 10, 7).h
    link = Link(6, 3, channel=faint)
    torch.testing.assert_close(link.draw(5, 10, 7).h, h / h.abs().square().mean((1, 2), keepdim=True).sqrt())
    assert link.draw(0, 10).h.shape == (0, 6, 3)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (lambda count: 0, r"must take \(count, generator\)"),
        (lambda count, generator: faint(count, generator).mT, r"\(count, antennas, users\), here \(2, 6, 3\)"),
        (lambda count, generator: faint(count, generator) / 0, "NaN or infinity"),
        (lambda count, generator: faint(count, generator) * 0, "zeros"),
        (lambda count, generator: None, "must hold numbers"),
        ("<function os.getcwd>", "was given in Python"),
    ],
)
def test_bad_functions(channel, message):
    with pytest.raises(ValueError, match=message):
        Link(6, 3, channel=channel)


def test_an_array_is_drawn_from_as_its_file_is(tmp_path):
    np.save(tmp_path / "site.npy", SITE)
    array, file = Link(6, 3, channel=SITE), Link(6, 3, channel=tmp_path / "site.npy")
    assert channel_hash(array) == channel_hash(file)
    assert all(map(torch.equal, array.draw(5, 10), file.draw(5, 10)))


def test_any_link_is_described_compared_and_pickled():
    links = [Link(6, 3, [4, 16, 4], channel) for channel in (SITE, SITE[1:], (SITE, SITE), faint, "rician")]
    names = ["<array>", "<array>", "<pair of arrays>", f"<function {__name__}.faint>", "rician"]
    assert [json.loads(json.dumps(link.describe()))["channel"] for link in links] == names
    assert len({*links, Link(6, 3, (4, 16, 4), SITE.copy())}) == len(links)
    assert pickle.loads(pickle.dumps(links[0])) == links[0]
    assert "channel='<array>'" in repr(links[0])


def test_a_varied_link_draws_as_a_new_one():
    for channel in (SITE, "kronecker"):
        link = Link(6, 3, channel=channel)
        varied, new = link.varied(users=2, power_spread=5), Link(6, 2, channel=channel, power_spread=5)
        assert varied == new and all(map(torch.equal, varied.draw(5, 10), new.draw(5, 10)))
        assert link.draw(1, 10).h.shape == (1, 6, 3)
    with pytest.raises(ValueError, match="does not fit 6 antennas and 50 users"):
        Link(6, 3, channel=SITE).varied(users=50)


def test_links_share_a_file_until_it_changes(tmp_path):
    path = tmp_path / "site.npy"
    np.save(path, SITE)
    os.utime(path, (1, 1))
    first = Link(6, 3, channel=path)
    assert Link(6, 3, channel=path, power_control=True).source is first.source
    np.save(path, SITE[::-1])
    assert channel_hash(Link(6, 3, channel=path)) != channel_hash(first)


@pytest.mark.parametrize("channel", ["umi", "uma:pathloss=true", "rician", SITE, faint])
def test_the_default_dtype_changes_no_draw(channel, request):
    link = Link(6, 2 if channel is SITE else 3, channel=channel, power_spread=3)
    single = link.draw(2, 10)
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.float64)
    torch.testing.assert_close(link.draw(2, 10), single, rtol=0, atol=0)


def test_the_3gpp_version_is_recorded():
    now = Link(8, 2, channel="umi").describe()
    assert now["channel_site"]["spec_version"] == "19.2"
