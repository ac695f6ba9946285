"""Awkward inputs, for every detector."""

import math

import numpy as np
import pytest
import torch

import l2box
from l2box.catalog.kinds import DETECTORS

OTHERS = {
    "l2box with options": lambda qam: l2box.load("l2box", qam, equilibrate=True, guard=True, branches=2),
    "kernel": lambda qam: l2box.load("l2box", qam, equilibrate=True, guard=True, backend="kernel"),
    "plus": lambda qam: l2box.load("16x16-16qam-plus" if qam == 16 else "64x32-qpsk-plus"),
    "general": lambda qam: l2box.load("general", qam),
    "general in torch": lambda qam: l2box.load("general", qam, backend="torch"),
    "fused mmse": lambda qam: l2box.load("mmse", qam, backend="kernel"),
}


@pytest.fixture(params=[*DETECTORS, *OTHERS])
def make(request):
    return OTHERS.get(request.param, lambda qam: l2box.load(request.param, qam))


@pytest.fixture
def detector(make, request):
    return make(4 if "taser" in request.node.name else 16)


def draw(detector, antennas=8, users=4, vectors=12, snr_db=30):
    return l2box.Link(antennas, users, detector.qam.order).draw(vectors, snr_db, 3)


def outputs(detector, *arguments):
    return [detector.estimate(*arguments), *([detector.llr(*arguments)] if detector.has_llr else [])]


@pytest.mark.parametrize("n0", [1e-10, 1e-40, 0])
def test_no_noise(detector, n0):
    batch = draw(detector, snr_db=300)
    assert all(part.isfinite().all() for part in outputs(detector, batch.y, batch.h, n0))
    wrong = (detector.bits(batch.y, batch.h, n0) != batch.bits).sum()
    usual = draw(detector, snr_db=50)
    iterative = "iterations" in detector.options or "layers" in detector.options
    assert wrong <= (iterative and (detector.bits(usual.y, usual.h, usual.n0) != usual.bits).sum())
    if detector.has_llr and not wrong:
        assert torch.equal(detector.llr(batch.y, batch.h, n0) > 0, batch.bits > 0)


def test_one_qpsk_symbol(make):
    detector, y = make(4), [(1 + 1j) / math.sqrt(2)]
    assert detector.bits(y, [[1]], 0.1).tolist() == [[0, 0]]
    assert not detector.has_llr or (detector.llr(y, [[1]], 0.1) < 0).all()


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_units_do_not_matter(detector, scale):
    y, h, n0, *_ = draw(detector, snr_db=14)
    assert torch.equal(detector(y * scale, h * scale, n0 * scale**2), detector(y, h, n0))


@pytest.mark.parametrize("scale", [1e18, 1e30])
def test_a_y_in_other_units_than_h_is_detected_or_named(detector, scale):
    y, h, n0, *_ = draw(detector)
    try:
        assert all(part.isfinite().all() for part in outputs(detector, y * scale, h, n0))
    except ValueError as error:
        assert "units" in str(error)


@pytest.mark.parametrize("is_diagonal", [False, True])
def test_a_dead_antenna_is_left_out(detector, is_diagonal):
    y, h, n0, *_ = draw(detector, antennas=9)
    covariance = n0[0] * (torch.eye(9) + 0.1 * (not is_diagonal))
    y[:, 0] = h[:, 0] = covariance[0] = covariance[:, 0] = 0
    given, rest = (each.diagonal() if is_diagonal else each for each in (covariance, covariance[1:, 1:]))
    assert torch.equal(detector(y, h, covariance=given), detector(y[:, 1:], h[:, 1:], covariance=rest))


def test_a_silent_channel_and_a_silent_user(detector):
    batch = draw(detector, antennas=16)
    h = batch.h.clone()
    h[0], h[1, :, 2] = 0, 0
    y = batch.y + ((h - batch.h) @ batch.symbols[..., None])[..., 0]
    bits = detector.bits(y, h, batch.n0)
    assert torch.equal(bits[1, [0, 1, 3]], batch.bits[1, [0, 1, 3]])
    assert torch.equal(bits[2:], detector.bits(batch.y, batch.h, batch.n0)[2:])
    if detector.has_llr:
        llr = detector.llr(y, h, batch.n0)
        assert llr[0].abs().max() < 0.01 and llr[1, 2].abs().max() < 0.01


