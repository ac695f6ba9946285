"""Signals that the model does not fit, and sound ones. docs/measure/fit.py draws the links of the property tests."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from array_files import gaussian, transmit

import l2box

MEASURE = Path(__file__).parents[2] / "docs/measure"
with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(MEASURE)
    LINKS = runpy.run_path(str(MEASURE / "fit.py"))
H = gaussian(128, 16, 4)
SENT = transmit(H, (128,))[1]
EVERYONE = (0, 1, 2, 3)
FAULTS = {
    "8-PSK": (np.exp(0.25j * np.pi * np.random.default_rng(0).integers(8, size=(128, 4))), EVERYONE),
    "DFT-spread": (np.fft.fft(SENT, axis=0, norm="ortho"), EVERYONE),
    "rotated": (SENT * np.exp(1j * np.radians(20)), EVERYONE),
    "frequency offset": (SENT * np.exp(0.01j * np.arange(128))[:, None], EVERYONE),
    "one rotated": (SENT * np.exp(1j * np.radians([0, 15, 0, 0])), (1,)),
    "silent": (SENT * [1, 1, 0, 1], (2,)),
    "three silent": (SENT * [0, 1, 0, 0], (0, 2, 3)),
}


def received(sent, h=H, n0=0.01):
    return {
        "y": (h @ sent[..., None])[..., 0] + np.sqrt(n0) * gaussian(len(sent), h.shape[-2], seed=5),
        "h": h,
        "n0": n0,
    }


@pytest.fixture
def detect(tmp_path):
    """Keeps the warnings as one text."""

    def run(arrays, **options):
        np.savez(tmp_path / "in.npz", **arrays)
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = l2box.detect_file(
                tmp_path / "in.npz", tmp_path / "out.npz", detector="ep", overwrite=True, **options
            )
        run.warned = "\n".join(str(each.message) for each in caught)
        return found

    return run


@pytest.mark.parametrize("h", [H, H[0]], ids=["many channels", "one"])
@pytest.mark.parametrize("fault", FAULTS)
def test_the_users_are_named_and_no_flag_silences_it(tmp_path, detect, fault, h):
    sent, users = FAULTS[fault]
    arrays = received(sent, h) | {"large": 10 * np.eye(16)}
    for options in ({"covariance": "estimate"}, {"covariance": "large"}, {"n0": 1}, {"qam": 16, "grid": "unit"}, {}):
        detected = detect(arrays, **options)
        assert (detected.fits, detected.misfit_users) == (False, users), options
    assert "do not fit" in detected.summary
    assert all(words in detect.warned for words in ("no supported grid", "phase error", "silent user"))
    assert "--covariance" not in detect.warned
    with np.load(tmp_path / "out.npz") as file:
        assert not file["fits"] and tuple(np.flatnonzero(~file["user_fits"])) == users


def test_a_sound_file_is_said_to_fit(tmp_path, detect):
    for options in ({}, {"covariance": "estimate"}):
        detected = detect(received(SENT), **options)
        assert (detected.fits, detected.misfit_users, detect.warned) == (True, (), "")
    assert "as well as the noise allows" in detected.summary
    with np.load(tmp_path / "out.npz") as file:
        assert file["fits"] and file["user_fits"].tolist() == [True] * 4


def test_on_a_square_link_too_an_overstated_noise_hides_nothing(detect):
    arrays = received(FAULTS["silent"][0], H[:, :4], 1e-4) | {"batch_first": 1}
    assert detect(arrays).misfit_users == (2,)
    assert 2 in detect(arrays, n0=1.0).misfit_users


def test_a_square_channel_that_has_nothing_to_do_with_y_is_not_passed_in_silence(detect):
    detect(received(SENT, H[:, :4], 1e-4) | {"h": H[:, 4:8], "batch_first": 1})
    assert "error in h, measures" in detect.warned


@pytest.mark.parametrize("with_sent", [False, True])
@pytest.mark.parametrize("steps", [0, 1], ids=["BPSK", "pi/2-BPSK"])
def test_bpsk_on_a_diagonal_is_not_called_qpsk_and_the_advice_works(detect, steps, with_sent):
    zero = np.exp(0.25j * np.pi) * 1j ** (steps * np.arange(128) % 2)[:, None]
    arrays = received(zero * np.sign(SENT.real))
    with pytest.raises(ValueError, match="BPSK: only two points are used at a time") as refusal:
        detect(arrays | ({"sent": zero * np.sign(SENT.real)} if with_sent else {}))
    assert "QPSK" not in str(refusal.value)
    detect(arrays, qam=4)
    assert "only two points" in detect.warned
    np.testing.assert_array_equal(detect(arrays | {"h": H * zero[..., None]}, qam=2).bits[..., 0], SENT.real < 0)


def test_qpsk_whose_bits_are_all_zero_is_not_taken_for_bpsk(detect):
    sent = np.full((128, 4), np.exp(0.25j * np.pi))
    assert (detect(received(sent) | {"qam": 4, "sent": sent}).symbol_errors, detect.warned) == (0, "")


def test_clipped_and_one_bit_samples_are_among_the_causes(detect):
    arrays = received(SENT)
    parts = arrays["y"].view(float)
    assert not detect(arrays | {"y": parts.clip(-1.5, 1.5).view(complex)}, grid="unit").fits
    assert "clipped or few-bit samples" in detect.warned
    with pytest.raises(ValueError, match="clipped or few-bit samples"):
        detect(arrays | {"y": (np.sign(parts) / np.sqrt(2)).view(complex)})


def test_an_snr_in_place_of_n0_is_named(detect):
    with pytest.raises(ValueError, match="n0 exceeds the received power"):
        detect(received(SENT, H[:, :4]) | {"n0": 26, "batch_first": 1})
    detect(received(SENT) | {"n0": 26})
    assert "n0 exceeds the received power" in detect.warned


def test_zeros_in_sent_are_skipped_but_a_user_who_sent_nothing_is_named(detect):
    sent = SENT.copy()
    sent[:12], sent[12:50, 3] = 0, 0
    detected = detect(received(sent) | {"sent": sent})
    assert "0 symbol errors in 426" in detected.summary and detected.fits and not detect.warned
    sent[:, 1] = 0
    assert detect(received(sent) | {"sent": sent}).misfit_users == (1,)


def test_the_plot_shows_each_users_symbols_over_its_own_points(tmp_path, detect, monkeypatch):
    figures = []
    monkeypatch.setattr("l2box.plots.figures.save_figure", lambda figure, *_: figures.append(figure))
    sent = np.stack([np.sign(SENT.real[:, 0]), FAULTS["rotated"][0][:, 1]], -1)
    detect(received(sent, H[..., :2], 1e-6), qam=[2, 16], plot=tmp_path / "symbols.pdf")
    assert [axes.get_title() for axes in figures[0].axes] == ["User 0", "User 1: does not fit"]
    for axes, own, order in zip(figures[0].axes, sent.T, (2, 16), strict=True):
        points, drawn = (each.get_offsets().data @ [1, 1j] for each in axes.collections)
        assert len(np.unique(points)) == order
        assert len(drawn) == 128 and np.abs(drawn[:, None] - own).min(1).max() < 0.01


def test_sound_links_get_no_warning():
    counts = LINKS["count_sound"](30, "ep", seed=1)
    assert [counts[kind, "warned"] for kind in LINKS["SOUND"]] == [0] * 6
    assert counts[LINKS["SOUND"][0], "links"] == 5


def test_faulty_links_are_caught():
    counts = LINKS["count_faulty"](12, "ep", seed=1)
    assert [counts[kind, "warned"] for kind in LINKS["FAULTS"]] == [4] * 3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("antennas", "users", "snr_db"), [(16, 2, 0), (8, 4, 0), (16, 2, -5)])
def test_reversed_antennas_do_not_pass_for_a_weak_signal(antennas, users, snr_db, tmp_path):
    y, h, n0, *_ = l2box.Link(antennas, users).draw(12, snr_db)
    np.savez(tmp_path / "in.npz", y=y.flip(-1), h=h, n0=n0[0])
    assert not l2box.detect_file(tmp_path / "in.npz", tmp_path / "out.npz", grid="unit", axes="nbu,nb").fits


@pytest.mark.filterwarnings("ignore:the noise in y", "ignore:the received power", "ignore:MMSE explains")
@pytest.mark.parametrize("fault", ["zero", "partly zero", "reversed", "unrelated", "one zero column"])
@pytest.mark.parametrize("stated", [True, False])
def test_fits_is_true_only_after_a_test(fault, stated, tmp_path):
    y, h, n0, sent = (part.numpy() for part in l2box.Link(16, 4).draw(12, 20)[:4])
    np.savez(tmp_path / "sound.npz", y=y, h=h, **{"n0": n0[0]} if stated else {})
    assert l2box.detect_file(tmp_path / "sound.npz", tmp_path / "sound-out.npz").fits
    y, h = {
        "zero": (y, 0 * h),
        "partly zero": (y, h * (np.arange(12) < 8)[:, None, None]),
        "reversed": (y[:, ::-1], h),
        "unrelated": (y[::-1], h),
        "one zero column": (y - h[..., 1] * sent[:, 1:2], h * np.float32([1, 0, 1, 1])),
    }[fault]
    np.savez(tmp_path / "in.npz", y=y, h=h, **{"n0": n0[0]} if stated else {})
    with pytest.warns(UserWarning, match="could not be tested|do not fit"):
        found = l2box.detect_file(tmp_path / "in.npz", tmp_path / "out.npz", grid="unit", axes="nbu,nb")
    with np.load(tmp_path / "out.npz") as written:
        assert not (found.fits or written["fits"] or written["user_fits"][1])
        assert written["user_fits"][0] == (fault == "one zero column")
    assert "explain y as well" not in found.summary
