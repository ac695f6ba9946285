import itertools
import random
import re

import numpy as np
import pytest
from array_files import WRITERS, cells, gaussian, real_form, transmit, write

import l2box
from l2box.files.signal_options import DetectOptions
from l2box.files.signals import open_signals, read_signals
from l2box.signals import detect_file, draw_file

H = gaussian(40, 9, 3)
Y, SENT = transmit(H, (40,), 1e-3)


def read(path):
    return read_signals(*open_signals(path, DetectOptions()), DetectOptions())


def advice(refusal):
    """The flags of a message's first advice, as keywords."""
    flags = re.search(r"pass((?: --[\w-]+ [\w,]*\w)+)", str(refusal))[1].split()
    return {flag[2:].replace("-", "_"): value for flag, value in zip(flags[::2], flags[1::2], strict=True)}


def parts(array, axis=-1):
    return np.stack([array.real, array.imag], axis)


def stored(layout, y, h, y_order, h_order):
    if layout == "real form":
        y, h = np.concatenate([y.real, y.imag], -1), real_form(h)
    y, h = y.transpose(y_order), h.transpose(h_order)
    if layout == "two variables":
        return {"y_re": y.real, "y_im": y.imag, "Hreal": h.real, "Himag": h.imag}
    return {"y": parts(y, layout), "H": parts(h, layout)} if isinstance(layout, int) else {"y": y, "H": h}


LAYOUTS = ["complex", "two variables", "real form", -1, 0, 1]
ORDERS = list(itertools.product(itertools.permutations(range(2)), itertools.permutations(range(3))))


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_complex_layout_and_axis_order_gives_the_same_decisions(tmp_path, kind):
    mmse = l2box.load("mmse")
    for layout, (y_order, h_order) in itertools.product(LAYOUTS, ORDERS):
        signals = read(write(tmp_path, kind, **stored(layout, Y[:7], H[:7], y_order, h_order)))
        symbols = signals.layout.restore(mmse(signals.y, signals.h, 1e-3))
        np.testing.assert_allclose(symbols, SENT[:7].transpose(y_order))


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_files_of_one_array_in_every_layout_and_order_give_the_same_decisions(tmp_path, suffix):
    """Text holds only a matrix, so there the vectors share a channel and no axis holds the parts."""
    text = suffix == ".csv"
    h, save = (H[0], np.savetxt) if text else (H[:7], np.save)
    y, sent = transmit(h, (7,), 1e-3)
    layouts = ["complex", "real form", *([] if text else [-1, 0, 1])]
    paths = [tmp_path / f"{name}{suffix}" for name in "yh"]
    for layout, y_order, h_order in itertools.product(layouts, [(0, 1), (1, 0)], itertools.permutations(range(h.ndim))):
        for path, array in zip(paths, stored(layout, y, h, y_order, h_order).values(), strict=True):
            save(path, array)
        detected = detect_file(paths[0], tmp_path / "out.npz", h_file=paths[1], detector="zf", n0=1e-3, overwrite=True)
        np.testing.assert_allclose(detected.symbols, sent.transpose(y_order))


@pytest.mark.parametrize("size", [(2, 2), (4, 2), (2, 1), (5, 5), (12, 12), (12, 4)])
def test_sizes_that_fit_several_readings_are_right_or_refused_with_a_way_that_is(detect, size):
    """With 12 vectors, some axes have one length, or the length of an axis of parts."""
    h = gaussian(12, *size)
    y, sent = transmit(h, (12,), 1e-7)
    for layout, (y_order, h_order) in random.Random(0).sample(list(itertools.product(LAYOUTS, ORDERS)), 30):
        arrays = stored(layout, y, h, y_order, h_order) | {"n0": 1e-7}
        try:
            detected = detect(arrays)
        except ValueError as refusal:
            assert re.search("--axes|--batch-axis", str(refusal))
            letters = ["".join(axes[axis] for axis in order) for axes, order in (("nbu", h_order), ("nb", y_order))]
            if isinstance(layout, int):
                letters = [each + "c" if layout < 0 else each[:layout] + "c" + each[layout:] for each in letters]
            detected = detect(arrays, axes=",".join(letters))
        np.testing.assert_allclose(detected.symbols, sent.transpose(y_order))


