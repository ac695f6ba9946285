"""Bayesian linear regression of the received vectors on the users' symbols, in each window.

Each antenna sees y[t, f] = sum_u x_u[t, f] h_u[t, f] + noise. A user's channel is a sum of products of a mode in time
and a mode in frequency, with coefficients of unit variance. All users' coefficients are found together, so no cover
code is despread and any pilots serve. The prior across antennas is taken to have the shape of the noise's covariance.
Then one matrix serves every antenna, and variances are in units of that covariance.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from l2box.receiver.spectra import Modes

TERMS_PER_USER = 32  # bounds the work at any SNR
SINGLE_UP_TO = 1e5  # a Gram matrix with larger entries would lose its unit ridge to rounding


class Basis:
    """The terms of each slot's regression: the products of modes that are stronger than the noise of one vector.

    A weaker one could not be measured even if every symbol were known, and counts as error.

    Args:
        time: along the symbols of a window.
        frequency: along its subcarriers, which come in `blocks` equal parts.
        power: (slots, users) each user's, in the units of `noise`.
        noise: (slots,) the variance of the noise, in the least precision to work in.
    """

    def __init__(self, time: Modes, frequency: Modes, blocks: int, power: Tensor, noise: Tensor) -> None:
        energy = power[..., None, None] * time.energy[..., None] * frequency.energy[..., None, :]
        self.shape, users = energy.shape[1:], power.shape[1]
        strongest, order = energy.flatten(1).sort(descending=True, stable=True)
        wanted = strongest[:, : TERMS_PER_USER * users] > noise[:, None]
        terms = max(1, int(wanted.sum(1).max()))

        # Each is (slots, terms). A slot that needs fewer terms than another has some that are zero.
        self.used, self.order = wanted[:, :terms], order[:, :terms]
        self.user, self.time_mode, self.frequency_mode = torch.unravel_index(self.order, self.shape)
        self.slot = torch.arange(len(power), device=power.device)[:, None]
        self.same_user = self.user[:, :, None] == self.user[:, None, :]
        kept = (strongest[:, :terms] * self.used).sum(1) / strongest.sum(1)
        self.left_out = (1 - kept).clamp_min(0) * power.sum(1)  # (slots,) a power

        self.dtype = torch.complex128 if (strongest[:, 0] / noise).max() > SINGLE_UP_TO else noise.dtype.to_complex()
        self.modes = time, frequency
        self.time = (time.shapes * power.sqrt()[..., None, None]).to(self.dtype)
        self.frequency = frequency.shapes.to(self.dtype).unflatten(-1, (blocks, -1))

    def terms(self, symbols: Tensor | slice = slice(None)) -> Tensor:
        """(slots, 1, blocks, symbols, subcarriers, terms) their values on some symbols of a window."""
        time = self.time[self.slot, self.user, self.time_mode] * self.used[..., None]
        time = time if time.shape[-1] == 1 else time[..., symbols]
        frequency = self.frequency[self.slot, self.user, self.frequency_mode].movedim(1, -1)
        return time.mT.contiguous()[:, None, None, :, None] * frequency.contiguous()[:, None, :, None]

    def channel(self, coefficients: Tensor) -> Tensor:
        """(slots, windows, blocks, symbols, subcarriers, users, B) from (slots, windows, terms, B)."""
        slots, windows, _, antennas = coefficients.shape
        dense = coefficients.new_zeros(slots, windows, self.shape.numel(), antennas)
        dense = dense.scatter(2, self.order[:, None, :, None].expand_as(coefficients), coefficients)
        by_subcarrier = torch.einsum("swuijb,sujgf->swuigfb", dense.unflatten(2, self.shape), self.frequency)
        return torch.einsum("swuigfb,suit->swgtfub", by_subcarrier, self.time).contiguous()

    def project(self, values: Tensor) -> Tensor:
        """The adjoint of `channel`."""
        by_subcarrier = torch.einsum("swgtfub,suit->swuigfb", values.to(self.dtype), self.time.conj())
        dense = torch.einsum("swuigfb,sujgf->swuijb", by_subcarrier, self.frequency.conj()).flatten(2, 4)
        return dense.take_along_dim(self.order[:, None, :, None], 2) * self.used[:, None, :, None]


class Fit(NamedTuple):
    """The posterior of the coefficients. The leading axes are (slots, windows)."""

    basis: Basis
    mean: Tensor  # (..., terms, B)
    covariance: Tensor  # (..., terms, terms), the same for every antenna
    residual: Tensor  # (..., blocks, symbols, subcarriers, B)
    design: Tensor  # (..., vectors, terms) what each term adds to each vector
    precision: Tensor  # (..., blocks, symbols, subcarriers) of each vector

    def leverage(self) -> Tensor:
        """(..., blocks, symbols, subcarriers) the share of each vector's noise that the fit has absorbed."""
        return _dot(self.design @ self.covariance, self.design).view(self.residual.shape[:-1]) * self.precision

    def determined(self) -> Tensor:
        """(..., terms, terms) how much of the prior's variance is gone. Its trace is the degrees of freedom used."""
        return _identity(self.covariance.real) - self.covariance.real

    def error(self) -> Tensor:
        """(..., blocks, symbols, subcarriers) the variance of the channel's error, summed over the users."""
        terms = self.basis.terms()
        flat = terms.flatten(2, 4)
        variance = _dot(flat @ (self.covariance * self.basis.same_user[:, None]), flat).clamp_min(0)
        return (variance + self.basis.left_out.to(variance)[:, None, None]).unflatten(2, terms.shape[2:5])

    def evidence(self, whitening: Tensor) -> list[Tensor]:
        """For time and for frequency, (2, slots, users, waves) sums over the windows and antennas.

        They are the power that was found in each wave, and the power that the spectrum led one to expect. Their
        ratio is MacKay's update of that wave's variance. `whitening` is (..., B, B), and multiplies row vectors.
        """
        basis, white = self.basis, (self.mean @ whitening.to(self.mean.dtype)).transpose(1, 2).flatten(2)
        moments = torch.stack([(white @ white.mH).real, self.mean.shape[-1] * self.determined().sum(1)]).double()
        by_user = one_hot(basis.user, basis.shape[0]).mT.double()
        indices, sums = (basis.time_mode, basis.frequency_mode), []
        for modes, own, other in zip(basis.modes, indices, reversed(indices), strict=True):
            waves = modes.waves[basis.slot, basis.user, own]
            alike = basis.same_user & (other[:, :, None] == other[:, None, :])
            sums.append((by_user @ (waves * ((moments * alike) @ waves))).clamp_min(0))
        return sums


def regress(basis: Basis, terms: Tensor, y: Tensor, x: Tensor, weight: Tensor, offset: Tensor | float) -> Fit:
    """Fit the windows' `y` (..., B) to the symbols `x` (..., users), each vector with the precision `weight`.

    Args:
        terms: the basis's values at these vectors.
        offset: (slots, windows, terms, B) what is taken off the weighted correlation of `y` with each term.
    """
    design = (x.to(basis.dtype).take_along_dim(basis.user[:, None, None, None, None], -1) * terms).flatten(2, 4)
    target, adjoint = y.to(basis.dtype).flatten(2, 4), (design * weight.flatten(2)[..., None]).mH
    correlation = adjoint @ target - offset
    factor = torch.linalg.cholesky(adjoint @ design + _identity(design))
    covariance = torch.cholesky_inverse(factor)
    mean = covariance @ correlation
    return Fit(basis, mean, covariance, (target - design @ mean).view(y.shape).to(y.dtype), design, weight)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """The real part of the inner product along the last axis."""
    return (torch.view_as_real(first) * torch.view_as_real(second)).flatten(-2).sum(-1)
