"""The receiver's rounds on one segment of the band: estimate, detect, and estimate again from the decisions."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from l2box.receiver import spectra
from l2box.receiver.learned import REFINEMENTS
from l2box.receiver.noise import Noise, noise_of
from l2box.receiver.regression import Basis, Fit, regress
from l2box.receiver.spectra import DELAYS, DOPPLERS, NEGLIGIBLE
from l2box.receiver.windows import Windows

if TYPE_CHECKING:
    from l2box.receiver.model import Receiver

SLIVER = 1e-3


class Segment:
    """What is known about some slots on one segment, which each call improves.

    Args:
        y: (slots, symbols, subcarriers, B).
        pilots: (slots or 1, symbols, subcarriers, U).
        data: (symbols, subcarriers).
        n0: (slots,) the variance of white noise, or None to estimate the noise.
    """

    h: Tensor  # over the windows, (..., U, B)
    error: Tensor  # over the windows: the power of its error, as a multiple of the noise

    def __init__(self, receiver: "Receiver", y: Tensor, pilots: Tensor, data: Tensor, n0: Tensor | None) -> None:
        (slots, symbols, subcarriers, antennas), users = y.shape, pilots.shape[-1]
        self.receiver, self.data, self.estimates_noise = receiver, data, n0 is None
        self.windows = Windows(symbols, subcarriers, users, y.device, whole=receiver.fading == "block")
        self.y, self.pilots, self.is_data = map(self.windows.cut, (y, pilots, data[None]))
        self.is_pilot = (self.pilots != 0).any(-1)
        self.pilot_symbols = (pilots != 0).any((0, 2, 3)).nonzero()[:, 0]
        used = self.is_pilot | self.is_data
        self.received = _outer(self.y, used).sum(2) / used.sum((2, 3, 4)).clamp_min(1)[..., None, None]

        prior = receiver.prior
        spread_out = len(self.pilot_symbols) > 0 and 3 * (self.pilot_symbols[-1] - self.pilot_symbols[0]) > symbols
        self.prior = [part.to(y.device).double().softmax(0) for part in (prior.doppler[int(spread_out)], prior.delay)]
        self.spectra = [part.expand(slots, users, -1) for part in self.prior]
        self.power = self.prior[0].new_full((slots, users), 1 / users)  # shares of a window's received power
        power = self.received.diagonal(dim1=-2, dim2=-1).real.mean(-1)
        variance = power * prior.noise.exp().to(power) if n0 is None else n0[:, None].expand_as(power)
        self._set_noise(Noise.white(variance, antennas, y.dtype))

    def estimate_from_pilots(self) -> None:
        y, x, is_pilot = (part[:, :, :, self.pilot_symbols] for part in (self.y, self.pilots, self.is_pilot))
        for step in range(REFINEMENTS + 1):
            basis, n0 = self._basis(), self.n0
            fit = regress(basis, basis.terms(self.pilot_symbols), y, x, is_pilot / n0)
            if step < REFINEMENTS:
                self._refine_spectra(fit, step)
            self._refine_noise(fit, is_pilot.to(n0), by_block=step == REFINEMENTS)
        self.h = basis.channel(fit.mean).to(y.dtype)
        self.error = self.receiver.caution.own[0].exp().to(n0) * fit.error().to(n0) / n0

    def estimate_from_data(self, llr: Tensor, row: int) -> None:
        """One step of expectation maximisation, from the (slots, data vectors, U, bits) posterior LLRs."""
        trust = {name: table[row].exp().to(self.n0) for name, table in self.receiver.trust.named_parameters()}
        mean, variance = (self._over_windows(part) for part in self.receiver.qam.moments(llr))
        doubt = (variance * self.power.detach().to(variance)[:, None, None, None, None]).sum(-1) / self.n0.detach()
        weight = self.is_pilot + self.is_data * trust["data"] / (1 + trust["doubt"] * doubt)

        # The decisions lean towards the noise, so the residual lacks H C, where C is their posterior covariance.
        h = self.h.detach()
        covariance = self._symbol_covariance(trust["variance"] * variance) * weight[..., None, None]
        absorbed = covariance.sum_to_size(*h.shape[:-1], h.shape[-2]) @ h

        basis, n0 = self._basis(), self.n0
        bias = absorbed * (trust["bias"] / n0)[..., None, None]
        fit = regress(basis, basis.terms(), self.y, self.pilots + mean, weight / n0, bias)
        self._refine_spectra(fit, REFINEMENTS + row)
        absorbed_power = absorbed.flatten(3, 5).mT @ h.flatten(3, 5).conj()
        self._refine_noise(fit, weight, trust["absorbed"] * absorbed_power, by_block=True)
        own, kept = (
            part.exp().to(n0) for part in (self.receiver.caution.own[row + 1], self.receiver.caution.kept[row])
        )
        self.h = basis.channel(fit.mean).to(h.dtype)
        self.error = own * fit.error().to(n0) / n0 + kept * self.error

    @torch.no_grad()
    def detect(self, prior: Tensor | None = None) -> Tensor:
        """(slots, data vectors, U, bits) the detector's LLRs, with the estimate's error counted as noise."""
        self.white_h = self.block_noise.whiten(self.h)
        arrays = self.block_noise.whiten(self.y), self.white_h, 1 + self.error
        y, h, n0 = (self.windows.join(part, self.data) for part in arrays)
        given: dict[str, Any] = {} if prior is None else {"prior": prior}
        return self.receiver.detector.detection(y, h.mT, n0, soft=True, **given).llr

    def _basis(self) -> Basis:
        symbols, width = len(self.data), self.windows.width
        if self.receiver.fading == "block":
            axes = spectra.constant(self.spectra[0], symbols), spectra.constant(self.spectra[1], width)
        else:
            axes = spectra.modes(self.spectra[0], DOPPLERS, symbols), spectra.modes(self.spectra[1], DELAYS, width)
        return Basis(*axes, self.windows.blocks, self.power, self.n0.flatten(1).amin(1))

    def _set_noise(self, noise: Noise) -> None:
        """`n0` is the noise as a share of what each window receives, once both are whitened."""
        self.noise, self.block_noise = noise, Noise(*(part[:, :, None] for part in noise))
        whitening = noise.whitening()
        level = (whitening * (self.received @ whitening.conj())).real.sum(-2).mean(-1)
        self.n0 = 1 / level.clamp(1, 1 / NEGLIGIBLE)[:, :, None, None, None]

    def _refine_spectra(self, fit: Fit, row: int) -> None:
        """Scale each wave by the power found in it, over the power expected."""
        numbers, n0 = self.receiver.refinement, self.n0.flatten(1)
        shrinkage, step, floor = (table[row].exp().to(self.power) for table in numbers.parameters())
        evidence = fit.evidence(self.noise.whitening() * (n0 / self.windows.overlap).sqrt()[..., None, None])
        unseen = (n0.mean(1, keepdim=True) / self.power).clamp_max(1)[..., None]
        for axis, (found, expected) in enumerate(evidence):
            old, expected = self.spectra[axis], expected / self.windows.overlap
            new = old * ((found + shrinkage[axis] * old) / (expected + shrinkage[axis] * old)) ** step[axis]
            new = _shares(new) + (floor[axis] * unseen + NEGLIGIBLE) * self.prior[axis]
            self.spectra[axis] = _shares(new)
        # One more measurement that confirms the old power keeps a silent user's above zero.
        self.power = self.power * (found.sum(-1) + 1) / (expected.sum(-1) + 1)

    def _refine_noise(self, fit: Fit, weight: Tensor, absorbed: Tensor | float = 0.0, *, by_block: bool) -> None:
        """From the residuals. Only the detector needs the noise of each block, so that is found only on request."""
        if not self.estimates_noise:
            return
        fitted, samples = fit.determined().diagonal(dim1=-2, dim2=-1).sum(-1).to(weight), weight.sum((3, 4))
        samples = samples * (1 - fitted / samples.sum(2).clamp_min(1)).clamp_min(0)[..., None]
        # Where nothing was sent or left over, a sliver of a sample keeps the old estimate.
        scatter = _outer(fit.residual, weight) + absorbed + SLIVER * self.noise.covariance()[:, :, None]
        self._set_noise(noise_of(scatter.sum(2), (samples + SLIVER).sum(2)))
        if by_block and self.windows.blocks > 1:
            self.block_noise = noise_of(scatter, samples + SLIVER)

    def _symbol_covariance(self, variance: Tensor) -> Tensor:
        """(..., U, U) the transposed posterior covariance of symbols that have a Gaussian prior of this variance."""
        precision = (self.white_h @ self.white_h.mH) / (1 + self.error.detach())[..., None, None]
        deviation = (variance + NEGLIGIBLE).sqrt()
        both = deviation[..., :, None] * deviation[..., None, :]
        return both * torch.linalg.inv(both * precision + torch.eye(variance.shape[-1], device=variance.device))

    def _over_windows(self, values: Tensor) -> Tensor:
        """From (slots, data vectors, ...), with zeros where there is no data."""
        grid = values.new_zeros(len(values), *self.data.shape, *values.shape[2:])
        grid[:, self.data] = values
        return self.windows.cut(grid)


def _outer(vectors: Tensor, weight: Tensor) -> Tensor:
    """(slots, windows, blocks, B, B) the weighted sum of v v^H over each block."""
    return (vectors * weight[..., None]).flatten(3, 4).mT @ vectors.flatten(3, 4).conj()


def _shares(spectrum: Tensor) -> Tensor:
    return spectrum / spectrum.sum(-1, keepdim=True)