@pytest.mark.parametrize("size", [(9, 4), (4, 4)])
def test_sionnas_grids(detect, size):
    h = gaussian(3, 1, 5, *size)
    y, sent = transmit(h, (3, 6, 5), 1e-7)
    grid = h.reshape(3, 1, 1, 5, size[0], 2, 2).transpose(0, 1, 4, 5, 6, 2, 3)
    arrays = {"y": y[:, None].transpose(0, 1, 4, 2, 3), "h_freq": grid, "no": [1e-7, 2e-7, 1e-7]}
    for options in ({}, {"axes": "nbuun"}, {"axes": "nnbuunn,nnbnn"}):
        detected = detect(arrays, **options)
        np.testing.assert_allclose(detected.symbols, sent[:, None].transpose(0, 1, 4, 2, 3))
        assert detected.llr.shape == (3, 1, 4, 4, 6, 5)


@pytest.mark.parametrize("users", [1, 2])
def test_5g_toolboxs_grids_which_lose_the_axis_of_one_layer(detect, users):
    h = gaussian(12, 14, 4, users)
    y, sent = transmit(h, (12, 14))
    arrays = {"rxGrid": y, "hest": h.squeeze(), "n0": 1e-4}
    for options in ({}, {"axes": "nnbu"}):
        np.testing.assert_allclose(detect(arrays, "v5.mat", **options).symbols, sent)


def test_axes_of_length_one_are_optional(detect):
    h = gaussian(40, 3, 3)
    y, sent = transmit(h, (40,), 1e-8)
    detected = detect({"h": h[None, :, :, None], "y": y[:, None], "n0": 1e-8, "s": sent}, batch_axis="first")
    assert (detected.symbols.shape, detected.symbol_errors) == ((40, 1, 3), 0)


@pytest.mark.parametrize("kind", ["v5.mat", "v7.mat"])
def test_a_struct_of_cells(detect, kind):
    run = {"H": cells(H), "y": cells(Y[..., None]), "n0": 1e-3, "qam": 16, "sent": SENT, "note": "uplink"}
    assert detect({"run": run}, kind).symbol_errors == 0


def test_sent_symbols_may_be_stored_as_y_is(detect):
    wrong = SENT * np.where(np.arange(40) == 7, -1, 1)[:, None]
    for layout, sent in ((1, parts(wrong.T, 1)), ("real form", np.concatenate([wrong.real, wrong.imag], -1).T)):
        assert detect(stored(layout, Y, H, (1, 0), (1, 2, 0)) | {"x": sent, "n0": 1e-3}).symbol_errors == 3


def test_integers_from_a_converter(detect):
    arrays = {"y": parts(2000 * Y).round().astype("i2"), "h": parts(2000 * H).round().astype("i2"), "n0": 4e3}
    np.testing.assert_allclose(detect(arrays).symbols, SENT)


def test_the_noise_of_one_real_part_is_not_taken_for_n0(detect):
    with pytest.warns(UserWarning, match="twice that of a real one"):
        detect(stored("real form", Y, H, (0, 1), (0, 1, 2)) | {"n0": 5e-4})


def test_a_square_channel_that_is_transposed_or_conjugated(detect):
    h = gaussian(40, 4, 4)
    y, sent = transmit(h, (40,), 1e-6)
    arrays = {"h": h.mT, "y": y, "n0": 1e-6, "batch_first": 1}
    with pytest.raises(ValueError, match="transposed") as refusal:
        detect(arrays)
    np.testing.assert_allclose(detect(arrays, **advice(refusal.value)).symbols, sent)
    with pytest.raises(ValueError, match="conjugated"):
        detect(arrays | {"h": h.conj()})


def test_no_way_is_offered_past_a_channel_that_does_not_explain_y(detect):
    with pytest.raises(ValueError, match="conjugate") as refusal:
        detect({"h": H.conj(), "y": Y, "n0": 1e-3})
    assert "pass" not in str(refusal.value)


@pytest.mark.parametrize("with_sent", [False, True])
@pytest.mark.parametrize("grid", ["unit", "integer"])
@pytest.mark.parametrize("orders", [[4, 4, 4], [64, 64, 64], [4, 16, 16], [256, 4, 64], [1024, 1024, 1024]])
def test_other_constellations_are_named_and_the_advice_works(detect, orders, grid, with_sent):
    batch = l2box.Link(9, 3, orders).draw(60, 50)
    sent = batch.symbols.numpy() * (np.sqrt(2 * (np.array(orders) - 1) / 3) if grid == "integer" else 1)
    y = (batch.h.numpy() @ sent[..., None])[..., 0] + 1e-3 * gaussian(60, 9)
    arrays = {"y": y, "h": batch.h.numpy(), "n0": 1e-6} | ({"sc": sent} if with_sent else {})
    with pytest.raises(ValueError, match=f"{min(orders)}-QAM") as refusal:
        detect(arrays)
    detected = detect(arrays, **advice(refusal.value))
    np.testing.assert_array_equal(detected.bits, batch.bits)
    np.testing.assert_allclose(detected.symbols, sent, rtol=1e-5)
    assert detected.symbol_errors == (0 if with_sent else None)


