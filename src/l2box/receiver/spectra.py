"""A user's channel as a sum of waves: Doppler shifts along the symbols, and delays along the subcarriers.

A spectrum gives each wave's share of the power. Its waves cover the whole circle, from 0 to 1 turn of phase from one
symbol or subcarrier to the next, so that a flat spectrum stands for unrelated places.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from l2box.receiver.learned import OCTAVES, Numbers

WAVES, SLOT = 2**OCTAVES, 16  # a spectrum has so many waves for each so many symbols
KNOTS = 64  # the places of an axis whose covariance is factorised: a choice of budget
NEGLIGIBLE = 1e-9  # a share of the power that no receiver's SNR can reveal

shares = partial(normalize, p=1, dim=-1)
correlation = partial(torch.fft.ifft, norm="forward")  # at each lag, with the negative ones counted from the end


class Statistics(NamedTuple):
    """What is known of each user, short of its channel."""

    spectra: Tensor  # (users, 2, waves) in time and in frequency
    first: Tensor  # the same before any refinement
    power: Tensor  # (users, 1, 1) as shares of all that is received, once it is whitened


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def circle(slots: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each wave's turns, and (2, knots, waves) the weights that interpolate a learned density.

    A frame of many `slots` is expected to vary over its length as much as one slot does.
    """
    turns = torch.fft.fftfreq(WAVES * slots, dtype=torch.float64, device=device)
    waves = WAVES * torch.stack([slots * turns, turns])
    octave = (waves.sign() * (1 + 2 * waves.abs()).log2()).clamp(-OCTAVES, OCTAVES)
    knots = torch.arange(-OCTAVES, OCTAVES + 1).to(turns)
    return turns, (1 - (octave[:, None] - knots[:, None]).abs()).relu()


def refined(old: Statistics, evidence: Tensor, n0: Tensor, numbers: Numbers, row: int) -> Statistics:
    """MacKay's update: scale each wave by the power that was found in it, over the power that was expected.

    `evidence` is (2, users, 2, waves): these two powers, each divided by the wave's share.
    """
    found, expected = evidence + numbers.shrinkage[row]
    spectra = shares(old.spectra * ((found / expected).log() * numbers.step[row]).exp())
    # Waves that the noise could hide are not written off.
    unseen = (n0 / old.power).clamp_max(1) * numbers.floor[row] + NEGLIGIBLE
    found, expected = (evidence * old.spectra).sum((2, 3), keepdim=True) / 2 + numbers.inertia[row, :, None, None]
    return Statistics(shares(spectra + unseen * old.first), old.first, old.power * found / expected + NEGLIGIBLE)


def modes(correlations: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """The eigenvectors (users, modes, length) of the covariance along an axis, and their shares of the power.

    About the middle of the axis, exp(j phase) is a fixed unitary map of cos(phase) + sin(phase). So the covariance
    has a real form, whose eigenvectors have no arbitrary phase. On a long axis they are found at a few knots, and
    carried to the other places by Nyström's method. Each has a mean power of 1.
    """
    place = torch.arange(length, device=correlations.device)[:, None]
    knots = torch.linspace(0, length - 1, min(length, KNOTS)).round().to(place)
    covariance = correlations.real[:, place - knots] + correlations.imag[:, place + knots + 1 - length]
    apart = (NEGLIGIBLE / 1000 * knots.double() / length).diag()  # equal eigenvalues would have no gradient
    values, vectors = torch.linalg.eigh(covariance[:, knots] + apart)
    real = normalize((covariance @ vectors).mT, dim=2) * length**0.5 / 2
    return torch.complex(real + real.flip(2), real - real.flip(2)), values / len(knots)
