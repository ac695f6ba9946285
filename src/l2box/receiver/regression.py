"""Bayesian linear regression of the received vectors on the users' symbols, in each window.

Each antenna sees y[t, f] = sum_u x_u[t, f] h_u[t, f] + noise. A user's channel is a sum of terms, each the product of a
mode in time and a mode in frequency, with a coefficient of unit variance. All users' coefficients are found together,
so no cover code is despread and any pilots serve. The prior across antennas is taken to have the shape of the noise's
covariance. Then one matrix serves every antenna, and variances are in units of that covariance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from l2box.receiver.spectra import Statistics, correlation, modes

MAX_TERMS = 96  # for each user: a choice of budget
PLACES_AT_ONCE = 1024  # a window of one slot fits, and the products on a longer one need no more memory
SINGLE_UP_TO = 1e5  # a Gram matrix with larger entries would lose its unit ridge to rounding


class Terms(NamedTuple):
    """One user's."""

    values: Tensor  # (terms, blocks of a window, symbols, subcarriers of a block)
    left_out: Tensor  # the power of all other terms


def terms_of(statistics: Statistics, lengths: tuple[int, int], blocks: int, least: Tensor) -> list[Terms]:
    """Each user's terms that are stronger than `least`, which also sets the least precision to work in."""
    time, frequency = (
        zip(*each, strict=True) for each in map(modes, correlation(statistics.spectra).unbind(1), lengths)
    )
    dtype = torch.cdouble if statistics.power.max() > SINGLE_UP_TO * least else least.dtype.to_complex()
    found = []
    for power, (in_time, rows), (in_frequency, columns) in zip(statistics.power, time, frequency, strict=True):
        every = power * rows.outer(columns)
        strongest, order = every.flatten().topk(int((every > least).sum().clamp(1, MAX_TERMS)))
        along = (in_time[order // len(columns)] * strongest[:, None].sqrt()).to(dtype)
        across = in_frequency[order % len(columns)].to(dtype).view(len(order), blocks, 1, -1)
        found.append(Terms(along[:, None, :, None] * across, (power - strongest.sum()).relu()))
    return found


class Posterior(NamedTuple):
    """Of one user's coefficients."""

    terms: Terms
    mean: Tensor  # (windows, terms, B)
    covariance: Tensor  # (windows, terms, terms), the same for every antenna

    def mixed(self, matrices: Tensor) -> Tensor:
        """(windows, blocks of a window, terms, B) the mean times each block's (B, B) matrix."""
        return self.mean[:, None] @ matrices.to(self.mean).unflatten(0, (len(self.mean), -1))

    def channel(self, matrices: Tensor, symbols: Tensor | slice) -> Tensor:
        """(windows, blocks of a window, places of a block, B) on these symbols, mixed likewise."""
        return self.terms.values[:, :, symbols].flatten(2).movedim(0, 2) @ self.mixed(matrices)

    def error(self) -> Tensor:
        """(windows, places) the variance of the channel's error."""
        parts = self.terms.values.flatten(1).split(PLACES_AT_ONCE, 1)
        variances = [torch.linalg.vecdot(each, self.covariance.mT @ each, dim=-2).real for each in parts]
        return torch.cat(variances, 1).relu() + self.terms.left_out


def regress(
    terms: list[Terms], symbols: Tensor, y: Tensor, x: Tensor, offset: Tensor | float
) -> tuple[list[Posterior], Tensor, Tensor]:
    """Fit `y` (windows, B, places) to x (users, windows, 1, places) on these symbols, in noise of unit variance.

    Returns each user's posterior, the residual, and the degrees of freedom that each window has used.
    `offset` (windows, terms, B) is taken off the correlation of `y` with each term.
    """
    rows = (own * each.values[:, :, symbols].flatten(1) for own, each in zip(x, terms, strict=True))
    design = torch.cat([*rows], 1) if len(terms) > 1 else next(rows)  # a copy would set a long frame's peak of memory
    identity = torch.eye(design.shape[1], device=y.device)
    covariance = torch.linalg.cholesky(_correlated(design, design) + identity).cholesky_inverse()
    mean = covariance @ (_correlated(design, y.to(design)) - offset)
    posteriors, start = [], 0
    for each in terms:
        own = slice(start, start := start + len(each.values))
        posteriors.append(Posterior(each, mean[:, own], covariance[:, own, own]))
    return posteriors, (y - mean.mT @ design).to(y), (identity - covariance.real).diagonal(0, 1, 2).sum(1)


def _correlated(left: Tensor, right: Tensor) -> Tensor:
    """conj(left) right^T, in parts, since torch copies a conjugated factor."""
    parts = zip(left.split(PLACES_AT_ONCE, -1), right.split(PLACES_AT_ONCE, -1), strict=True)
    return torch.stack([own.conj() @ other.mT for own, other in parts]).sum(0)
