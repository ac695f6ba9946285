import math

import numpy as np
import pytest
import sionna.phy as phy
import torch
from scipy.special import j0

import l2box
from l2box.link.draws import with_true_channel
from l2box.link.mixture import LinkFamily


@pytest.mark.parametrize(("kind", "length", "dmrs"), [(1, 1, 1), (1, 1, 4), (2, 1, 3), (1, 2, 2), (2, 2, 1), (2, 1, 2)])
def test_the_pilots_are_sionnas_dmrs_but_for_their_sequence_and_the_order_of_the_ports(kind, length, dmrs):
    users = 2 * length * (kind + 1)
    sent = l2box.Link(2, users, slot=f"nr:prbs=2:type={kind}:length={length}:dmrs={dmrs}").draw_slots(1, 0)
    config = phy.nr.PUSCHConfig()
    config.carrier.n_size_grid, config.dmrs.config_type, config.dmrs.length = 2, kind, length
    config.dmrs.additional_position, config.dmrs.num_cdm_groups_without_data = dmrs - 1, kind + 1
    theirs = []
    for port in range(users):
        config.dmrs.dmrs_port_set = [port]
        theirs.append(config.dmrs_grid[0].T)
    assert np.array_equal(~sent.data, config.dmrs_mask.T)
    # A sequence that all ports share cancels in this product.
    rows = (np.asarray(each).reshape(-1, users) for each in (sent.pilots, np.stack(theirs, -1)))
    np.testing.assert_allclose(*(abs(each @ each.conj().T) for each in rows), atol=1e-4)
    np.testing.assert_allclose(sent.pilots.abs().amax((0, 1)), abs(theirs[0]).max(), rtol=1e-6)


@pytest.mark.parametrize(("slot", "users"), [("nr:prbs=2", 16), ("nr:prbs=1:type=2", 24), ("block:pilots=7", 7)])
def test_the_most_users_that_a_slot_takes_have_orthogonal_pilots(slot, users):
    pilots = l2box.Link(2, users, slot=slot).draw_slots(1, 0).pilots.flatten(0, 1)
    gram = pilots.mH @ pilots
    torch.testing.assert_close(gram / gram[0, 0], torch.eye(users) + 0j, atol=1e-5, rtol=0)


def test_a_rayleigh_channel_has_the_correlations_of_its_delay_spread_and_its_speed():
    h = l2box.Link(4, 2, slot="nr:prbs=2:spread=500:speed=100").draw_slots(400, 0).h
    assert float(h.abs().square().mean()) == pytest.approx(1, abs=0.05)
    assert complex((h[:, :, 10] * h[:, :, 0].conj()).mean()) == pytest.approx(1 / (1 + 2j * math.pi * 0.15), abs=0.05)
    turn = 2 * math.pi * 3.5e9 / 299_792_458 * 13 * 0.5e-3 / 14 * np.linspace(0, 100, 500)
    assert complex((h[:, 13] * h[:, 0].conj()).mean()) == pytest.approx(j0(turn).mean(), abs=0.05)


def test_offsets_turn_the_same_channel():
    plain, turned = (l2box.Link(2, 3, slot=slot).draw_slots(8, 0).h for slot in ("nr", "nr:timing=1:offset=200"))
    ratio = turned / plain
    by_symbol, by_subcarrier = (ratio[:, 1, 0] / ratio[:, 0, 0]).angle(), (ratio[:, 0, 1] / ratio[:, 0, 0]).angle()
    for turn, size in ((by_symbol, 200 * 0.5e-3 / 14), (by_subcarrier, 30e3 * 1e-6)):
        assert torch.allclose(turn.abs(), torch.tensor(2 * math.pi * size), atol=1e-3) and turn.min() < 0 < turn.max()


@pytest.mark.parametrize("channel", ["umi", "uma", "tdl:model=B100,D:ns=30", "kronecker"])
def test_each_user_moves_at_its_own_speed_and_a_seed_repeats(channel):
    link = l2box.Link(4, 2, channel=channel, slot="nr:prbs=1:speed=0,60", power_control=True)
    state = phy.config.torch_rng("cpu").get_state()
    h = link.draw_slots(4, 10, 3).h
    change = (h[:, 13] - h[:, 0]).abs().square().mean((0, 1, 2))
    assert change[0] < 1e-10 < 0.01 < change[1] and not torch.allclose(h[:, 0, 0], h[:, 0, 11])
    assert torch.allclose(h.abs().square().mean((1, 2, 3)), torch.ones(4, 2), atol=1e-4)
    assert torch.equal(h, link.draw_slots(4, 10, 3).h) and torch.equal(state, phy.config.torch_rng("cpu").get_state())


def test_interferers_have_the_stated_covariance_and_a_detector_gets_them_whitened():
    sent = l2box.Link(4, 2, [4, 16], slot="block:data=20000", interferers=2).draw_slots(1, 6)
    rest = (sent.y - (sent.h @ (sent.symbols + sent.pilots)[..., None])[..., 0]).view(-1, 4)
    torch.testing.assert_close(rest.T @ rest.conj() / len(rest), sent.covariance()[0, 0, 0], atol=0.1, rtol=0)
    y, h, n0, symbols, bits, _ = with_true_channel(sent)
    rest = (y - (h @ symbols[..., None])[..., 0])[0]
    torch.testing.assert_close(rest.T @ rest.conj() / len(rest), n0[0, 0] * torch.eye(4) + 0j, atol=0.02, rtol=0)
    assert float(n0[0, 0]) == pytest.approx(2 / 10**0.6) and not bits[..., 0, 2:].any()


def test_draw_rounds_up_to_whole_slots_and_varied_keeps_up():
    link = l2box.Link(4, 2, slot="block:pilots=4:data=10")
    assert link.draw(21, 10).y.shape == (3, 14, 1, 4)
    other = link.varied(users=1, interferers=2, slot="block:pilots=2:data=5")
    assert other == l2box.Link(4, 1, slot="block:data=5:pilots=2", interferers=2)
    assert other.draw(1, 10).interference.shape == (1, 1, 1, 4, 2)


def test_a_family_draws_whole_numbers_where_a_slot_needs_them():
    family = LinkFamily(
        {"antennas": 4, "users": 2, "channel": "rayleigh", "slot": "nr:prbs=1..4:speed=0..9", "interferers": "0..2"}
    )
    link = family.pick(lambda: 0.5)
    assert (family.varies, link.slot, link.interferers) == (True, "nr:prbs=3:speed=4.5", 1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"slot": "lte"}, "unknown slot"),
        ({"slot": 4}, "slot must be text"),
        ({"slot": "nr:prb=4"}, "did you mean 'prbs'"),
        ({"slot": "nr:prbs=276"}, "at most 275"),
        ({"slot": "nr:dmrs=3", "users": 8}, "at length 2, must be at most 2"),
        ({"slot": "nr", "users": 17}, "16 ports"),
        ({"slot": "nr:length=1", "users": 5}, "4 ports"),
        ({"slot": "block:pilots=1"}, "cannot tell 2 users apart"),
        ({"slot": "nr:speed=3", "channel": "rician"}, "takes no speed"),
        ({"slot": "nr:spread=30", "channel": "tdl"}, "spread is for"),
        ({"slot": "nr", "estimation_error": -20}, "no estimation_error"),
        ({"slot": "nr", "vectors_per_channel": 2}, "leave out vectors_per_channel"),
        ({"interferers": 1}, "need a slot"),
        ({"channel": "tdl:model=F"}, "model must be one of"),
    ],
)
def test_a_bad_slot_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        l2box.Link(**{"antennas": 4, "users": 2} | given)
