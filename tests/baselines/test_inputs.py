"""Awkward numbers, shared channels and impossible requests, for every rival."""

import numpy as np
import pytest
import torch

import l2box
from l2box.baselines import BASELINES
from l2box.evaluation.counts import count_errors

SOFT = ("zf", "mmse", "search", "ep", "vamp", "oampnet")
every_rival = pytest.mark.parametrize("name", BASELINES)
every_precision = pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])


def setting(name, antennas=8, users=4, snr_db=300, vectors=40, dtype=torch.complex64, **link):
    # TASER's published step oscillates on some tall channels, at any SNR.
    detector = l2box.load(name, 4, step=0.5) if name == "taser" else l2box.load(name)
    return detector, l2box.Link(antennas, users, detector.qam.order, **link).draw(vectors, snr_db, dtype=dtype)


def outputs(detector, y, h, n0):
    return [detector.estimate(y, h, n0), *([detector.llr(y, h, n0)] if detector.has_llr else [])]


@every_rival
@every_precision
@pytest.mark.parametrize("n0", [1e-10, 1e-40, 0])
def test_no_errors_without_noise(name, dtype, n0):
    detector, batch = setting(name, 16, dtype=dtype)
    for output in outputs(detector, batch.y, batch.h, n0):
        assert output.isfinite().all()
        assert output.dtype.to_real() == dtype.to_real()
    assert count_errors(detector(batch.y, batch.h, n0), batch, detector.qam).bit_errors == 0
    if name in SOFT:
        assert torch.equal((detector.llr(batch.y, batch.h, n0) > 0).long(), batch.bits)


@pytest.mark.parametrize("name", [*SOFT, "admin", "kbest", "sphere"])
def test_single_precision_adds_no_error_floor_on_ill_conditioned_channels(name):
    detector, batch = setting(name, 8, 8)
    h = batch.h.clone()
    h[..., 0] = h[..., 1] + 1e-3 * h[..., 0]
    y = (h @ batch.symbols[..., None])[..., 0]
    assert count_errors(detector(y, h, 1e-12), batch, detector.qam).bit_errors == 0


@every_rival
def test_one_qpsk_user(name):
    detector, y = l2box.load(name, 4), np.array([1 + 1j]) / np.sqrt(2)
    assert detector.bits(y, [[1]], 0.1).tolist() == [[0, 0]]
    if name in SOFT:
        np.testing.assert_allclose(detector.llr(y, [[1]], 0.1), [[-20, -20]])


@every_rival
@pytest.mark.parametrize("scale", [1e-15, 1e-7, 0.04, 30, 1e7, 1e15])
def test_a_common_scale_changes_nothing(name, scale):
    detector, (y, h, n0, *_) = setting(name, snr_db=14)
    assert torch.equal(detector(y * scale, h * scale, n0 * scale**2), detector(y, h, n0))


@every_rival
@pytest.mark.parametrize("n0", [0, 1e-2])
@pytest.mark.parametrize("silent", [0, 2, 3])
def test_silent_users_and_channels_leave_the_rest_alone(name, n0, silent):
    detector, batch = setting(name, 16)
    h = batch.h.clone()
    h[0], h[1:20, :, silent] = 0, 0
    y = (h @ batch.symbols[..., None])[..., 0]
    results = outputs(detector, y, h, n0)
    assert all(result.isfinite().all() for result in results)
    heard = h.abs().sum(-2) > 0
    torch.testing.assert_close(detector(y, h, n0)[heard], batch.symbols[heard])
    torch.testing.assert_close(results[0][20:], detector.estimate(y[20:], h[20:], n0), atol=1e-4, rtol=0)
    if name in SOFT:
        assert results[1][~heard].abs().max() < 1e-6


@every_rival
@every_precision
@pytest.mark.parametrize("n0", [0, 1e-7, 1e-3, 1e30])
def test_degenerate_inputs_give_finite_output(name, dtype, n0):
    detector, (y, h, *_) = setting(name, 4, 3, 10, 8, dtype)
    h[0, :, 1] = h[0, :, 0]
    h[1] = 1
    h[2, :, 1] *= 1e-20
    h[3, :, 1] *= 1e-6
    h[4, 1:] = 0
    y[5] = 0
    for received in (y, y * 1e5, y * 1e15):
        assert all(output.isfinite().all() for output in outputs(detector, received, h, n0))


@every_rival
@pytest.mark.parametrize("n0", [0, 0.1])
def test_more_users_than_antennas(name, n0):
    detector, (y, h, *_) = setting(name, 2, 4, 20)
    if name in ("zf", "kbest"):
        with pytest.raises(ValueError, match="as many antennas as users, got 2x4"):
            detector(y, h, n0)
    else:
        assert all(output.isfinite().all() for output in outputs(detector, y, h, n0))


@every_rival
@pytest.mark.parametrize("snr_db", [12, (5, 20)], ids=["one n0", "an n0 for each vector"])
def test_a_shared_channel_gives_what_its_copies_give(name, snr_db):
    detector, (y, h, n0, *_) = setting(name, 7, 3, snr_db, 12, torch.complex128, vectors_per_channel=4)
    copies = h.expand(3, 4, 7, 3).clone()
    for shared, copied in zip(outputs(detector, y, h, n0), outputs(detector, y, copies, n0), strict=True):
        torch.testing.assert_close(shared, copied, rtol=1e-6, atol=1e-7)


@every_rival
def test_inputs_are_left_as_they_were_and_an_empty_batch_works(name):
    detector, batch = setting(name, snr_db=10)
    inputs = [part.clone() for part in batch[:3]]
    outputs(detector, *inputs)
    assert all(map(torch.equal, inputs, batch))
    assert detector(batch.y[:0], batch.h[:0], 0.1).shape == (0, 4)


@every_rival
def test_options_rebuild_the_detector(name):
    detector, _ = setting(name)
    assert l2box.load(name, **detector.options).options == detector.options
    assert detector.has_llr == (name in SOFT)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("taser", {}, "QPSK only"),
        ("kbest", {"k": 0}, "k must be at least 1"),
        ("kbest", {"k": 10**9}, "k must be at most"),
        ("ep", {"smoothing": 1.5}, "smoothing must be between"),
        ("vamp", {"damping": 0}, "damping must be positive"),
        ("vamp", {"iterations": 0}, "iterations must be at least 1"),
        ("admin", {"gamma": 3}, "gamma must be between"),
        ("ocd-box", {"step": "long"}, "step must be a finite number"),
        ("admm", {"rho": -1}, "rho must be positive"),
        ("ps-admm", {"alpha": [0.1]}, "one value per bit plane"),
        ("ps-admm", {"rho": 0.1, "alpha": [0.05, 0.4]}, "plane 2 must be below"),
        ("mmse", {"iterations": 3}, "unknown mmse option"),
    ],
)
def test_bad_options_are_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        l2box.load(name, **options)


@pytest.mark.parametrize(
    ("name", "options", "users", "message"),
    [
        ("sphere", {}, 128, "at most 64 users, got 128x128"),
        ("sphere", {"max_nodes": 1000}, 16, "max_nodes=1,000"),
        ("taser", {"qam": 4}, 600, "at most 512 users"),
        *((name, {}, 2, "needs n0") for name in ("mmse", "admin", "ep", "vamp")),
    ],
)
def test_impossible_requests_are_refused(name, options, users, message):
    batch = l2box.Link(users, users).draw(1, 5)
    with pytest.raises(ValueError, match=message):
        l2box.load(name, **options)(batch.y, batch.h)
