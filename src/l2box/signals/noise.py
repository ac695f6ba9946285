"""The noise in a file's vectors: whether it is as stated, its covariance, and whitening."""

import numpy as np

from l2box.catalog import load
from l2box.files.sample import ROUNDING, Sample, power
from l2box.qam import Qam
from l2box.tensors import as_tensor
from l2box.whitening import whiten

PASSES = 3
NOISE_SLACK = 4  # a factor between the stated noise and the measured
COLOUR_SLACK = 2  # a factor on the strongest direction's noise, beyond what chance explains
FLOOR = 1e-6  # added to the diagonal, as a share of its mean, so that single precision can whiten


def whitened(y: np.ndarray, h: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    white_y, white_h = whiten(as_tensor("y", y), as_tensor("h", h), as_tensor("the covariance", covariance))
    return white_y.numpy(), white_h.numpy()


def estimate_covariance(y: np.ndarray, h: np.ndarray, qam: Qam) -> np.ndarray:
    """One for all vectors, from the residuals of zero-forcing's decisions.

    Wrong decisions leave signal in the residuals, so each pass decides again in the noise that the last one whitened.
    """
    antennas, users = h.shape[-2:]
    if antennas < users or y.size < 2 * antennas**2:
        raise ValueError(
            f"--covariance estimate needs as many antennas as users, and twice as many vectors as antennas, "
            f"but there are {y.size // antennas} vectors at {antennas}x{users}"
        )
    zf, white = load("zf", qam), (y, h)
    rounding = (np.finfo(y.dtype).eps * float(np.abs(y).max())) ** 2 + np.finfo(float).tiny
    for _ in range(PASSES):
        residuals = (y - (h @ zf(*white)[..., None])[..., 0]).reshape(-1, antennas).astype(complex)
        covariance = residuals.T @ residuals.conj() / len(residuals)
        covariance += (FLOOR * covariance.diagonal().real.mean() + rounding) * np.eye(antennas)
        white = whitened(y, h, covariance)
    return covariance


def doubts_about_noise(sample: Sample, qam: Qam, white: bool, real_form: bool) -> list[str]:
    """What the part of `y` outside the range of `h` says against the stated noise. `white`: it has been whitened."""
    if not white and (_is_uneven(sample) or _is_stronger_inside(sample, qam)):
        return [
            "the noise in y, with any error in h, is coloured, and is detected as if it were white: "
            "pass --covariance estimate, or --covariance with the variable that holds it"
        ]
    if sample.n0 is None or sample.spare * len(sample.y) < 32:
        return []
    rounding = ROUNDING * power(sample.y) + 1e-300
    with np.errstate(all="ignore"):
        ratio = np.mean((sample.noise() + rounding) / (sample.n0 + rounding))
    found = f"the noise in y, with any error in h, measures {ratio:.3g} times"
    if real_form and not white and 1.7 < ratio < 2.4:
        return [f"{found} n0, which should be the variance of a complex entry: twice that of a real one"]
    if 1 / NOISE_SLACK < ratio < NOISE_SLACK:
        return []
    stated = "the covariance, which should be E[n n^H]" if white else "n0, which should be the variance E|n|^2"
    return [f"{found} {stated}, not in dB"]


def _is_uneven(sample: Sample) -> bool:
    """Whether the noise outside the channels' ranges is far stronger in some directions than in others."""
    if sample.spare < 2:
        return False
    noise, basis = sample.outside()
    heard = power(noise) > 100 * ROUNDING * power(sample.y)
    count, antennas = int(heard.sum()), sample.y.shape[1]
    if count < max(antennas, len(heard) / 2):
        return False
    # White noise of any variance, scaled to one length, has the covariance of the mean projection.
    noise = noise[heard] * np.sqrt(sample.spare / power(noise[heard]))[:, None]
    columns = basis[heard].transpose(1, 0, 2).reshape(antennas, -1)
    values, vectors = np.linalg.eigh(np.eye(antennas) - columns @ columns.conj().T / count)
    white = noise @ (vectors[:, values > 0.1] / np.sqrt(values[values > 0.1])).conj()
    spectrum, chance = np.linalg.eigvalsh(white.conj().T @ white / count), np.sqrt(white.shape[1] / count)
    strong = spectrum.max(initial=0) > COLOUR_SLACK * (1 + chance) ** 2
    return bool(strong or (chance < 0.5 and spectrum.min(initial=1) < (1 - chance) ** 2 / COLOUR_SLACK**2))


def _is_stronger_inside(sample: Sample, qam: Qam) -> bool:
    """Whether zero-forcing's estimates scatter far more than the noise outside the channels' ranges would make them."""
    if sample.spare * len(sample.y) < 32:
        return False
    inverse = np.linalg.pinv(sample.h)
    estimates = (inverse @ sample.y[..., None])[..., 0]
    scatter = np.abs(estimates - qam.slice(as_tensor("y", estimates)).numpy()) ** 2
    expected = power(inverse) * (sample.noise() + ROUNDING * power(sample.y))[:, None]
    separable = np.einsum("nub,nbu->nu", inverse, sample.h).real > 0.999
    # One vector's own measure of its noise is rough, but seldom this far too low.
    return bool(np.mean(separable & (scatter > 10 * COLOUR_SLACK * expected)) > 0.3)
