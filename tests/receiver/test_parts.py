"""The receiver's stages, against dense formulas in NumPy."""

import numpy as np
import pytest
import torch

from l2box.receiver import estimate_covariance
from l2box.receiver.allocations import regions
from l2box.receiver.pilots import pairs_of
from l2box.receiver.regression import regress, terms_of
from l2box.receiver.spectra import WAVES, Statistics, correlation


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def covariance(spectrum, length):
    waves = np.exp(2j * np.pi * np.arange(length)[:, None] * np.arange(WAVES) / WAVES)
    return (waves * spectrum) @ waves.conj().T


def small_window(symbols=3, width=7, antennas=2, users=2):
    """Each user's spectra and its covariance over the places, and the pilots and the received vectors."""
    rng = np.random.default_rng(0)
    spectra = rng.dirichlet(np.full(WAVES, 0.01), (users, 2))
    priors = [np.kron(covariance(time, symbols), covariance(frequency, width)) for time, frequency in spectra]
    return spectra, priors, gaussian(rng, symbols * width, users), gaussian(rng, symbols * width, antennas)


def test_the_regression_is_the_gaussian_posterior():
    (spectra, priors, x, y), power, n0 = small_window(), np.array([1.0, 0.3]), 0.1
    seen = [power[user] * x[:, user, None] * priors[user] for user in range(2)]
    inverse = np.linalg.inv(sum(seen[user] * x[:, user].conj() for user in range(2)) + n0 * np.eye(len(y)))

    statistics = Statistics(torch.tensor(spectra), None, torch.tensor(power)[:, None, None])
    terms = terms_of(statistics, (3, 7), 1, torch.tensor(1e-12, dtype=torch.float64))
    white_y, white_x = (torch.tensor(each.T / n0**0.5) for each in (y, x))
    found, _ = regress(terms, torch.arange(3), white_y[None], white_x[:, None])
    for user in range(2):
        gain = seen[user].conj().T @ inverse
        np.testing.assert_allclose(terms.values[user].flatten(1).T @ found.mean[user, :, 0], gain @ y, atol=1e-6)
        np.testing.assert_allclose(found.error[user, 0], power[user] - np.diag(gain @ seen[user]).real, atol=1e-6)
    assert float((1 - found.variance).sum()) == pytest.approx(len(y) - n0 * np.trace(inverse).real)


def test_the_sums_over_lags_give_the_pilots_covariance_and_each_waves_trace():
    spectra, priors, x, y = small_window()
    x *= x[:, :1].conj() / abs(x[:, :1])  # as `pairs_of` turns them
    pairs = pairs_of(torch.tensor(y).view(3, 7, 2), torch.tensor(x).view(3, 7, 2), torch.zeros(3, 7, 2), True)
    correlations, sample = correlation(torch.tensor(spectra)), y @ y.conj().T
    terms = pairs.terms(correlations, 1)[:, 0].numpy()
    for user in range(2):  # the order of the places is its own
        expected = np.trace(sample @ (x[:, user, None] * priors[user] * x[:, user].conj()))
        assert np.trace(pairs.sample[0].numpy() @ terms[user]) == pytest.approx(expected)
    wave = np.kron(covariance(spectra[1, 0], 3), covariance(np.eye(WAVES)[20], 7))
    expected = np.trace(sample @ (x[:, 1, None] * wave * x[:, 1].conj())).real
    assert float(pairs.traces(pairs.sample[None, None], correlations)[0, 1, 1, 20]) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(5))
def test_the_regions_cover_every_allocation_once_with_few_idle_users(seed):
    first, last = np.sort(np.random.default_rng(seed).integers(273, size=(2, 12)), 0)
    block = np.arange(12 * 273)[:, None] // 12
    sends = torch.from_numpy((block >= first) & (block <= last)).expand(14, -1, -1)
    is_dmrs, covered = (torch.arange(14) == 2)[:, None, None], torch.zeros(sends.shape)
    for region in regions(sends & is_dmrs, sends & ~is_dmrs, 64):
        covered[region] += 1
    assert (covered[sends] == 1).all() and covered.sum() <= 2 * sends.sum()


def loss_in_db(estimate, truth):
    """The SNR that a matched filter loses by whitening with the estimate, as a mean over directions."""
    h = gaussian(np.random.default_rng(1), len(truth), 200)
    w, best = np.linalg.solve(estimate, h), (h.conj() * np.linalg.solve(truth, h)).sum(0).real
    reached = abs((w.conj() * h).sum(0)) ** 2 / (w.conj() * (truth @ w)).sum(0).real
    return 10 * np.log10(best / reached).mean()


SPECTRA = {"white": np.ones(16), "spiked": np.r_[100, 30, np.ones(14)], "35 dB": np.logspace(0, 3.5, 16)}


@pytest.mark.parametrize(
    ("name", "samples", "most"),
    [
        ("white", 1, 0.01),
        ("white", 8, 0.1),
        ("white", 20, 0.1),
        ("spiked", 8, 1.6),
        ("spiked", 20, 0.7),
        ("35 dB", 58, 1.4),
    ],
)
def test_one_estimator_serves_white_spiked_and_widely_spread_noise(name, samples, most):
    rng = np.random.default_rng(0)
    colour = np.linalg.qr(gaussian(rng, 16, 16))[0] * np.sqrt(SPECTRA[name])
    residuals = gaussian(rng, 40, samples, 16) @ colour.T
    estimates, truth = estimate_covariance(torch.tensor(residuals)).numpy(), colour @ colour.conj().T
    assert np.mean([loss_in_db(each, truth) for each in estimates]) < most
    assert np.trace(np.linalg.solve(estimates, truth).mean(0)).real / 16 == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("samples", [1, 2, 5, 63, 64, 65])
def test_the_estimate_is_positive_definite_for_any_residuals(samples):
    steep = gaussian(np.random.default_rng(0), samples, 64) * np.logspace(0, -6, 64)
    for residuals in (steep, 0 * steep, steep[:1].repeat(samples, 0)):
        assert torch.linalg.eigvalsh(estimate_covariance(torch.tensor(residuals))).min() > 0
