"""Each rival against an answer that shares no code with it.

tests/data/rivals_*.npz hold inputs, and the outputs of the IIP-Group/massiveMIMOdetection simulator (Studer et al.)
run under Octave with its defaults and K = 5.
"""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

import l2box
from l2box.evaluation.counts import count_errors
from l2box.qam import Qam

DATA = Path(__file__).parents[1] / "data"
LEVELS = np.array([-3.0, -1, 1, 3])
ROOT_ES = np.sqrt(10)


def draw(antennas, users, snr_db, vectors=12, qam=16):
    batch = l2box.Link(antennas, users, qam).draw(vectors, snr_db, 1, dtype=torch.complex128)
    return batch.y.numpy(), batch.h.numpy(), batch.n0.numpy()


def real_problem(y, h, n0):
    """G / s2 and b / s2 of the real model on the odd-integer grid."""
    a = np.block([[h.real, -h.imag], [h.imag, h.real]])
    return a.T @ a / (5 * n0), a.T @ np.r_[y.real, y.imag] * ROOT_ES / (5 * n0)


def symbols(x):
    return (x[: len(x) // 2] + 1j * x[len(x) // 2 :]) / ROOT_ES


def moments(mean, precision):
    weights = softmax(-np.reshape(precision, (-1, 1)) / 2 * (mean[:, None] - LEVELS) ** 2, axis=1)
    return weights @ LEVELS, weights @ LEVELS**2 - (weights @ LEVELS) ** 2


def nearest(x):
    return LEVELS[np.abs(x[:, None] - LEVELS).argmin(1)]


def textbook_ep(y, h, n0):
    gram, target = real_problem(y, h, n0)
    lam, gamma = np.full(len(target), 1 / 5), np.zeros(len(target))
    for _ in range(10):
        sigma = np.linalg.inv(gram + np.diag(lam))
        precision = 1 / sigma.diagonal() - lam
        mean = (sigma @ (target + gamma) / sigma.diagonal() - gamma) / precision
        centre, variance = moments(mean, precision)
        variance = np.maximum(variance, 1e-5)
        usable = 1 / variance > precision
        lam = np.where(usable, 0.9 * lam + 0.1 * (1 / variance - precision), lam)
        gamma = np.where(usable, 0.9 * gamma + 0.1 * (centre / variance - mean * precision), gamma)
    return symbols(mean)


def textbook_vamp(y, h, n0):
    gram, target = real_problem(y, h, n0)
    r, p = np.zeros(len(target)), 1 / 5
    for _ in range(8):
        c = np.linalg.inv(gram + p * np.eye(len(r)))
        e = 1 / c.diagonal().mean()
        r1 = (e * c @ (target + p * r) - p * r) / (e - p)
        m, variances = moments(r1, e - p)
        v = max(variances.mean(), 1e-6)
        if (p2 := 1 / v - (e - p)) > 1e-3:
            r, p = 0.7 * (m / v - (e - p) * r1) / p2 + 0.3 * r, 1 / (0.7 / p2 + 0.3 / p)
    return symbols(m)


def textbook_ps_admm(y, h, n0):
    gram, target = real_problem(y, h, 1 / 5)
    rho, *alpha = np.array([0.2, 0.05, 0.1]) * gram.diagonal().mean()
    x0, dual, low, high = np.zeros((4, len(target)))
    for _ in range(20):
        low = np.clip((rho * (x0 - 2 * high) + dual) / (rho - alpha[0]), -1, 1)
        high = np.clip(2 * (rho * (x0 - low) + dual) / (4 * rho - alpha[1]), -1, 1)
        x0 = np.linalg.solve(gram + rho * np.eye(len(x0)), target + rho * (low + 2 * high) - dual)
        dual = dual + rho * (x0 - low - 2 * high)
    return symbols(x0)


def textbook_admm(y, h, n0):
    gram, target = real_problem(y, h, 1 / 5)
    rho = 0.2 * gram.diagonal().mean()
    z, dual = np.zeros((2, len(target)))
    iterates = []
    for _ in range(20):
        s = np.linalg.solve(gram + rho * np.eye(len(z)), target + rho * (z - dual))
        z = nearest(s + dual)
        dual = dual + s - z
        iterates.append(symbols(z))
    return min(iterates, key=lambda each: np.linalg.norm(y - h @ each))


@pytest.mark.parametrize(
    ("file", "name"),
    [*itertools.product(["16qam", "qpsk"], ["mmse", "admin", "ocd-box", "kbest", "sphere"]), ("qpsk", "taser")],
)
def test_matches_the_independent_simulator(file, name):
    with np.load(DATA / f"rivals_8x6_{file}.npz") as data:
        detector = l2box.load(name, int(data["qam"]), **({"k": 5} if name == "kbest" else {}))
        estimate = detector.estimate(data["y"], data["h"], data["n0"])
        np.testing.assert_allclose(estimate, data[name.replace("-", "_")], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "options", "textbook"),
    [
        ("zf", {}, lambda y, h, n0: np.linalg.lstsq(h, y)[0]),
        ("ep", {}, textbook_ep),
        ("vamp", {"iterations": 8}, textbook_vamp),
        ("ps-admm", {"rho": 0.2, "alpha": [0.05, 0.1]}, textbook_ps_admm),
        ("admm", {"rho": 0.2}, textbook_admm),
    ],
)
def test_matches_a_dense_solver(name, options, textbook):
    y, h, n0 = draw(7, 5, 13)
    expected = [textbook(*each) for each in zip(y, h, n0, strict=True)]
    np.testing.assert_allclose(l2box.load(name, **options).estimate(y, h, n0), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("antennas", "users", "qam"), [(3, 3, 16), (7, 5, 4), (2, 2, 64), (1, 1, 256), (2, 3, 16)])
@pytest.mark.parametrize("snr_db", [-5, 10, 25])
def test_sphere_and_a_full_kbest_equal_exhaustive_search(antennas, users, qam, snr_db):
    y, h, _ = draw(antennas, users, snr_db, 25, qam)
    levels = np.arange(1 - qam**0.5, qam**0.5, 2) / np.sqrt(2 * (qam - 1) / 3)
    candidates = np.array(list(itertools.product((levels[:, None] + 1j * levels).ravel(), repeat=users)))
    best = candidates[np.linalg.norm(y[..., None] - h @ candidates.T, axis=1).argmin(-1)]
    np.testing.assert_allclose(l2box.load("sphere", qam)(y, h), best)
    if users <= antennas:
        np.testing.assert_allclose(l2box.load("kbest", qam, k=qam ** (users - 1))(y, h), best)


@pytest.mark.parametrize("snr_db", [12, 14])
def test_ep_is_within_a_tenth_of_sionnas(snr_db):
    pytest.importorskip("sionna")
    batch = l2box.Link(64, 32).draw(1000, snr_db)
    ours, theirs = (count_errors(l2box.load(name)(*batch[:3]), batch, Qam(16)) for name in ("ep", "sionna-ep"))
    assert theirs.symbol_errors > 100
    assert ours.ser == pytest.approx(theirs.ser, rel=0.1)


def test_ep_from_sionnas_start_makes_sionnas_decisions():
    pytest.importorskip("sionna")
    y, h, n0 = draw(12, 12, 16, 100)
    theirs = l2box.load("sionna-ep")(y, h, n0)
    assert np.isclose(l2box.load("ep", initial_variance=4 / 3)(y, h, n0), theirs).mean() > 0.998
    assert np.isclose(l2box.load("ep")(y, h, n0), theirs).mean() < 0.99


@pytest.mark.parametrize("name", ["zf", "mmse", "ep", "vamp"])
def test_llrs_are_exact_for_orthogonal_users(name):
    y, _, _ = draw(5, 3, 10)
    gains, n0 = np.array([0.3, 1j, -2]), 0.2
    labels = np.array(list(itertools.product([0, 1], repeat=4)))
    signs = 1 - 2 * labels.T
    points = (signs[0] * (2 - signs[2]) + 1j * signs[1] * (2 - signs[3])) / ROOT_ES
    logits = -(np.abs(y[:, :3, None] - gains[:, None] * points) ** 2) / n0
    exact = [logsumexp(logits[..., bit == 1], -1) - logsumexp(logits[..., bit == 0], -1) for bit in labels.T]
    llr = l2box.load(name).llr(y, np.eye(5, 3) * gains, n0)
    np.testing.assert_allclose(llr, np.stack(exact, -1), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["zf", "mmse", "ep", "vamp"])
def test_llrs_predict_their_own_errors(name):
    batch = l2box.Link(32, 16, power_spread=6).draw(400, 10)
    llr = l2box.load(name).llr(*batch[:3])
    errors = int(((llr > 0) != batch.bits).sum())
    assert errors > 1000
    assert float(torch.sigmoid(-llr.abs()).sum()) == pytest.approx(errors, rel=0.2)
