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
    """Every user has as many as the one with the most. Those that fill up are zero."""

    values: Tensor  # (users, terms, blocks of a window, symbols, subcarriers of a block)
    is_used: Tensor  # (users, terms)
    left_out: Tensor  # (users, 1, 1, 1) the power of all other terms


def terms_of(statistics: Statistics, lengths: tuple[int, int], blocks: int, least: Tensor) -> Terms:
    """Each user's terms that are stronger than `least`, which also sets the least precision to work in."""
    (in_time, rows), (in_frequency, columns) = map(modes, correlation(statistics.spectra).unbind(1), lengths)
    dtype = torch.cdouble if statistics.power.max() > SINGLE_UP_TO * least else least.dtype.to_complex()
    every = (statistics.power * rows[:, :, None] * columns[:, None]).flatten(1)
    counts = (every > least).sum(1, keepdim=True).clamp(1, MAX_TERMS)
    strongest, order = every.topk(int(counts.max()))
    is_used = torch.arange(order.shape[1], device=order.device) < counts
    size = strongest.where(is_used, 1).sqrt() * is_used
    along = (in_time.take_along_dim(order[..., None] // columns.shape[1], 1) * size[..., None]).to(dtype)
    across = in_frequency.take_along_dim(order[..., None] % columns.shape[1], 1).to(dtype).unflatten(2, (blocks, 1, -1))
    left_out = (statistics.power.flatten() - size.square().sum(1)).relu()
    return Terms(along[:, :, None, :, None] * across, is_used, left_out[:, None, None, None])


class Posterior(NamedTuple):
    """Of the coefficients. Variances are the same for every antenna."""

    mean: Tensor  # (users, terms, windows, B)
    variance: Tensor  # (users, terms, windows)
    error: Tensor  # (users, windows, places) the variance that they leave in the channel


def regress(
    terms: Terms, symbols: Tensor, y: Tensor, x: Tensor, offset: Tensor | None = None
) -> tuple[Posterior, Tensor]:
    """Fit `y` (windows, B, places) to x (users, windows, places) on these symbols, in noise of unit variance.

    Returns the posterior and the residual. `offset`, shaped as the mean, is taken off y's correlation with each term.
    """
    owner, term = terms.is_used.nonzero().T
    design = x.transpose(0, 1).to(terms.values).index_select(1, owner)
    design *= terms.values[owner[:, None], term[:, None], :, symbols].transpose(1, 2).flatten(1)
    identity = torch.eye(len(owner), device=y.device)
    covariance = torch.linalg.cholesky(_correlated(design, design) + identity).cholesky_inverse()
    matched = _correlated(design, y.to(design))
    mean = covariance @ (matched if offset is None else matched - offset[owner, term].transpose(0, 1))
    residual = (y - mean.mT @ design).to(y)
    del design  # or it would set a long frame's peak of memory

    # A term that fills up reads its neighbour's numbers, and its zeros cancel them.
    row = terms.is_used.flatten().cumsum(0).view_as(terms.is_used) - 1
    own = covariance[:, row[:, None], row[:, :, None]].transpose(0, 1)
    parts = terms.values.flatten(2).split(PLACES_AT_ONCE, 2)
    errors = [
        torch.linalg.vecdot(each[:, None], (own.flatten(1, 2) @ each).unflatten(1, own.shape[1:3]), dim=2).real
        for each in parts
    ]
    mean = (mean.transpose(0, 1)[row] * terms.is_used[..., None, None]).to(y)
    variance = own.diagonal(0, 2, 3).real.mT.where(terms.is_used[..., None], 1)
    return Posterior(mean, variance, torch.cat(errors, 2).relu()), residual


def _correlated(left: Tensor, right: Tensor) -> Tensor:
    """conj(left) right^T, in parts, since torch copies the conjugated factor, which had better be the smaller."""
    parts = zip(left.split(PLACES_AT_ONCE, -1), right.split(PLACES_AT_ONCE, -1), strict=True)
    return torch.stack([own @ other.mH for own, other in parts]).sum(0).conj()
