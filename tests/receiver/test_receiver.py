import math

import numpy as np
import pytest
import torch

import l2box
from l2box.evaluation.counts import information_per_bit
from l2box.evaluation.meters import working_bytes
from l2box.link.draws import with_true_channel
from l2box.qam import Qam
from l2box.training.slots import capacity_loss

MOVING = "nr:prbs=2:speed=15:spread=200"
CROWDED = {"antennas": 16, "users": 15, "qam": 64, "channel": "tdl:model=E:ns=30", "slot": "nr:prbs=1:dmrs=1:speed=3"}


def receiver(qam=16, detector="mmse", **options):
    return l2box.load("receiver", qam, detector=detector, **options)


def quietly(model, sent, **options):
    return model(*sent[:2], warn=False, **options)


def information(llr, sent, qam=16):
    llr = llr[:, sent.data] if llr.ndim == 5 else llr
    return information_per_bit(llr, sent.bits[:, sent.data], qam and Qam(qam))


def told_the_truth(sent, qam=16, detector="mmse"):
    return l2box.load(detector, qam).llr(*with_true_channel(sent)[:3])


def wrong(got, sent):
    return int(((got.symbols - sent.symbols).abs() > 1e-3).sum())


def test_the_pilots_come_near_the_true_channel_and_the_rounds_nearer():
    sent = l2box.Link(16, 8, slot="nr:prbs=2:dmrs=1:speed=3").draw_slots(4, 9)
    pilots, rounds = (information(receiver(16, "general", rounds=n)(*sent[:2]).llr, sent) for n in (0, 2))
    worse = [
        information(told_the_truth(sent.with_noise(sent.n0 * 10 ** (db / 10)), 16, "general"), sent) for db in (1, 2)
    ]
    assert worse[1] < pilots < rounds - 0.01 and worse[0] < rounds


def test_the_shipped_numbers_beat_the_untrained_ones_on_a_channel_that_they_never_saw():
    sent = l2box.Link(16, 8, channel="tdl:model=C:ns=100", slot="nr:dmrs=1:speed=3").draw_slots(6, 12)
    trained = receiver(rounds=0)
    losses = [capacity_loss(each(*sent[:2]), sent) for each in (trained, l2box.Receiver(trained.detector, rounds=0))]
    assert losses[0] < 0.97 * losses[1]


def test_the_noise_and_the_error_are_about_as_large_as_it_says():
    sent = l2box.Link(8, 4, slot=MOVING).draw_slots(8, 22)
    got = receiver()(sent.y, sent.pilots)
    noise = got.covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1)
    assert float(noise.mean()) == pytest.approx(float(sent.n0[0]), rel=0.1)
    claimed = (got.error * noise).mean() / (got.h - sent.h).abs().square().sum(-1).mean()
    assert 1 / 2 < claimed < 2


@pytest.mark.parametrize("snr", [32, 50])
def test_the_rounds_help_where_the_fit_has_more_terms_than_there_are_pilots(snr):
    sent = l2box.Link(**CROWDED).draw_slots(4, snr)
    pilots, rounds = (information(quietly(receiver(64, "general", rounds=n), sent).llr, sent, 64) for n in (0, 2))
    assert rounds > pilots


def test_decisions_that_know_nothing_do_not_drive_the_estimate_away():
    sent = l2box.Link(**CROWDED).draw_slots(4, 7)
    assert (quietly(receiver(64, "general", rounds=3), sent).h - sent.h).norm() < sent.h.norm()


@pytest.mark.parametrize("qam", [2, 4, 256, 1024, [2, 64, 4]])
def test_every_order_is_received(qam):
    sent = l2box.Link(8, 3, qam, slot=MOVING).draw_slots(1, 45)
    got = receiver(qam)(sent.y, sent.pilots)
    assert wrong(got, sent) == 0 and torch.equal(got.llr > 0, sent.bits == 1)


