import re
import warnings

import numpy as np
import pytest
import torch
from array_files import gaussian, transmit

import l2box
from l2box.signals import detect_file, draw_file

H = gaussian(9, 3)
Y, SENT = transmit(H, (100,), 1e-3)
Y_PILOT, PILOTS = transmit(H, (12,), 1e-3, qam=4, seed=7)
BLOCK = {"y": Y, "y_pilot": Y_PILOT, "pilots": PILOTS, "sent": SENT}
SLOTS = l2box.Link(8, 2, slot="nr:prbs=2").draw_slots(2, 35)
GRID = {"y": SLOTS.y.numpy(), "pilots": SLOTS.pilots.numpy(), "sent": SLOTS.symbols.numpy()}


@pytest.mark.parametrize("kind", ["plain.npz", "v5.mat"])
def test_y_pilot_gives_what_the_receiver_does_in_rows_in_columns_and_in_parts(detect, kind):
    whole, pilots = np.concatenate([Y_PILOT, Y])[:, None], np.concatenate([PILOTS, 0 * SENT])[:, None]
    expected = l2box.load("receiver", detector="mmse", fading="block")(whole, pilots).llr[12:, 0]
    detected = detect(BLOCK | {"n0": 5.0}, kind)
    assert (detected.symbol_errors, detected.fits) == (0, True)
    np.testing.assert_allclose(detected.llr, expected, rtol=1e-6)
    columns = detect({name: each.T for name, each in BLOCK.items()}, kind)
    np.testing.assert_allclose(np.moveaxis(columns.llr, -1, 0), expected, rtol=1e-6)
    parts = detect({name: np.stack([each.real, each.imag], -1) for name, each in BLOCK.items()}, kind)
    np.testing.assert_allclose(parts.llr, expected, rtol=1e-6)
    listed = detect({"y": whole[:, 0], "pilots": pilots[:, 0]}, kind)
    np.testing.assert_allclose(listed.llr[12:], expected, rtol=1e-6)
    assert listed.summary.startswith("100 vectors") and not listed.symbols[:12].any()


def test_several_blocks_share_their_pilots(detect):
    blocks = {name: np.stack([BLOCK[name], 2j * BLOCK[name]]) for name in ("y", "y_pilot")}
    np.testing.assert_allclose(detect(blocks | {"pilots": PILOTS}).symbols, [SENT, SENT])


def test_pilots_on_the_integer_grid_are_refused_with_advice_that_works(detect):
    arrays = {name: np.sqrt(10) * each for name, each in BLOCK.items() if name != "sent"}
    with pytest.raises(ValueError, match="pass --grid integer"):
        detect(arrays)
    np.testing.assert_allclose(detect(arrays, grid="integer").symbols, np.sqrt(10) * SENT)


def test_a_slot_with_its_symbols_or_its_subcarriers_first(detect):
    expected = l2box.load("receiver", detector="mmse")(GRID["y"], GRID["pilots"]).llr
    detected = detect(GRID)
    np.testing.assert_allclose(detected.llr, expected, rtol=1e-4)
    np.testing.assert_array_equal(detected.bits, SLOTS.bits)
    swapped = detect({name: each.swapaxes(-3, -2) for name, each in GRID.items()} | {"data": SLOTS.data.numpy().T})
    np.testing.assert_allclose(swapped.llr.swapaxes(1, 2), expected, rtol=1e-3)
    assert swapped.symbol_errors == 0 and "14 symbols and 24 subcarriers" in swapped.summary


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("slot", ["nr:prbs=1", "block:pilots=16:data=64"])
def test_drawn_slots_are_detected(tmp_path, slot, suffix):
    draw_file(tmp_path / f"in{suffix}", l2box.Link(8, 2, [4, 64], slot=slot), snr=40, vectors=200)
    detected = detect_file(tmp_path / f"in{suffix}", tmp_path / "out.npz", detector="ep")
    assert (detected.symbol_errors, detected.fits) == (0, True)


def test_h_is_used_where_there_is_one_unless_a_receiver_is_asked_for(detect):
    arrays = BLOCK | {"h": H, "n0": 1e-3}
    assert "from y, h, n0" in detect(arrays).summary
    asked = detect(arrays, detector="receiver:detector=mmse")
    np.testing.assert_array_equal(asked.llr, detect(BLOCK).llr)
    assert detect(BLOCK, n0=1e-3).symbol_errors == 0


@pytest.mark.parametrize(("size", "snr", "interferers"), [((4, 4), 0, 0), ((4, 4), 30, 2), ((2, 1), 15, 2)])
def test_noise_that_hides_among_the_users_is_not_taken_for_another_grid(tmp_path, size, snr, interferers):
    link = l2box.Link(*size, 4, slot="block:pilots=24:data=144", interferers=interferers)
    draw_file(tmp_path / "in.npz", link, snr=snr, vectors=400)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not heard")  # some users are too weak to prove
        users = detect_file(tmp_path / "in.npz", tmp_path / "out.npz", detector="ep").users
    assert users.heard.any() and (users.fits == users.heard).all()