def test_one_qpsk_vector_on_the_integer_grid(detect):
    h = gaussian(40, 40)
    y, sent = (np.sqrt(2) * each[:, None] for each in transmit(h, (), 0.2, qam=4))
    with pytest.raises(ValueError, match=r"QPSK.* pass --grid integer --qam 4"):
        detect({"Hc": h, "yc": y, "sc": sent}, "v5.mat", "zf")


def test_bpsk_and_psk_are_never_detected_silently(detect):
    bpsk, psk = np.sign(SENT.real) + 0j, np.exp(0.25j * np.pi * np.arange(120).reshape(40, 3))
    for extra in ({}, {"sent": bpsk.real}):
        arrays = {"h": H, "y": Y + (H @ (bpsk - SENT)[..., None])[..., 0], "n0": 1e-3} | extra
        with pytest.raises(ValueError, match="BPSK") as refusal:
            detect(arrays)
        np.testing.assert_array_equal(detect(arrays, **advice(refusal.value)).bits[..., 0], bpsk.real < 0)
    with pytest.warns(UserWarning, match="PSK"):
        detect({"h": H, "y": Y + (H @ (psk - SENT)[..., None])[..., 0], "n0": 1e-3, "sent": psk})


def test_sound_files_raise_no_doubt(detect):
    rng = random.Random(0)
    for seed in range(30):
        antennas, users = rng.choice([(2, 1), (4, 4), (8, 7), (16, 4), (4, 6)])
        each, qam = rng.choice([1, 1, 50]), rng.choice([4, 16, 64, 256])
        channel = rng.choice(["rayleigh", "kronecker:rx=0.9", "rician:k=10"])
        link = l2box.Link(antennas, users, qam, channel, vectors_per_channel=each, power_spread=rng.choice([0, 30]))
        batch = link.draw(rng.choice([50, 100]), rng.uniform(5, 60), seed)
        arrays = {name: getattr(batch, name).numpy() for name in ("y", "h", "n0")}
        assert detect(arrays, qam=qam, batch_axis="first").llr.shape == batch.bits.shape


def test_very_noisy_pages_are_not_taken_for_another_order(tmp_path, detect):
    h = gaussian(3, 1, 16, 4)
    y, _ = transmit(h, (3, 8), 12.0)
    assert detect({"h": h.transpose(2, 3, 1, 0), "y": y.T, "n0": 12.0}).symbols.shape == (4, 8, 3)
    h = gaussian(2, 4, 2)
    path = write(tmp_path, "plain.npz", h=h, y=transmit(h, (2,), 50.0)[0], n0=50.0)
    assert read(path).layout.option == "nbu,nb"


def coloured(h, strong):
    """Noise 40 dB stronger along two directions than elsewhere: y, the sent symbols and the covariance."""
    y, sent = transmit(h, (300,), 1e-4)
    return y + gaussian(300, 2, seed=7) @ strong.T, sent, 1e-4 * np.eye(9) + strong @ strong.conj().T


@pytest.mark.parametrize("h", [H[0], gaussian(300, 9, 3)], ids=["one channel", "many"])
def test_coloured_noise_is_whitened_or_named(detect, h):
    y, sent, covariance = coloured(h, gaussian(9, 2, seed=5) / 2)
    arrays = {"h": h, "y": y, "sent": sent, "n0": covariance.trace().real / 9}
    with pytest.warns(UserWarning, match="coloured.*--covariance estimate"):
        assert detect(arrays).symbol_errors > 20
    assert detect(arrays, covariance="estimate").symbol_errors == 0
    assert detect(arrays | {"S": parts(covariance)}, covariance="S").symbol_errors == 0
    expected = l2box.load("mmse").llr(y, h, covariance=covariance)
    np.testing.assert_allclose(detect(arrays | {"covariance": covariance}).llr, expected, rtol=1e-6)


def test_colour_within_the_channels_range_is_named_too(detect):
    y, *_ = coloured(H[0], H[0, :, :2] / 3)
    with pytest.warns(UserWarning, match="times n0"), pytest.warns(UserWarning, match="users 0, 1 of 3.*interference"):
        detect({"h": H[0], "y": y, "n0": 0.2})


def test_a_covariance_is_advised_where_it_mends_the_fit(detect):
    y, sent, covariance = coloured(H[0], H[0] @ np.outer([0.2, 0.11j, -0.07 + 0.05j], [1, 0]))
    arrays = {"h": H[0], "y": y, "sent": sent, "n0": covariance[0, 0].real}
    with pytest.warns(UserWarning, match="times n0"), pytest.warns(UserWarning, match="not fit.*--covariance estimate"):
        assert detect(arrays, detector="sphere").symbol_errors > 0
    mended = detect(arrays, detector="sphere", covariance="estimate")
    assert (mended.symbol_errors, mended.fits) == (0, True)