@pytest.mark.parametrize(("symbols", "subcarriers"), [(14, 1), (1, 50), (7, 13), (3, 61), (2, 397), (28, 12)])
def test_scattered_pilots_on_a_grid_of_any_size(symbols, subcarriers):
    rng = np.random.default_rng(0)
    time, frequency = np.ogrid[:symbols, :subcarriers]
    turns = time[..., None, None] * [0.004, -0.002] - frequency[..., None, None] * [0.01, 0.003]
    h = rng.normal(size=(6, 2, 2)) @ [1, 1j] * np.exp(2j * np.pi * turns)
    sent = (2 * rng.integers(2, size=(symbols, subcarriers, 2, 2)) - 1) @ [1, 1j] / 2**0.5
    is_pilot = ((time + frequency) % 3 == 0)[..., None]
    y = (h @ sent[..., None])[..., 0] + 0.01 * rng.normal(size=(symbols, subcarriers, 6, 2)) @ [1, 1j]
    got = receiver(4)(y, sent * is_pilot)
    assert all(isinstance(part, np.ndarray) for part in (*got[:5], *got.users)) and got.h.dtype == np.complex128
    np.testing.assert_allclose(got.symbols, sent * ~is_pilot, atol=1e-12)
    np.testing.assert_allclose(got.h, h, atol=0.05)
    assert got.covariance.shape == (symbols, subcarriers, 6, 6) and not got.llr[is_pilot[..., 0]].any()


def test_an_interferer_on_part_of_the_band_is_found_there_and_suppressed():
    sent = l2box.Link(6, 2, slot="nr:prbs=8").draw_slots(2, 18)
    generator = torch.Generator().manual_seed(0)
    direction, signal = (
        torch.randn(shape, dtype=torch.complex64, generator=generator) for shape in (6, (2, 14, 24, 1))
    )
    y = sent.y.clone()
    y[:, :, 36:60] += 3 * signal * direction
    got = receiver()(y, sent.pilots)
    power = got.covariance[:, 0].diagonal(dim1=-2, dim2=-1).real.mean((0, 2))
    assert power[36:60].min() > 10 * torch.cat([power[:24], power[72:]]).max()
    unaware = l2box.load("mmse")(y, sent.h, sent.n0[:, None, None]) * sent.data[..., None]
    assert 10 * wrong(got, sent) < ((unaware - sent.symbols).abs() > 1e-3).sum()


def test_block_fading_with_interferers_comes_near_the_truth():
    sent = l2box.Link(16, 4, slot="block:pilots=24:data=144", interferers=2).draw_slots(30, 10)
    got, batch = receiver(16, "general", fading="block")(sent.y, sent.pilots), with_true_channel(sent)
    assert 100 < wrong(got, sent) < 1.4 * int((l2box.load("general")(*batch[:3]) != batch.symbols).sum())
    assert got.h.shape == (30, 168, 1, 16, 4) and got.h.stride(1) == 0


def test_timing_and_frequency_offsets_cost_little():
    slots = ("nr:speed=5", "nr:speed=5:timing=1:offset=200")
    plain, offset = (l2box.Link(8, 4, slot=slot).draw_slots(6, 10) for slot in slots)
    lost = [information(told_the_truth(s), s) - information(receiver()(*s[:2]).llr, s) for s in (plain, offset)]
    assert lost[1] < lost[0] + 0.01


def test_a_decoder_improves_the_estimate_and_gets_arrays_like_the_callers():
    sent, seen = l2box.Link(8, 8, slot="nr:prbs=2:dmrs=1").draw_slots(2, 12), []

    def decode(llr):
        seen.append(llr)
        return np.where(sent.bits.numpy(), np.inf, -np.inf)

    one, three = (receiver()(sent.y.numpy(), sent.pilots, decode=decode, passes=passes) for passes in (1, 3))
    assert len(seen) == 2
    np.testing.assert_array_equal(seen[0], one.llr.clip(-20, 20))
    assert np.linalg.norm(three.h - sent.h.numpy()) < 0.6 * np.linalg.norm(one.h - sent.h.numpy())
    # The LLRs stay extrinsic: they gain from knowing the other bits, but are not the decoder's own.
    assert information(torch.from_numpy(one.llr), sent) + 0.2 < information(torch.from_numpy(three.llr), sent) < 0.99


