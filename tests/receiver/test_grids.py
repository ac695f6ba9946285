"""Grids unlike those of training, and what the receiver says that it heard. An unexpected warning fails a test."""

import numpy as np
import pytest
import torch

import l2box
from l2box.evaluation.counts import information_per_bit
from l2box.qam import Qam
from l2box.receiver.allocations import alike

LEVELS = np.array([-3, -1, 1, 3]) / 10**0.5


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def receive(*arguments, fading="slot", **options):
    return l2box.load("receiver", detector="mmse", fading=fading)(*arguments, **options)


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def channel(rng, shape, antennas=4, delay=0.0, offset=0.0, spread=0.003):
    """For (symbols, subcarriers, users): six paths about each user's `delay`, in turns."""
    symbol, subcarrier = np.ogrid[: shape[0], : shape[1]]
    paths = np.exp(-2j * np.pi * subcarrier.T[..., None] * spread * rng.normal(size=(shape[2], 6)))
    h = np.einsum("fup,bup->fbu", paths, gaussian(rng, antennas, shape[2], 6)) / 6**0.5
    return h * np.exp(2j * np.pi * (symbol[..., None] * offset - subcarrier[..., None] * delay))[..., None, :]


def transmit(rng, h, pilots, data, n0=1e-3):
    sent = rng.choice(LEVELS, (*pilots.shape, 2)) @ [1, 1j] * data
    y = (h @ (pilots + sent)[..., None])[..., 0]
    return y + n0**0.5 * gaussian(rng, *y.shape), sent


def errors(got, sent):
    return np.count_nonzero(abs(got.symbols - sent) > 1e-3)


def uplink(*allocations, prbs=4, **shared):
    """By default, two users on the whole band."""
    usual = {"first_prb": 0, "prbs": prbs, "ports": [0, 2], "dmrs": [2, 11], "scrambling_id": 7} | shared
    return [each.numpy() for each in l2box.nr.pusch([usual | own for own in allocations or [{}]], slot=3, prbs=prbs)]


def wifi(rng, symbols=24, users=2):
    """A preamble of two symbols, and then only data."""
    pilots = np.zeros((symbols, 53, users))
    pilots[:2] = rng.choice([-1, 1], (53, 1)) * np.array([[1, 1], [1, -1]])[:, None, :users]
    return pilots, (np.arange(symbols) >= 2)[:, None, None]


@pytest.mark.parametrize("is_masked", [False, True])
def test_users_side_by_side_with_the_same_port_and_a_gap_between_them(rng, is_masked):
    blocks = [(0, 2), (2, 1), (4, 4), (6, 2)]
    own = [{"first_prb": first, "prbs": prbs, "ports": [2 * (first == 6)]} for first, prbs in blocks]
    pilots, data = uplink(*own, prbs=8)
    y, sent = transmit(rng, channel(rng, data.shape), pilots, data)
    got = receive(y, pilots, data if is_masked else None)
    assert errors(got, sent) == 0 and not got.llr[~data].any() and not got.h[:, 24:, :, 0].any()


def test_users_who_share_a_slot_in_time_or_hop(rng):
    early, late = {"symbols": range(7), "dmrs": [2]}, {"symbols": range(7, 14), "dmrs": [9]}
    hops = [half | {"first_prb": first} for half, first in ((early, 0), (late, 2), (early, 2), (late, 0))]
    pilots, data = (
        each.reshape(14, 48, 2, 2).sum(3) for each in uplink(*({"prbs": 2} | hop for hop in hops), ports=[0])
    )
    y, sent = transmit(rng, channel(rng, data.shape), pilots, data)
    assert errors(receive(y, pilots, data), sent) == 0


def test_one_users_tracking_pilots_among_the_others_data(rng):
    pilots, data = uplink()
    pilots[..., 5::24, 0] += data[..., 5::24, 0]
    data[..., 5::24, 0] = False
    y, sent = transmit(rng, channel(rng, data.shape), pilots, data)
    assert errors(receive(y, pilots, data), sent) == 0


