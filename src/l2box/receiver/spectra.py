"""A user's channel as a sum of waves: Doppler shifts along the symbols, and delays along the subcarriers.

A spectrum gives each wave's share of the power. It is the receiver's prior, and is refined for each user of a slot.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

# Each is (lowest, highest, count), in turns of phase from one symbol or subcarrier to the next. A delay turns it back.
# At 30 kHz they reach 1.1 kHz either way, and from 2 microseconds early to 6 late, which is past the cyclic prefix.
DOPPLERS = (-0.04, 0.04, 33)
DELAYS = (0.06, -0.18, 49)
NEGLIGIBLE = 1e-9  # a share of the power that no receiver's SNR can reveal


class Modes(NamedTuple):
    """The eigenvectors of each user's covariance along one axis. The leading axes are (slots, users)."""

    shapes: Tensor  # (..., modes, length), each with the amplitude that the spectrum gives it
    energy: Tensor  # (..., modes) their squared norms
    waves: Tensor  # (..., modes, waves) orthonormal rows: how each mode is made of the spectrum's waves


def modes(spectrum: Tensor, waves: tuple[float, float, int], length: int) -> Modes:
    """For the (slots, users, waves) spectra of an axis of `length` places."""
    basis, coordinates = (part.to(spectrum.device) for part in _real_waves(waves, length))
    scaled = coordinates * spectrum.sqrt()[..., None, :]
    energy, vectors = torch.linalg.eigh(scaled @ scaled.mT)
    energy = energy.clamp_min(NEGLIGIBLE**2)
    amplitude = energy.sqrt()[..., None]
    return Modes((amplitude * vectors.mT).to(basis.dtype) @ basis, energy, vectors.mT @ scaled / amplitude)


def constant(spectrum: Tensor, length: int) -> Modes:
    """The one mode of a channel that does not vary, with one entry that broadcasts over the axis."""
    one = spectrum.new_ones(*spectrum.shape[:-1], 1, 1)
    return Modes(one + 0j, length * one[..., 0], spectrum.sqrt()[..., None, :])


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _real_waves(waves: tuple[float, float, int], length: int) -> tuple[Tensor, Tensor]:
    """An orthonormal basis (size, length) that spans the waves, and their coordinates (size, waves) in it.

    About the middle of the axis, exp(j phase) is a fixed unitary map of cos(phase) + sin(phase). So the coordinates
    are real, and so are the eigenvectors, which then have no arbitrary phase.
    """
    place = torch.arange(length, dtype=torch.float64, device="cpu") - (length - 1) / 2
    phase = 2 * math.pi * torch.linspace(*waves, dtype=torch.float64, device="cpu") * place[:, None]
    real = phase.cos() + phase.sin()
    vectors, strength, _ = torch.linalg.svd(real, full_matrices=False)
    vectors = vectors[:, strength.square() > NEGLIGIBLE * strength[0].square()].T
    return ((1 + 1j) * vectors + (1 - 1j) * vectors.flip(-1)) / 2, vectors @ real
