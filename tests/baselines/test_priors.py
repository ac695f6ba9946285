"""An order for each user, and priors, against answers that share no code with the detectors."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import log_expit, logsumexp, softmax

import l2box
from l2box.link.sionna_import import import_sionna

ORDERS = [64, 4, 256, 16, 4, 16, 64]
ONE_ORDER = ["admin", "admm", "kbest", "ocd-box", "ps-admm", "sphere", "taser", "vamp"]


def axis(order):
    """One real axis of TS 38.211's constellation: its unit-energy levels, and their labels (levels, planes)."""
    planes = order.bit_length() // 2
    labels = np.array(list(itertools.product([0, 1], repeat=planes)))
    levels = 1.0 - 2 * labels[:, -1]
    for depth in range(1, planes):
        levels = (1 - 2 * labels[:, -1 - depth]) * (2**depth - levels)
    return levels / np.sqrt(2 * (order - 1) / 3), labels


def draw(orders, antennas, n0, vectors=6):
    """y, h, the symbols, their bits, and priors that mostly agree with the bits."""
    rng, width = np.random.default_rng(0), max(orders).bit_length() - 1
    bits, symbols = np.zeros((vectors, len(orders), width), int), np.zeros((vectors, len(orders)), complex)
    for (user, order), part in itertools.product(enumerate(orders), (0, 1)):
        levels, labels = axis(order)
        sent = rng.integers(len(levels), size=vectors)
        symbols[:, user] += levels[sent] * 1j**part
        bits[:, user, part : 2 * labels.shape[1] : 2] = labels[sent]
    h, noise = (rng.normal(size=(vectors, antennas, count, 2)) @ [1, 1j] / np.sqrt(2) for count in (len(orders), 1))
    used = 2 ** np.arange(width) < np.array(orders)[:, None]
    prior = used * rng.normal(2 * (2 * bits - 1), 2)
    return (h @ symbols[..., None] + np.sqrt(n0) * noise)[..., 0], h, symbols, bits, prior


def textbook_ep(y, h, n0, orders, prior):
    """Extrinsic LLRs, from the dense real model on the unit-energy grid."""
    a = np.block([[h.real, -h.imag], [h.imag, h.real]])
    gram, target = 2 * a.T @ a / n0, 2 * a.T @ np.r_[y.real, y.imag] / n0
    axes, floor = [], np.tile([1e-6 * (max(orders) - 1) / (order - 1) for order in orders], 2)
    for part, (user, order) in itertools.product((0, 1), enumerate(orders)):
        levels, labels = axis(order)
        place = user, slice(part, 2 * labels.shape[1], 2)
        axes.append((levels, labels, place, log_expit((2 * labels - 1) * prior[place]).sum(1)))

    def posterior(means, precisions):
        pairs = zip(axes, means, precisions, strict=True)
        logits = [known - q / 2 * (t - levels) ** 2 for (levels, _, _, known), t, q in pairs]
        first, second = np.array([softmax(w) @ np.c_[x, x**2] for w, (x, *_) in zip(logits, axes, strict=True)]).T
        return logits, first, np.maximum(second - first**2, floor)

    _, centre, variance = posterior(0 * target, 0 * target)
    lam, gamma = 1 / variance, centre / variance
    for _ in range(10):
        sigma = np.linalg.inv(gram + np.diag(lam))
        precision = 1 / sigma.diagonal() - lam
        mean = (sigma @ (target + gamma) / sigma.diagonal() - gamma) / precision
        logits, centre, variance = posterior(mean, precision)
        usable = 1 / variance > precision
        lam = np.where(usable, 0.9 * lam + 0.1 * (1 / variance - precision), lam)
        gamma = np.where(usable, 0.9 * gamma + 0.1 * (centre / variance - mean * precision), gamma)
    llr = np.zeros_like(prior)
    for weights, (_, labels, place, _) in zip(logits, axes, strict=True):
        llr[place] = [logsumexp(weights[bit == 1]) - logsumexp(weights[bit == 0]) for bit in labels.T] - prior[place]
    return llr