@pytest.mark.parametrize("n0", [0.01, 0])
@pytest.mark.parametrize("antennas", [8, 2])
def test_equal_columns_and_too_few_antennas(detector, antennas, n0):
    y, h, *_ = draw(detector, antennas)
    h[..., 1] = h[..., 0]
    try:
        assert all(part.isfinite().all() for part in outputs(detector, y, h, n0))
    except ValueError as error:
        assert antennas == 2 and "antennas" in str(error)


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize(("name", "index"), [("y", (5, 1)), ("h", (5, 1, 2)), ("n0", (5,))])
def test_a_value_that_is_not_finite_is_located(detector, name, index, value):
    batch = draw(detector)
    getattr(batch, name)[index] = value
    with pytest.raises(ValueError, match=rf"^{name} holds a NaN or infinity at index \(5,"):
        detector(*batch[:3])


@pytest.mark.parametrize("users", [1, 3])
def test_batch_shapes_and_layouts_agree(detector, users):
    y, h, n0, *_ = draw(detector, 7, users, vectors=6)
    whole = detector(y, h, n0)
    for part in (0, slice(1), slice(0), slice(None, None, 2)):
        assert torch.equal(detector(y[part], h[part], n0[part]), whole[part])
    assert torch.equal(detector(y.view(2, 3, 7), h.view(2, 3, 7, users), n0.view(2, 3)), whole.view(2, 3, users))
    assert torch.equal(detector(y.T.contiguous().T, h.conj().mH.contiguous().mT, n0), whole)
    assert torch.equal(detector(y.real, h.real, n0).real, detector(y.real + 0j, h.real + 0j, n0).real)
    backwards = detector(*(part.numpy()[::-1] for part in (y, h, n0)))
    assert backwards.dtype == np.complex64 and np.array_equal(backwards[::-1], whole.numpy())
    assert torch.equal(detector(y, h, n0.half()), whole)
    assert detector(y.cdouble(), h, n0).dtype == torch.complex128


def test_shared_channels_and_chunks_agree(detector, monkeypatch):
    y, h, n0, *_ = l2box.Link(7, 3, detector.qam.order, vectors_per_channel=4).draw(12, 20)
    shared = detector(y, h, n0)
    assert torch.equal(detector(y, h.repeat(1, 4, 1, 1), n0), shared)
    assert torch.equal(detector(y[1], h[1, 0], n0[1]), shared[1])
    monkeypatch.setattr("l2box.detector.chunks.CHUNK_BYTES", 1)
    assert torch.equal(detector(y, h, n0), shared)


def test_mistakes_with_n0_name_it(detector):
    y, h, n0, *_ = draw(detector)
    with pytest.raises(ValueError, match="n0 is a variance"):
        detector(y, h, -n0)
    with pytest.raises(ValueError, match="n0" if detector.has_llr else f"{detector.name} has no soft output"):
        detector.llr(y, h)
    if detector.needs_n0:
        with pytest.raises(ValueError, match="needs n0"):
            detector(y, h)


def test_wrong_shapes_and_sizes_are_refused(detector):
    y, h, n0, *_ = draw(detector)
    with pytest.raises(ValueError, match="as many leading axes"):
        detector(y.view(3, 4, 8), h[:4], 0.1)
    with pytest.raises(ValueError, match=r"y is \(12, 8\) and h is \(12, 4, 8\)"):
        detector(y, h.mT, n0)
    with pytest.raises(ValueError, match="users must be at most 2048"):
        detector(y, h[0, :, :1].expand(8, 10**6), n0)
    with pytest.raises(ValueError, match="the limit is"):
        detector(y[0].expand(10**10, 8), h[0], 0.1)