def test_a_detector_without_priors_serves_in_passes_too():
    sent = l2box.Link(8, 2, slot=MOVING).draw_slots(1, 25)
    assert wrong(receiver(16, "zf")(sent.y, sent.pilots, decode=lambda llr: 2 * llr, passes=2), sent) == 0


def test_a_slot_does_not_depend_on_its_batch_its_units_or_the_default_precision():
    sent = l2box.Link(4, 2, slot="nr:prbs=5:speed=10").draw_slots(6, (5, 30), dtype=torch.complex128)
    alone = receiver()(sent.y[4], sent.pilots)
    units = torch.logspace(-12, 12, 6, dtype=torch.float64)[:, None, None, None]
    torch.set_default_dtype(torch.float64)
    try:
        together = receiver()((sent.y * units).unflatten(0, (2, 3)), sent.pilots[None, None])
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(together.h[1, 1] / units[4], alone.h, atol=1e-3, rtol=0)
    torch.testing.assert_close(together.llr[1, 1], alone.llr, atol=0.05, rtol=0.01)


@pytest.mark.parametrize("n0", [None, 0.0, 1e-30])
@pytest.mark.parametrize(("slot", "fading"), [(MOVING, "slot"), ("block", "block")])
def test_no_noise_and_a_dead_antenna_cause_no_errors(slot, fading, n0):
    sent = l2box.Link(8, 3, 64, slot=slot).draw_slots(2, 300)
    y = sent.y * torch.tensor([1, 1, 0, 1, 1, 1, 1, 1])
    assert wrong(receiver(64, fading=fading)(y, sent.pilots, n0=n0), sent) == 0


def test_a_silent_user_and_one_20_db_down_do_not_harm_the_others():
    sent = l2box.Link(8, 4, slot=MOVING).draw_slots(2, 45)
    h = sent.h * torch.tensor([1, 1, 0.1, 0])
    with pytest.warns(UserWarning, match="user 3 of 4.*not heard"):
        got = receiver()((h @ (sent.symbols + sent.pilots)[..., None])[..., 0] + sent.noise, sent.pilots)
    assert torch.allclose(got.symbols[..., :3], sent.symbols[..., :3])
    assert got.llr[..., 3, :].abs().mean() < 0.5


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("size", [(1, 1), (2, 6), (8, 2)])
def test_a_grid_without_signal_gives_llrs_that_claim_little(size, noise):
    sent = l2box.Link(*size, slot="nr:prbs=2").draw_slots(2, 0)
    got = receiver()(noise * sent.noise, sent.pilots, sent.data, warn=False)
    assert not got.users.heard.any()
    assert all(part.isfinite().all() for part in (*got[:5], *got.users)) and information(got.llr, sent) > -0.1


def test_empty_parts_of_the_band_and_a_grid_without_data():
    sent = l2box.Link(4, 2, slot="nr:prbs=40").draw_slots(1, 35)
    used = torch.arange(480) < 150
    got = receiver()(sent.y * used[:, None], sent.pilots * used[:, None], sent.data & used)
    assert torch.allclose(got.symbols, sent.symbols * used[:, None]) and all(
        part.isfinite().all() for part in (*got[:5], *got.users)
    )
    sounded = receiver()(sent.y, sent.pilots, torch.zeros(14, 480))
    assert not sounded.llr.any() and (sounded.h - sent.h).abs().mean() < 0.03


@pytest.mark.parametrize(("times", "blocks"), [(1, 10), (10, 1)])
def test_ten_times_the_band_or_the_symbols_needs_at_most_twelve_times_the_memory(times, blocks):
    sent, model = l2box.Link(2, 1, 4, slot="nr:prbs=10:speed=0").draw_slots(1, 30), receiver(4, backend="torch")

    def peak(*repeats):
        y, pilots = (each.repeat(*repeats, 1) for each in (sent.y[0], sent.pilots))
        return working_bytes(lambda: model(y, pilots, warn=False).llr[:0].clone())

    assert peak(times, blocks) < 12 * peak(1, 1)