@pytest.mark.parametrize(("delay", "offset"), [(0.2, 0), (-0.15, 0.05), (0.07, -0.124)])
def test_any_delay_and_offset_that_the_pilots_resolve_is_followed_and_reported(rng, delay, offset):
    pilots, data = uplink(prbs=8, dmrs=[2, 5, 8, 11])
    delays, offsets = np.array([delay, 0]), np.array([offset, -offset / 2])
    y, sent = transmit(rng, channel(rng, data.shape, 4, delays, offsets), pilots, data)
    got = receive(y, pilots, data)
    assert errors(got, sent) == 0
    np.testing.assert_allclose(got.users.delay, delays, atol=0.003)
    np.testing.assert_allclose(got.users.offset, offsets, atol=0.002)


def test_the_snr_is_that_after_detection(rng):
    pilots, data = uplink(ports=[0])
    h = channel(rng, data.shape, spread=0)
    snr = receive(transmit(rng, h, pilots, data, 0.1)[0], pilots).users.snr
    assert snr[0] == pytest.approx(10 * np.log10(np.sum(abs(h[0, 0]) ** 2) / 0.1), abs=0.7)


@pytest.mark.parametrize(("symbols", "delay", "spread"), [(24, 0.25, 0.02), (24, 0, 10), (102, 0, 0.02)])
def test_an_early_window_unrelated_subcarriers_and_a_long_burst(rng, symbols, delay, spread):
    pilots, data = wifi(rng, symbols)
    y, sent = transmit(rng, channel(rng, pilots.shape, delay=delay, spread=spread), pilots, data)
    assert errors(receive(y, pilots), sent) == 0


@pytest.mark.parametrize("n0", [None, 1e-6])
def test_as_many_pilots_as_users_and_antennas_with_no_n0_or_one_far_too_low(rng, n0):
    pilots, data = (each[:, :1] for each in wifi(rng, 200))
    y, sent = transmit(rng, np.array([[1, 0.4j], [-0.3, 1j]]), pilots, data)
    got = receive(y, pilots, None, n0, fading="block")
    assert errors(got, sent) == 0 and got.covariance[0, 0, 0, 0].real == pytest.approx(1e-3, rel=0.5)


def test_a_stated_n0_is_a_floor(rng):
    pilots, data = uplink()
    y, _ = transmit(rng, channel(rng, data.shape), pilots, data)
    assert np.trace(receive(y, pilots, data, 0.01).covariance[0, 0]).real / 4 == pytest.approx(0.01, rel=0.01)


def test_many_antennas_deep_in_the_noise_give_no_misinformation():
    sent = l2box.Link(256, 4, 4, slot="nr:prbs=1:dmrs=1").draw_slots(3, -15)
    llr = l2box.load("receiver", 4)(*sent[:3], warn=False).llr
    assert information_per_bit(llr[:, sent.data], sent.bits[:, sent.data], Qam(4)) > 0


def test_an_empty_comb_is_not_taken_for_data(rng):
    pilots, data = uplink(ports=[0, 1])
    y, sent = transmit(rng, channel(rng, data.shape), pilots, data)
    assert errors(receive(y, pilots), sent) == 0
    pilots, data = uplink(ports=[0, 1], groups_without_data=1)
    y, sent = transmit(rng, channel(rng, data.shape), pilots, data)
    assert errors(receive(y, pilots), sent) == 0 and sent[2].any()


def test_a_slot_does_not_depend_on_its_neighbours_pilots(rng):
    slots = [uplink(), uplink(dmrs=[3])]
    y = np.stack([transmit(rng, channel(rng, data.shape), pilots, data, 0.1)[0] for pilots, data in slots])
    together = receive(y, np.stack([pilots for pilots, _ in slots]))
    np.testing.assert_array_equal(together.llr[0], receive(y[0], slots[0][0]).llr)


def test_wrong_pilots_and_pure_noise_are_not_heard(rng):
    pilots, data = uplink()
    y, _ = transmit(rng, channel(rng, data.shape), uplink(scrambling_id=8)[0], data)
    with pytest.warns(UserWarning, match="users 0, 1 of 2, counting from 0, in 2 of 2 slots: not heard"):
        got = receive(np.stack([y, gaussian(rng, *y.shape)]), pilots, data)
    assert not got.users.heard.any() and not got.users.fits.any()


def test_pilots_without_their_boost_are_named(rng):
    pilots, data = uplink()
    y, _ = transmit(rng, channel(rng, data.shape), pilots, data)
    with pytest.warns(UserWarning, match="pilots' scale"):
        np.testing.assert_allclose(receive(y, pilots / 2**0.5, data).users.level, -3, atol=0.7)


