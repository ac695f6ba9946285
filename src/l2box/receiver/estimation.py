"""The channel and the noise in one region: from the pilots, and again from the decisions.

A resource block has one noise covariance, and a window of several blocks has one regression. The last window is filled
up with blocks in which nothing is sent. The places of a region are (blocks, symbols, subcarriers of a block). An axis
of antennas or users comes before these, since torch is several times as slow along a short last axis.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from l2box.qam import Qam
from l2box.receiver.allocations import BLOCK, WINDOW, parts
from l2box.receiver.covariance import Noise, noise_of, scatter_of
from l2box.receiver.learned import Numbers
from l2box.receiver.pilots import GOLDEN
from l2box.receiver.regression import Terms, regress, terms_of
from l2box.receiver.spectra import NEGLIGIBLE, Statistics

POOLED = 16  # the samples that the whole region's noise counts as in each block: those of two symbols
SLIVER = 0.1  # of a sample, which keeps the old noise where nothing is left over to measure it


class Observed(NamedTuple):
    y: Tensor  # (B, *places) of unit mean power
    pilots: Tensor  # (users, *places)
    data: Tensor  # (users, *places) 1 where a user sends data
    pilot_power: Tensor  # (users, *places)
    received: Tensor  # (B, B) the covariance of y
    floor: Tensor  # of the noise's mean variance
    comb: Tensor  # from `comb_of`
    qam: Qam
    varies: bool  # whether the channel does

    @property
    def windows(self) -> int:
        return parts(self.y.shape[1], WINDOW)


class Estimate(NamedTuple):
    """Powers are shares of all that is received, once it is whitened."""

    power: Tensor  # (users, 1, 1, 1)
    terms: Terms
    mean: Tensor  # (users, terms, windows, B) of their coefficients
    variance: Tensor  # (users, terms, windows) likewise
    error: Tensor  # (users, *places) the variance of the channel's
    noise: Noise  # (blocks,)
    n0: Tensor  # (blocks, 1, 1)
    known: Tensor  # (users, *places) symbols that are taken off y before detection

    def channel(self, scale: Tensor) -> Tensor:
        """(users, symbols, B, subcarriers) times `scale`. In this order, the product needs no copy."""
        mean = (self.mean * scale).permute(0, 3, 2, 1).flatten(1, 2)
        h = mean[:, None] @ self.terms.values.to(mean).permute(0, 3, 1, 2, 4).flatten(3)
        return h.view(*h.shape[:2], self.mean.shape[3], -1)

    def white_mean(self) -> Tensor:
        """(users, blocks of a window, terms, windows, B) the mean, whitened for each block."""
        users, terms, windows, antennas = self.mean.shape
        mean = self.mean.flatten(0, 1).transpose(0, 1)[:, None] @ self.noise.whitening.unflatten(0, (windows, -1))
        return mean.view(windows, -1, users, terms, antennas).permute(2, 1, 3, 0, 4)

    def louder(self, factor: Tensor) -> "Estimate":
        """With so many times the noise."""
        noise = Noise(self.noise.values * factor, self.noise.whitening * factor.rsqrt())
        return self._replace(error=self.error * factor, noise=noise, n0=self.n0 * factor)


def relative_error(seen: Observed, estimate: Estimate) -> Tensor:
    """The noise that the error of h adds at each place, as a multiple of the noise."""
    return (estimate.error * (seen.data + seen.pilot_power)).sum(0) / estimate.n0


def tiled(grid: Tensor) -> Tensor:
    """(*places, ...) from (symbols, subcarriers, ...)."""
    size, blocks = min(BLOCK, grid.shape[1]), parts(grid.shape[1], BLOCK)
    filling = size * (blocks + -blocks % parts(blocks, WINDOW)) - grid.shape[1]
    return pad(grid, [0, 0] * (grid.ndim - 2) + [0, filling]).unflatten(1, (-1, size)).transpose(0, 1)


def from_pilots(seen: Observed, statistics: Statistics, n0: Tensor, numbers: Numbers) -> Estimate:
    n0 = n0.to(seen.floor).maximum(seen.floor).expand(seen.y.shape[1], 1, 1)
    power, (symbols, size) = statistics.power[..., None].to(n0), seen.y.shape[2:]
    blocks = len(n0) // seen.windows
    # A term that is weaker than the noise of one vector could not be measured, and counts as error.
    least = n0.min() / (blocks * symbols * size)
    terms = terms_of(statistics, (symbols if seen.varies else 1, blocks * size), blocks, least)
    weight = seen.pilot_power.sum(0).sign() / (1 + (seen.data * power).sum(0) / n0)  # another user's data is noise
    return _fitted(seen, power, terms, n0, seen.pilots, weight, numbers.caution[-1])


def from_decisions(seen: Observed, old: Estimate, llr: Tensor, numbers: Numbers, row: int) -> Estimate:
    """One step of expectation maximisation, from the posterior LLRs (*places, users, bits)."""
    n0, terms = old.n0, old.terms
    power, error = old.power.detach(), old.error.detach().mean((2, 3), keepdim=True)

    mean, variance = (seen.data * part.movedim(3, 0) for part in seen.qam.moments(llr, numbers.coupling[row]))
    # Decisions that know nothing teach nothing, even where the noise is thought to hide their errors.
    knowledge = (seen.data - variance).sum(0).relu() / seen.data.sum(0).clamp_min(1)
    weight = torch.where(seen.pilot_power.sum(0) > 0, 1, numbers.trust[row] * knowledge)
    doubt = (variance * power).sum(0) / n0.detach()
    weight = weight / (1 + numbers.doubt[row] * doubt)
    # Means that come from each bit alone miss y by more than the noise, so their residuals count as more samples.
    surplus = numbers.strayed[row] * (weight * doubt).sum((1, 2), keepdim=True)

    # Soft decisions absorb some of the noise. Where C is their posterior covariance, that adds H C to the correlation
    # of y with them, and takes H C H^H out of the residual's covariance. One symbol stands for each subcarrier's.
    blocks, symbols, size = terms.values.shape[2:]
    symbol = (torch.arange(blocks * size, device=n0.device) * GOLDEN % 1 * symbols).long().view(1, blocks, 1, size)

    probed = terms.values.take_along_dim(symbol[None], 3).flatten(2).to(seen.y)
    h = (probed.mT @ old.mean.flatten(2)).detach().unflatten(2, old.mean.shape[2:]).permute(2, 1, 0, 3)
    h, noise = h.reshape(len(n0), size, *h.shape[2:]), (1 + error.sum(0) / n0.detach())[..., None]
    white = h @ old.noise.whitening.detach()[:, None]
    deviation = (weight * variance + NEGLIGIBLE**2).sqrt().permute(1, 3, 2, 0)
    absorbed = numbers.absorbed[row] * _symbol_covariance(white @ white.mH / noise, deviation) @ h
    by_user = (absorbed / n0[..., None]).to(h).view(seen.windows, -1, *h.shape[2:]).permute(2, 1, 0, 3)
    offset = (probed.conj() @ by_user.flatten(2)).view_as(old.mean)
    scatter = (absorbed / noise).flatten(1, 2).mT @ h.flatten(1, 2).conj()  # the rest is the error of h
    new = _fitted(
        seen, old.power, terms, n0, seen.pilots + mean, weight, numbers.caution[row], offset, scatter, surplus
    )

    # Decisions from a poor estimate may all have slipped to another point, and then they confirm its error.
    unbiased, fitted = error / numbers.caution[-1], (new.error / numbers.caution[row] - terms.left_out.to(n0)).relu()
    slip = (numbers.slip[row] * len(seen.y) * (1 - power / (unbiased + NEGLIGIBLE))).clamp_max(0).exp()
    share = slip.view(len(slip), 1, seen.windows, -1).mean(3, keepdim=True).to(n0)
    coefficients = new.mean + share * (old.mean - new.mean)
    # The fit has followed each vector's own noise a little, which would confirm that vector's old decision.
    strength = torch.view_as_real(white).square().sum(4).mean((1, 3)).T[..., None, None] * n0.detach()
    echo = weight * fitted / (strength + (unbiased - fitted)).maximum(fitted + NEGLIGIBLE)
    error = (new.error + (numbers.kept[row] + slip) * old.error).minimum(old.error)
    return new._replace(mean=coefficients, error=error, known=seen.pilots + echo * mean)


def _fitted(
    seen: Observed,
    power: Tensor,
    terms: Terms,
    n0: Tensor,
    x: Tensor,
    weight: Tensor,
    caution: Tensor,
    offset: Tensor | None = None,
    extra: Tensor | float = 0,
    surplus: Tensor | float = 0,
) -> Estimate:
    """Regress y on the symbols `x`, each vector with its `weight`, and find the noise in the residuals.

    `offset` is for `regress`. `extra` is added to the residuals' scatter, and `surplus` to their number.
    """
    symbols, antennas = weight.amax((0, 2)).nonzero()[:, 0], len(seen.y)
    root = (weight[:, symbols] / n0 + NEGLIGIBLE**2).sqrt()
    y, x = ((part.index_select(2, symbols) * root).view(len(part), seen.windows, -1) for part in (seen.y, x))
    posterior, residual = regress(terms, symbols * seen.varies, y.transpose(0, 1), x, offset)
    error = posterior.error.view(len(x), len(n0), -1, weight.shape[2]).to(n0)
    used = (1 - posterior.variance).sum((0, 1))  # degrees of freedom, in each window

    residual = residual.transpose(0, 1).reshape(antennas, len(n0), -1).movedim(0, 2)
    scatter, count = n0 * scatter_of(residual) + extra, weight.sum((1, 2)).view(seen.windows, -1)
    samples = (count * (1 - used.to(n0) / (count.sum(1) + NEGLIGIBLE)).relu()[:, None]).view_as(n0) + surplus
    whole = (scatter.sum(0) + SLIVER * n0.mean() * torch.eye(antennas).to(n0)) / (samples.sum() + SLIVER)
    pooled = (samples.sum() - samples).clamp_max(POOLED / antennas) + SLIVER
    heavy = (weight.square().sum() / (count.sum() + NEGLIGIBLE)).clamp_min(1).detach()  # a vector is one sample at most
    noise = noise_of((scatter + pooled * whole) / heavy, (samples + pooled).flatten() / heavy, seen.floor)
    level = torch.linalg.vecdot(noise.whitening, seen.received.T @ noise.whitening).real.mean(1)
    error, n0 = caution * (error + terms.left_out.to(error)), 1 / level.clamp_min(1)[:, None, None]
    return Estimate(power, terms, posterior.mean, posterior.variance, error, noise, n0, seen.pilots)


def _symbol_covariance(gram: Tensor, deviation: Tensor) -> Tensor:
    """(..., users, users) transposed, and summed over the symbols of (..., symbols, users) `deviation`.

    The decisions' errors are taken to be correlated as those of a linear detector are.
    """
    ridge = 1 + 1e-5 * gram.diagonal(0, -2, -1).real  # which outweighs the rounding
    inverse: Tensor = torch.linalg.inv(gram + ridge.diag_embed())
    return inverse * scatter_of(deviation * inverse.diagonal(0, -2, -1).real.rsqrt()[..., None, :])