def test_a_user_who_sends_only_pilots_is_named(detect):
    with pytest.warns(UserWarning, match="user 1 of 3"):
        assert not detect({"y": Y - SENT[:, 1:2] * H[:, 1], "y_pilot": Y_PILOT, "pilots": PILOTS}).fits


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"pilots": PILOTS[:11]}, {}, "pilots is 11x3, y_pilot is 12x9, which do not fit"),
        ({"y_pilot": Y_PILOT[:, :8]}, {}, "do not fit"),
        ({"pilots": PILOTS[:2], "y_pilot": Y_PILOT[:2]}, {}, "fewer pilots than users"),
        ({"pilots": PILOTS * [1, 0, 1]}, {}, "user 1 has no pilot"),
        ({"pilots": PILOTS[:, [0, 1, 1]]}, {}, "users 1 and 2 have the same pilots"),
        ({"y_pilot": Y_PILOT * np.nan}, {}, "y_pilot in .* NaN"),
        ({"y_pilot": None, "pilots": SENT}, {}, "no place is left for data"),
        ({"pilots": None, "h": H}, {"detector": "receiver"}, "needs the variable pilots"),
        ({}, {"axes": "bu"}, "--axes is for a file with h"),
        ({"S": np.eye(9)}, {"covariance": "S"}, "the noise is estimated"),
        ({}, {"detector": "kbest"}, "soft output"),
    ],
)
def test_refusals_name_the_cause(detect, changes, options, message):
    with pytest.raises(ValueError, match=message):
        detect({name: each for name, each in (BLOCK | changes).items() if each is not None}, **options)


def test_what_was_heard_is_printed_and_stored(detect, tmp_path):
    turned = GRID["y"] * np.exp(2j * np.pi * (0.02 * np.arange(14)[:, None] - 0.1 * np.arange(24)))[..., None]
    detected = detect(GRID | {"y": turned})
    assert re.search(r"user 1: heard in 2 of 2 slots, SNR \d\d.\d dB, delay 0.10.*offset 0.0[12]", detected.summary)
    with np.load(tmp_path / "out.npz") as file:
        assert file["user_heard"].all() and file["user_fits"].shape == (2,) and file["user_snr"].shape == (2, 2)
        np.testing.assert_allclose(file["user_delay"], 0.1, atol=0.01)
        np.testing.assert_array_equal(file["user_offset"], detected.users.offset)


@pytest.mark.parametrize(
    ("pilots", "message"),
    [(GRID["pilots"] * np.sign(gaussian(14, 24, 1).real), "not heard"), (GRID["pilots"] / 2**0.5, "pilots' scale")],
)
def test_wrong_pilots_do_not_pass(detect, pilots, message):
    with pytest.warns(UserWarning, match=message):
        detected = detect(GRID | {"pilots": pilots})
    assert (detected.fits, detected.misfit_users) == (False, (0, 1)) and message in detected.summary


@pytest.mark.parametrize("antennas", [1, 4])
def test_matlab_drops_the_axis_of_one_user_and_of_one_antenna(detect, antennas):
    sent = l2box.Link(antennas, 1, slot="nr:prbs=2:spread=0").draw_slots(1, 40)  # a flat channel is no offset
    arrays = {"y": sent.y[0], "pilots": sent.pilots, "sent": sent.symbols[0], "data": sent.data}
    detected = detect({name: each.transpose(0, 1).squeeze().numpy() for name, each in arrays.items()}, "v5.mat")
    assert (detected.symbol_errors, detected.fits) == (0, True)


@pytest.mark.parametrize("subcarriers", [12, 24])
@pytest.mark.parametrize("is_swapped", [False, True])
def test_a_grid_of_12_symbols_is_read_in_either_order(detect, subcarriers, is_swapped):
    arrays = {name: each[..., :12, :subcarriers, :] for name, each in GRID.items()}
    detected = detect({name: each.swapaxes(-3, -2) if is_swapped else each for name, each in arrays.items()})
    assert detected.symbol_errors == 0 and f"12 symbols and {subcarriers} subcarriers" in detected.summary


def test_a_file_may_hold_a_mask_for_each_user(detect):
    data = SLOTS.data[..., None].numpy() & (np.arange(14)[:, None, None] // 7 == [0, 1])
    y = GRID["y"] - (SLOTS.h.numpy() @ (GRID["sent"] * ~data)[..., None])[..., 0]
    np.testing.assert_allclose(detect({"y": y, "pilots": GRID["pilots"], "data": data}).symbols, GRID["sent"] * data)


def test_a_mask_or_a_fading_that_is_wrong_is_named(detect):
    for extra, message in (
        ({"data": np.ones((14, 24))}, "overlaps"),
        ({"data": [1]}, "mask"),
        ({"fading": "x"}, "slot"),
    ):
        with pytest.raises(ValueError, match=message):
            detect(GRID | extra)


@pytest.mark.parametrize("subcarriers", [12, 48])
@pytest.mark.parametrize("step", [1, 2])
def test_tracking_pilots_do_not_transpose_a_grid_of_12_symbols(detect, subcarriers, step):
    pilots = np.zeros((subcarriers, 12, 1))
    pilots[::2, [2, 9]] = pilots[0, ::step] = 1
    sent = l2box.load("mmse").qam.slice(torch.tensor(gaussian(subcarriers, 12, 1))).numpy() * (pilots == 0)
    arrays = {"y": (pilots + sent) * H[:4, 0] + 0.01 * gaussian(subcarriers, 12, 4), "pilots": pilots, "sent": sent}
    if step == 2:
        with pytest.raises(ValueError, match="add the variable first_axis"):
            detect(arrays)
        arrays["first_axis"] = "subcarriers"
    detected = detect(arrays)
    assert detected.symbol_errors == 0 and f"12 symbols and {subcarriers} subcarriers" in detected.summary