@pytest.mark.parametrize("fault", ["DFT-spread", "section 5.4", "hops stacked", "fading='block'"])
def test_symbols_that_do_not_fit_are_warned_of(rng, fault):
    pilots, data = uplink()
    h = channel(rng, data.shape, spread=0.01)
    if fault == "section 5.4":
        h = h * np.exp(2j * np.pi * rng.random((14, 1, 1, 1)))
    if fault == "hops stacked":
        h[7:] = channel(rng, data.shape)[7:]
    y, sent = transmit(rng, h, pilots, data)
    if fault == "DFT-spread":
        y += (h @ (np.fft.fft(sent, axis=1, norm="ortho") - sent)[..., None])[..., 0]
    with pytest.warns(UserWarning, match=fault):
        got = receive(torch.tensor(y), pilots, data, fading="block" if "block" in fault else "slot")
    assert not got.users.fits.all()


@pytest.mark.parametrize(("scale", "db"), [(23170, r"\+90"), (4096, r"\+75"), (0.001, "-57")])
def test_pilots_on_an_absurd_scale_are_refused(scale, db):
    pilots, data = uplink()
    with pytest.raises(ValueError, match=f"user 0 are {db} dB .* scale"):
        receive(pilots, scale * pilots, data)


def test_equal_columns_are_found_at_any_scale():
    assert next(alike(1e9 * torch.tensor([[2, 1, 2]]))).tolist() == [0, 2]


@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize(
    ("subcarriers", "comb"), [(64, np.s_[::8]), (50, np.s_[3::4]), (72, np.s_[::16]), (26, np.s_[:24])]
)
def test_blocks_between_and_just_beyond_the_pilots_are_received(rng, subcarriers, comb, is_masked):
    pilots = np.zeros((14, subcarriers, 1))
    pilots[2::3, comb] = 1
    y, sent = transmit(rng, channel(rng, pilots.shape, spread=0.001), pilots, pilots == 0)
    assert errors(receive(y, pilots, pilots[..., 0] == 0 if is_masked else None), sent) == 0


@pytest.mark.parametrize("users", [0, slice(None)])
def test_data_that_no_pilot_reaches_is_warned_of(rng, users):
    pilots, data = uplink({"prbs": 2}, ports=[0])
    data[:, 36:] = True
    y, _ = transmit(rng, channel(rng, data.shape, spread=0), pilots, data)
    with pytest.warns(UserWarning, match="168 places of data, first on subcarrier 36"):
        receive(y, pilots, data[..., users], warn=False)
    assert receive(y, pilots, data[..., users], fading="block").symbols[:, 36:].all()


def test_each_allocation_has_its_own_empty_comb(rng):
    pilots, data = uplink({"prbs": 2}, {"first_prb": 2, "prbs": 2, "groups_without_data": 1}, ports=[0])
    y, sent = transmit(rng, channel(rng, data.shape), pilots, data)
    assert errors(receive(y, pilots), sent) == 0


@pytest.mark.parametrize(
    ("sent", "told", "options"),
    [(0, 1, {}), (1, 0, {}), (1, 0, {"type": 2}), (4, 0, {"length": 2, "dmrs": [2, 3, 10, 11]})],
)
def test_a_wrong_port_is_named(rng, sent, told, options):
    pilots, data = uplink(ports=[sent], **options)
    y, _ = transmit(rng, channel(rng, data.shape, delay=0.01), pilots, data)
    with pytest.warns(UserWarning, match="port"):
        assert not receive(y, uplink(ports=[told], **options)[0], data).users.fits.any()


def test_pilots_on_every_subcarrier_leave_no_delay_in_doubt(rng):
    pilots, data = wifi(rng)
    y, _ = transmit(rng, channel(rng, pilots.shape, delay=0.5), pilots, data)
    assert receive(y, pilots).users.fits.all()


def test_users_who_take_turns_on_one_antenna(rng):
    pilots, data = uplink({"symbols": range(7), "dmrs": [2]}, {"symbols": range(7, 14), "dmrs": [9]}, ports=[0])
    y, sent = transmit(rng, np.exp(2j * np.pi * rng.random((6, 1, 1, 1, 2))), pilots, data)
    assert errors(receive(y, pilots, data), sent) == 0