def test_a_result_that_would_not_fit_in_memory_is_refused_at_once():
    sent = l2box.Link(1, 1, slot="nr:prbs=273").draw_slots(1, 30)
    with pytest.raises(ValueError, match="the noise's covariance"):
        receiver()(sent.y.expand(-1, -1, -1, 1024), sent.pilots)


def test_loading_passes_options_on_and_saving_keeps_the_numbers(tmp_path):
    assert l2box.load("receiver:detector=ep:iterations=3:rounds=1", qam=4).detector.options["iterations"] == 3
    built = receiver(None, l2box.load("zf", 64), fading="block")
    assert (built.qam.order, built.rounds, built.fading) == (64, 3, "block")
    built.learned["noise"] += 1
    copy = l2box.load(l2box.save(built, tmp_path / "mine.ckpt"), qam=4)
    assert (copy.fading, copy.detector.has_layers, copy.qam.order) == ("block", True, 4)
    assert torch.equal(copy.learned["noise"], built.learned["noise"])
    for options, message in [
        ({"detector": "kbest"}, "soft output"),
        ({"fading": "fast"}, "fading must be"),
        ({"rounds": -1}, "rounds"),
        ({"round": 1}, "unknown mmse option"),
        ({"detector": l2box.load("zf", 64)}, "64-QAM, but qam is 16"),
    ]:
        with pytest.raises(ValueError, match=message):
            receiver(**options)


SENT = l2box.Link(4, 3, slot="nr:prbs=1").draw_slots(2, 20)


def spoilt(array, index, value):
    array = array.clone()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"pilots": spoilt(SENT.pilots, (..., 1), 0)}, "user 1 has no pilot"),
        ({"pilots": spoilt(SENT.pilots.repeat(2, 1, 1, 1), (1, ..., 2), 0)}, r"user 2 has no pilot at index \(1,\)"),
        ({"pilots": spoilt(SENT.pilots, (..., 2), 2j * SENT.pilots[..., 0])}, "users 0 and 2 have the same pilots"),
        ({"pilots": spoilt(SENT.pilots, (..., 2), SENT.pilots[..., :2].sum(-1))}, "linearly dependent"),
        ({"data": spoilt(SENT.data, (11, 3), True)}, "overlaps the pilots, first at symbol 11, subcarrier 3"),
        ({"data": SENT.data.T}, r"shape \(symbols, subcarriers\) = \(14, 12\)"),
        ({"data": 0.5 * SENT.data}, "only true and false"),
        ({"y": SENT.y.transpose(1, 2)}, r"y is \(2, 12, 14, 4\) and pilots is \(14, 12, 3\)"),
        ({"y": SENT.y[0, 0]}, "must have the shape"),
        ({"y": SENT.y[:0]}, "nothing to receive"),
        ({"pilots": SENT.pilots.repeat(3, 1, 1, 1)}, "do not broadcast"),
        ({"y": spoilt(SENT.y, (1, 2, 3, 0), math.nan)}, r"y holds a NaN or infinity at index \(1, 2, 3, 0\)"),
        ({"pilots": spoilt(SENT.pilots, (2, 0, 0), math.inf)}, "pilots holds a NaN"),
        ({"n0": math.nan}, "n0 holds a NaN"),
        ({"n0": -1}, "not negative"),
        ({"n0": [1, 2, 3]}, "one value for each slot"),
        ({"passes": 2}, "needs decode"),
        ({"passes": 2, "decode": lambda llr: llr.flatten(1)}, "decode must return LLRs in the shape"),
        ({"passes": 2, "decode": lambda llr: llr * math.nan}, "what decode returned holds a NaN"),
        ({"passes": 2, "decode": lambda llr: None}, "what decode returned must hold numbers"),
    ],
)
def test_bad_input_is_refused_with_its_cause(given, message):
    with pytest.raises(ValueError, match=message):
        receiver(rounds=0)(**{"y": SENT.y, "pilots": SENT.pilots} | given)