@pytest.mark.parametrize("name", ["zf", "mmse", "ep"])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("n0", [1e-4, 0])
def test_mixed_orders_give_no_errors_at_high_snr(name, dtype, n0):
    y, h, symbols, bits, _ = draw(ORDERS, 11, n0, 100)
    y, h, detector = y.astype(dtype), h.astype(dtype), l2box.load(name, ORDERS)
    np.testing.assert_allclose(detector(y, h, n0), symbols, atol=1e-6)
    np.testing.assert_array_equal(detector.bits(y, h, n0), bits)
    used = 2 ** np.arange(8) < np.array(ORDERS)[:, None]
    np.testing.assert_array_equal(np.sign(detector.llr(y, h, n0)), used * (2 * bits - 1))


@pytest.mark.parametrize("name", ["zf", "mmse", "ep", "vamp"])
@pytest.mark.parametrize("orders", [[16], [16, 16, 16]])
def test_one_order_as_a_list_is_that_order(name, orders):
    y, h, *_ = draw([16] * 3, 4, 0.2)
    listed, alone = (l2box.load(name, qam).detection(y, h, 0.2, soft=True) for qam in (orders, 16))
    np.testing.assert_array_equal(listed.estimate, alone.estimate)
    np.testing.assert_array_equal(listed.llr, alone.llr)


@pytest.mark.parametrize("orders", [[4] * 3, [16] * 5, [256] * 2, ORDERS])
@pytest.mark.parametrize("informed", [False, True])
def test_ep_matches_a_dense_solver(orders, informed):
    y, h, _, _, prior = draw(orders, len(orders) + 1, 0.3, 3)
    expected = [textbook_ep(y[n], h[n], 0.3, orders, informed * prior[n]) for n in range(len(y))]
    llr = l2box.load("ep", orders).llr(y, h, 0.3, prior=prior if informed else None)
    np.testing.assert_allclose(llr, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["mmse", "ep"])
def test_certain_interferers_are_as_good_as_absent(name):
    y, h, symbols, bits, _ = draw([16, 4, 64], 3, 0.5)
    prior = 1e4 * (2.0 * bits - 1)
    prior[:, 0] = 0
    alone = l2box.load("zf").llr(y - (h[..., 1:] @ symbols[:, 1:, None])[..., 0], h[..., :1], 0.5)
    llr = l2box.load(name, [16, 4, 64]).llr(y, h, 0.5, prior=prior)
    np.testing.assert_allclose(llr[:, :1, :4], alone, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("order", [4, 16, 64, 256])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex64, 1e-3), (torch.complex128, 1e-5)])
def test_mmse_with_a_prior_is_sionnas_mmse_pic(order, dtype, tolerance):
    n0, width = 5 / order, order.bit_length() - 1
    y, h, _, _, prior = map(torch.from_numpy, draw([order] * 5, 7, n0, 20))
    block = import_sionna("the test").mimo.MMSEPICDetector("bit", "app", 1, "qam", width, precision="double")
    theirs = block(y, h, n0 * torch.eye(7, dtype=h.dtype), prior)
    ours = l2box.load("mmse", order).llr(y.to(dtype), h.to(dtype), n0, prior=prior)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", ["mmse", "ep"])
@pytest.mark.parametrize("orders", [[16] * 4, ORDERS])
def test_a_zero_prior_changes_nothing(name, orders):
    y, h, _, _, prior = draw(orders, 7, 0.1, 20)
    detector = l2box.load(name, orders)
    plain, zero = (detector.detection(y, h, 0.1, prior=each, soft=True) for each in (None, 0 * prior))
    np.testing.assert_allclose(zero.estimate, plain.estimate, rtol=0, atol=1e-9)
    np.testing.assert_allclose(zero.llr, plain.llr, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("n0", [0, 0.1, 1e30])
@pytest.mark.parametrize("strength", [-1e38, 30, 1e38])
def test_ep_stays_finite_under_certain_and_wrong_priors(n0, strength):
    y, h, _, bits, _ = draw(ORDERS, 5, 0.1)
    h[0], h[1, :, 2] = 0, 0
    y, h = y.astype(np.complex64), h.astype(np.complex64)
    llr = l2box.load("ep", ORDERS).llr(y, h, n0, prior=strength * (2 * bits - 1))
    assert np.isfinite(llr).all()
    assert np.abs(llr[0]).max() < 1e-6


@pytest.mark.parametrize("name", ONE_ORDER)
def test_the_others_refuse_by_name(name):
    with pytest.raises(ValueError, match=f"^{name} needs one QAM order"):
        l2box.load(name, [4, 16])
    with pytest.raises(ValueError, match=f"^{name} takes no prior"):
        l2box.load(name, 4)([1], [[1]], 0.1, prior=[[0.0, 0.0]])