def test_a_hop_to_the_adjacent_blocks(rng):
    hops = {"symbols": range(7), "dmrs": [2]}, {"first_prb": 2, "symbols": range(7, 14), "dmrs": [9]}
    pilots, data = uplink(*({"prbs": 2} | hop for hop in hops), ports=[0])
    y, sent = transmit(rng, gaussian(rng, 4, 1, 1, 4, 2), pilots, data)
    got = receive(y, pilots.sum(2, keepdims=True), data.any(2, keepdims=True))
    assert errors(got, sent.sum(2, keepdims=True)) == 0


@pytest.mark.parametrize("scale", [1e22, 1e-25])
def test_the_delay_has_no_units_and_a_user_without_data_has_no_snr(rng, scale):
    pilots, data = uplink(prbs=2)
    data[..., 1] = False
    y, _ = transmit(rng, channel(rng, data.shape, delay=0.05), pilots, data)
    users = receive((scale * y).astype(np.complex64), pilots, data).users
    np.testing.assert_allclose(users.delay, 0.05, atol=0.005)
    assert np.isnan(users.snr).tolist() == [False, True]


def test_a_user_30_db_below_another_is_heard(rng):
    pilots, data = uplink()
    h = np.stack([channel(rng, data.shape, delay=0.004, spread=0) * [30, 1] for _ in range(32)])
    y, _ = transmit(rng, h, pilots, data, 0.003)
    assert receive(y, pilots, data).users.heard.all()


def test_data_on_the_constellation_do_not_vouch_for_wrong_pilots(rng):
    """On a flat channel, a wrong sequence turns each subcarrier by a multiple of 90 degrees."""
    told, data = uplink(prbs=8, ports=[0], dmrs=[2])
    pilots = np.stack([uplink(prbs=8, ports=[0], dmrs=[2], scrambling_id=100 + slot)[0] for slot in range(16)])
    sent = rng.choice([-1, 1], (*pilots.shape, 2)) @ [1, 1j] / 2**0.5 * data
    y = (pilots + sent) * gaussian(rng, 16, 1, 1, 4) + 0.03 * gaussian(rng, 16, 14, 96, 4)
    assert not l2box.load("receiver", 4, detector="mmse")(y, told, data, warn=False).users.heard.any()


def information(got, sent, data):
    """Per bit, for the 16-QAM of `transmit`."""
    is_sent = np.broadcast_to(data, sent.shape)
    return information_per_bit(torch.as_tensor(got.llr[is_sent]), Qam(16).bits(torch.as_tensor(sent[is_sent])))


@pytest.mark.parametrize(("spread", "n0"), [(0.04, 12), (10, 0.01)])
def test_the_rounds_do_no_harm_with_more_antennas_than_a_block_has_vectors(rng, spread, n0):
    pilots, data = wifi(rng, 10)
    h = gaussian(rng, 53, 200, 2) if spread > 1 else channel(rng, pilots.shape, 200, spread=spread)
    y, sent = transmit(rng, h, pilots, data, n0)
    found = [l2box.load("receiver", rounds=rounds)(y, pilots, warn=False) for rounds in (0, 2)]
    assert information(found[1], sent, data) > information(found[0], sent, data) - 0.01 > 0.4


def test_a_long_preamble_of_many_still_users(rng):
    """A Doppler shift would turn each user's preamble into the next one's."""
    pilots, data = np.zeros((18, 53, 8), complex), (np.arange(18) >= 8)[:, None, None]
    pilots[:8] = np.fft.fft(np.eye(8))[:, None]
    y, sent = transmit(rng, channel(rng, pilots.shape, 12), pilots, data, 0.01)
    assert errors(receive(y, pilots), sent) == 0


def test_a_weak_early_user_beside_its_strong_partner_is_not_read_as_a_late_one(rng):
    pilots, data = uplink(prbs=3, ports=[0, 1])
    h = np.stack([channel(rng, data.shape, 16, np.array([-0.085, 0.06])) * [1, 4] for _ in range(8)])
    y, _ = transmit(rng, h, pilots, data, 0.01)
    np.testing.assert_allclose(receive(y, pilots, data, warn=False).users.delay[:, 0], -0.085, atol=0.02)


