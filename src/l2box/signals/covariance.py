"""The noise in a file's vectors: whether it is as stated, its covariance, and whitening."""

import warnings

import numpy as np
import torch

from l2box.catalog import load
from l2box.detector.tensors import as_tensor
from l2box.detector.whitening import whiten
from l2box.files.sample import ROUNDING, Sample, power, times
from l2box.files.stated_noise import Noise
from l2box.qam import Qam
from l2box.receiver import estimate_covariance

PASSES = 3
NOISE_SLACK = 4  # a factor between the stated noise and the measured
COLOUR_SLACK = 2  # a factor on the strongest direction's noise, beyond what chance explains
COLOURED = (
    "the noise in y, with any error in h, is coloured, and is detected as if it were white: "
    "pass --covariance estimate, or --covariance with the variable that holds it"
)


def whitened(y: np.ndarray, h: np.ndarray, noise: Noise) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    if noise.covariance is None:
        return y, h, noise.n0
    white_y, white_h = whiten(as_tensor("y", y), as_tensor("h", h), as_tensor("the covariance", noise.covariance))
    return white_y.numpy(), white_h.numpy(), np.ones(())


def covariance_from_decisions(y: np.ndarray, h: np.ndarray, qam: Qam) -> np.ndarray:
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
    rounding = (np.finfo(y.dtype).eps * float(np.abs(y).max())) ** 2 * np.eye(antennas)
    for _ in range(PASSES):
        residuals = (y - times(h, zf(*white))).reshape(-1, antennas).astype(complex)
        covariance = estimate_covariance(torch.from_numpy(residuals)).numpy() + rounding
        white = whitened(y, h, Noise(covariance=covariance))[:2]
    return covariance


def check_noise(sample: Sample, is_whitened: bool, real_form: bool) -> None:
    """Compare the stated noise with what `y` shows where no symbols reach, or where they are weakest."""
    if not is_whitened and _is_coloured(sample):
        return warnings.warn(COLOURED, stacklevel=2)
    if sample.n0 is None or max(sample.spare, 1) * len(sample.y) < 32:
        return
    rounding = ROUNDING * (1 + power(sample.y))
    ratio = np.mean(((sample.noise() if sample.spare else sample.measured().n0) + rounding) / (sample.n0 + rounding))
    stated = "the covariance, which should be E[n n^H]" if is_whitened else "n0, which should be E|n|^2, not in dB"
    if real_form and not is_whitened and 1.7 < ratio < 2.4:
        stated = "n0, which should be the variance of a complex entry: twice that of a real one"
    elif 1 / NOISE_SLACK < ratio < NOISE_SLACK:
        return
    warnings.warn(f"the noise in y, with any clipping or error in h, measures {ratio:.3g} times {stated}", stacklevel=2)


def _is_coloured(sample: Sample) -> bool:
    """Whether the noise outside the channels' ranges is far stronger in some directions than in others."""
    noise, basis = sample.outside()
    heard = power(noise) > 100 * ROUNDING * power(sample.y)
    count, antennas = int(heard.sum()), sample.y.shape[1]
    if sample.spare < 2 or count < max(antennas, len(heard) / 2):
        return False
    # White noise of any variance, scaled to one length, has the covariance of the mean projection.
    noise = noise[heard] * np.sqrt(sample.spare / power(noise[heard]))[:, None]
    columns = basis[heard].transpose(1, 0, 2).reshape(antennas, -1)
    values, vectors = np.linalg.eigh(np.eye(antennas) - columns @ columns.conj().T / count)
    white = noise @ (vectors[:, values > 0.1] / np.sqrt(values[values > 0.1])).conj()
    spectrum, chance = np.linalg.eigvalsh(white.conj().T @ white / count), np.sqrt(white.shape[1] / count)
    is_strong = spectrum.max(initial=0) > COLOUR_SLACK * (1 + chance) ** 2
    return bool(is_strong or (chance < 0.5 and spectrum.min(initial=1) < (1 - chance) ** 2 / COLOUR_SLACK**2))