def test_a_covariance_for_each_vector_in_both_orders_and_in_the_real_form(detect):
    mixing = gaussian(40, 9, 9, seed=3) / 300
    covariance = 1e-3 * np.eye(9) + mixing @ mixing.conj().mT
    expected = l2box.load("mmse").llr(Y, H, covariance=covariance)
    first = {"y": Y, "h": H, "covariance": covariance}
    last = {name: np.moveaxis(each, 0, -1) for name, each in first.items()}
    real = stored("real form", Y, H, (0, 1), (0, 1, 2)) | {"covariance": real_form(covariance) / 2}
    for llr in (detect(first).llr, np.moveaxis(detect(last).llr, -1, 0), detect(real).llr):
        np.testing.assert_allclose(llr, expected, rtol=1e-6)


def test_n0_for_each_antenna_or_vector_or_both(detect):
    variances, mmse = np.geomspace(5e-4, 2e-3, 9), l2box.load("mmse")
    per_antenna = mmse.llr(Y, H, covariance=variances)
    for n0 in (variances, np.tile(variances, (40, 1))):
        np.testing.assert_allclose(detect({"y": Y, "h": H, "n0": n0}).llr, per_antenna)
    nine = {"y": Y[:9], "h": H[:9], "n0": variances}
    with pytest.raises(ValueError, match="--n0-per antenna or --n0-per vector"):
        detect(nine)
    np.testing.assert_allclose(detect(nine, n0_per="antenna").llr, per_antenna[:9])
    np.testing.assert_allclose(detect(nine, n0_per="vector").llr, mmse.llr(Y[:9], H[:9], variances))


def test_n0_beside_h_in_its_own_file(tmp_path, detect):
    expected = l2box.load("mmse").llr(Y, H, 1e-3)
    for name, options in (("N0", {}), ("sigma2", {"n0": "sigma2"})):
        h_file = write(tmp_path, "v7.mat", h=H, **{name: 1e-3})
        np.testing.assert_allclose(detect({"y": Y}, h_file=h_file, **options).llr, expected)


def test_a_detector_that_loses_to_mmse_is_warned_of(detect):
    h = H * [1, 1e-2, 1e-3]
    arrays = {"h": h, "y": transmit(h, (40,), 1e-10)[0], "n0": 1e-10}
    with pytest.warns(UserWarning, match="MMSE explains y better than l2box.*--detector general"):
        detect(arrays, detector="l2box:backend=torch")
    detect(arrays, detector="zf")


def test_symbols_and_llrs_come_from_one_solve(detect):
    class Counting(type(l2box.load("mmse"))):
        calls = 0

        def run(self, problem, *, soft):
            self.calls += 1
            return super().run(problem, soft=soft)

    detector = Counting(16)
    assert detect({"y": Y, "h": H, "n0": 1e-3}, detector=detector).llr is not None
    assert detector.calls == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n0": 0.1, "covariance": "estimate"}, "not both"),
        ({"covariance": "S"}, "no variable 'S' for --covariance"),
        ({"covariance": "estimate"}, "twice as many vectors as antennas"),
        ({"qam": [4, 16]}, "2 orders, but there are 3 users"),
        ({"axes": "nxu"}, "cannot read 'nxu'"),
        ({"axes": "nub"}, "do not fit --axes nub"),
        ({"grid": "odd"}, "grid: input should be 'unit' or 'integer'"),
        ({"qam": 4, "detector": l2box.load("mmse")}, "detects 16-QAM"),
    ],
)
def test_refusals_name_the_cause(detect, options, message):
    with pytest.raises(ValueError, match=message):
        detect({"y": Y[:5], "h": H[:5], "n0": 1e-3}, **options)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_drawn_mixed_orders_are_detected_at_home(tmp_path, monkeypatch, suffix):
    monkeypatch.setenv("HOME", str(tmp_path))
    link = l2box.Link(9, 3, [64, 4, 16])
    draw_file(f"~/in{suffix}", link, snr=50, vectors=20, batch_axis="last")
    detected = detect_file(f"~/in{suffix}", "~/out.npz", detector="ep")
    np.testing.assert_array_equal(detected.bits, np.moveaxis(link.draw(20, 50).bits.numpy(), 0, -1))
    assert detected.symbol_errors == 0
    assert (tmp_path / "out.npz").exists()