@pytest.mark.parametrize("passes", [1, 2])
def test_symbols_that_are_turned_at_random_get_llrs_that_claim_little(rng, passes):
    pilots, data = uplink()
    turns = np.exp(2j * np.pi * rng.random((14, 1, 1, 1)) * data.any((1, 2))[:, None, None, None])
    y, sent = transmit(rng, channel(rng, data.shape) * turns, pilots, data)
    with pytest.warns(UserWarning, match="do not fit"):
        assert information(receive(y, pilots, data, decode=np.copy, passes=passes), sent, data) > -0.01


def test_a_few_wrong_pilots_on_many_antennas_are_not_heard(rng):
    told, data = uplink(prbs=1, ports=[0])
    pilots = np.stack([uplink(prbs=1, ports=[0], scrambling_id=100 + slot)[0] for slot in range(100)])
    y, _ = transmit(rng, gaussian(rng, 100, 1, 1, 16, 1), pilots, data, 0.1)
    assert receive(y, told, data, warn=False).users.heard.sum() <= 1


@pytest.mark.parametrize("detector", ["general", "mmse"])
def test_each_allocation_has_its_own_order(rng, detector):
    pilots, data = uplink({"prbs": 2, "ports": [0]}, {"first_prb": 2, "prbs": 2, "ports": [0]})
    sent = (
        np.stack([rng.choice(levels, (14, 48, 2)) @ [1, 1j] for levels in ([-(0.5**0.5), 0.5**0.5], LEVELS)], 2) * data
    )
    y = (channel(rng, data.shape) @ (pilots + sent)[..., None])[..., 0] + 0.03 * gaussian(rng, 14, 48, 4)
    assert errors(l2box.load("receiver", qam=(4, 16), detector=detector)(y, pilots, data), sent) == 0


def test_users_whose_data_lie_on_each_others_pilots(rng):
    pilots, data = uplink({"ports": [0]}, {"ports": [1], "dmrs": [3, 10]})
    y, sent = transmit(rng, channel(rng, data.shape, 16), pilots, data, 0.02)
    assert errors(receive(y, pilots, data), sent) == 0


def test_an_interferer_30_db_above_the_users_is_not_taken_for_their_channels(rng):
    pilots, data = uplink()
    y, sent = transmit(rng, channel(rng, data.shape, 8), pilots, data, 0.02)
    y += 30 * channel(rng, (14, 48, 1), 8)[..., 0] * gaussian(rng, 14, 48, 1)
    assert errors(receive(y, pilots, data), sent) < 0.01 * data.sum()


def test_empty_guard_subcarriers_need_no_mask(rng):
    pilots, data = wifi(rng)
    is_used = (abs(np.arange(53) - 26) % 23 > 0)[:, None] & (abs(np.arange(53) - 26) < 24)[:, None]
    y, sent = transmit(rng, channel(rng, pilots.shape), pilots * is_used, data & is_used)
    assert errors(receive(y, pilots * is_used), sent) == 0


def test_a_user_45_db_below_another_is_not_blamed_for_its_boost(rng):
    pilots, data = uplink()
    y, _ = transmit(rng, np.stack([channel(rng, data.shape) * [178, 1] for _ in range(12)]), pilots, data, 0.02)
    assert not receive(y, pilots, data, warn=False).users.level.any()


def test_clean_data_vouch_for_a_small_allocation_beside_a_wide_one(rng):
    pilots, data = uplink({"prbs": 1, "ports": [0]}, {"ports": [2]}, dmrs=[2], type=2)
    y, _ = transmit(rng, np.stack([channel(rng, data.shape, 32, spread=0.01) for _ in range(8)]), pilots, data, 1e-4)
    assert receive(y, pilots, data, warn=False).users.heard.all()


def test_clean_data_vouch_for_a_block_with_no_spare_pilot():
    sent = l2box.Link(32, 6, 4, slot="block:pilots=6:data=100").draw_slots(4, 10)
    assert l2box.load("receiver", 4, fading="block")(*sent[:3]).users.heard.all()


def test_data_between_boosted_pilot_subcarriers_are_not_taken_for_guards(rng):
    pilots = np.zeros((8, 48, 1))
    pilots[:, ::4] = 2 * rng.choice([-1, 1], (8, 12, 1))
    y, sent = transmit(rng, channel(rng, pilots.shape), pilots, pilots == 0)
    assert errors(receive(y, pilots), sent) == 0
