"""The receiver's stages, against dense formulas in NumPy."""

import numpy as np
import pytest
import torch

from l2box.receiver import estimate_covariance, spectra
from l2box.receiver.regression import Basis, regress
from l2box.receiver.spectra import DELAYS, DOPPLERS
from l2box.receiver.windows import Windows, segments


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def waves(grid, length):
    return np.exp(2j * np.pi * np.arange(length)[:, None] * np.linspace(*grid))


def test_the_regression_is_the_gaussian_posterior_and_its_evidence_is_mackays():
    rng, (symbols, width, antennas, users), n0 = np.random.default_rng(0), (3, 7, 2, 2), 0.1
    doppler, delay = (rng.dirichlet(np.ones(grid[2]), users) for grid in (DOPPLERS, DELAYS))
    power, x, y = np.array([1.0, 0.3]), gaussian(rng, symbols * width, users), gaussian(rng, symbols * width, antennas)
    time, frequency = waves(DOPPLERS, symbols), waves(DELAYS, width)
    in_time = [(time * doppler[user]) @ time.conj().T for user in range(users)]
    priors = [power[u] * np.kron(in_time[u], (frequency * delay[u]) @ frequency.conj().T) for u in range(users)]
    seen = [x[:, user, None] * priors[user] for user in range(users)]
    inverse = np.linalg.inv(sum(seen[user] * x[:, user].conj() for user in range(users)) + n0 * np.eye(len(y)))
    h = np.stack([each.conj().T @ inverse @ y for each in seen], 1)
    error = sum(np.diag(prior - each.conj().T @ inverse @ each).real for prior, each in zip(priors, seen, strict=True))

    modes = map(spectra.modes, (torch.tensor(doppler)[None], torch.tensor(delay)[None]), (DOPPLERS, DELAYS), (3, 7))
    basis = Basis(*modes, 1, torch.tensor(power)[None], torch.tensor([1e-12]))
    window = (torch.tensor(part).view(1, 1, 1, symbols, width, -1) for part in (y, x))
    fit = regress(basis, basis.terms(), *window, torch.full((1, 1, 1, symbols, width), 1 / n0), 0)
    np.testing.assert_allclose(basis.channel(fit.mean).reshape(h.shape), h, atol=1e-5)
    np.testing.assert_allclose(fit.error().flatten(), error, atol=1e-5)
    np.testing.assert_allclose(fit.leverage().flatten(), 1 - n0 * np.diag(inverse).real, atol=1e-5)

    found, expected = fit.evidence(torch.eye(antennas)[None, None])[1][:, 0, 1, 20]
    own = power[1] * delay[1, 20] * np.kron(in_time[1], np.outer(frequency[:, 20], frequency[:, 20].conj()))
    own = x[:, 1, None] * own * x[:, 1].conj()
    assert float(found) == pytest.approx(np.trace(y.conj().T @ inverse @ own @ inverse @ y).real, rel=1e-3)
    assert float(expected) == pytest.approx(antennas * np.trace(inverse @ own).real, rel=1e-3)

    values = torch.tensor(gaussian(rng, 1, 1, 1, symbols, width, users, antennas))
    products = (basis.channel(fit.mean).conj() * values).sum(), (fit.mean.conj() * basis.project(values)).sum()
    torch.testing.assert_close(*products)


@pytest.mark.parametrize("users", [1, 8])
@pytest.mark.parametrize("subcarriers", [1, 11, 12, 13, 48, 49, 60, 100, 156, 383, 384])
def test_windows_give_back_the_grid(subcarriers, users):
    grid = torch.arange(3 * subcarriers).view(1, 3, subcarriers)
    windows = Windows(3, subcarriers, users, grid.device, whole=False)
    assert torch.equal(windows.join(windows.cut(grid)), grid) and 1 <= windows.overlap < 2
    assert torch.equal(windows.join(windows.cut(grid), grid[0] % 2 == 0), grid[grid % 2 == 0][None])


@pytest.mark.parametrize("subcarriers", [1, 384, 385, 3276, 4099])
def test_segments_cover_the_band_once(subcarriers):
    parts = [range(subcarriers)[band] for band in segments(subcarriers)]
    assert [each for part in parts for each in part] == list(range(subcarriers)) and max(map(len, parts)) <= 384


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
