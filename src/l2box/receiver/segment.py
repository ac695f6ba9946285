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
FAINT = 0.1  # a term this far below the noise does not improve the estimate, but many antennas together can reveal it


class Segment:
    """What is known about some slots on one segment, which each call improves.

    Args:
        y: (slots, symbols, subcarriers, B).
        pilots: (slots or 1, symbols, subcarriers, U).
        data: (symbols, subcarriers).
        n0: (slots,) the variance of white noise, or None to estimate the noise.
    """

    fit: Fit  # the latest
    h: Tensor  # over the windows, (..., U, B)
    error_power: Tensor  # over the windows: of its error, in the units of `n0`

    def __init__(self, receiver: "Receiver", y: Tensor, pilots: Tensor, data: Tensor, n0: Tensor | None) -> None:
        (slots, symbols, subcarriers, antennas), users = y.shape, pilots.shape[-1]
        self.receiver, self.data, self.estimates_noise = receiver, data, n0 is None
        self.windows = Windows(symbols, subcarriers, users, y.device, whole=receiver.fading == "block")
        self.y, self.pilots, self.is_data = map(self.windows.cut, (y, pilots, data[None]))
        self.is_pilot = (self.pilots != 0).any(-1)
        self.pilot_symbols = (pilots != 0).any((0, 2, 3)).nonzero()[:, 0]
        used = self.is_pilot | self.is_data
        scatter, count = _outer(self.y, used).sum(2), used.sum((2, 3, 4)).clamp_min(1).to(y.real)
        self.received = scatter / count[..., None, None]

        spread_out = len(self.pilot_symbols) > 0 and 3 * (self.pilot_symbols[-1] - self.pilot_symbols[0]) > symbols
        self.prior = [part.to(y.device) for part in receiver.prior.spectra(bool(spread_out))]
        self.spectra = [part.expand(slots, users, -1) for part in self.prior]
        self.power = self.prior[0].new_full((slots, users), 1 / users)  # shares of a window's received power
        if n0 is None:  # the noise is no stronger than the weakest direction of all that is received
            variance = noise_of(scatter, count).weakest() * receiver.prior.noise.exp().to(count)
        else:
            variance = n0[:, None].expand(slots, self.y.shape[1])
        self._set_noise(Noise.white(variance, antennas, y.dtype))

    @property
    def error(self) -> Tensor:
        """The noise that the error of `h` adds, as a multiple of the noise."""
        return self.error_power / self.n0

    def estimate_from_pilots(self) -> None:
        """Fit the pilots several times. Each fit teaches the next one the users' spectra and the noise."""
        is_pilot = self.is_pilot[:, :, :, self.pilot_symbols].to(self.n0)
        for step in range(REFINEMENTS + 1):
            is_last = step == REFINEMENTS
            if step:
                self._refine_spectra(step - 1)
            self._regress(self.pilots, is_pilot, self.pilot_symbols, least=1 if is_last else FAINT)
            if is_last:
                self._take_channel(self.receiver.caution.own[0].exp())
            inflation = self.receiver.refinement.inflation[step].exp().to(self.n0)
            self._refine_noise(is_pilot, inflation=inflation, by_block=is_last)

    def estimate_from_data(self, llr: Tensor, row: int) -> None:
        """One step of expectation maximisation, from the (slots, data vectors, U, bits) posterior LLRs."""
        trust = {name: table[row].exp().to(self.n0) for name, table in self.receiver.trust.named_parameters()}
        mean, variance = (self._over_windows(part) for part in self.receiver.qam.moments(llr))
        doubt = (variance * self.power.detach().to(variance)[:, None, None, None, None]).sum(-1) / self.n0.detach()
        # Decisions that know nothing teach nothing, even where the noise is thought to hide their errors.
        known = (1 - variance.mean(-1)).clamp_min(0)
        weight = self.is_pilot + self.is_data * known * trust["data"] / (1 + trust["doubt"] * doubt)

        # Soft decisions absorb some of the noise. Where C is their posterior covariance, that adds H C to the
        # correlation of y with them, and takes H C H^H out of the residual's covariance.
        h, old_error = self.h.detach(), self.error_power
        covariance = self._symbol_covariance(trust["variance"] * variance, weight)
        absorbed = covariance.sum_to_size(*h.shape[:-1], h.shape[-2]) @ h
        noise_share = 1 / (1 + self.error.detach())  # the rest of what they absorbed is the error of h
        absorbed_power = absorbed.flatten(3, 5).mT @ (h * noise_share[..., None, None]).flatten(3, 5).conj()

        self._refine_spectra(REFINEMENTS + row)
        self._regress(self.pilots + mean, weight, bias=(absorbed, trust["bias"]))
        self._take_channel(self.receiver.caution.own[row + 1].exp())
        self.error_power = self.error_power + self.receiver.caution.kept[row].exp().to(old_error) * old_error
        self._refine_noise(weight, absorbed=trust["absorbed"] * absorbed_power, by_block=True)

    @torch.no_grad()
    def detect(self, prior: Tensor | None = None) -> Tensor:
        """(slots, data vectors, U, bits) the detector's LLRs, with the estimate's error counted as noise."""
        self.white_h = self.block_noise.whiten(self.h)
        arrays = self.block_noise.whiten(self.y), self.white_h, 1 + self.error
        y, h, n0 = (self.windows.join(part, self.data) for part in arrays)
        given: dict[str, Any] = {} if prior is None else {"prior": prior}
        return self.receiver.detector.detection(y, h.mT, n0, soft=True, **given).llr

    def _regress(
        self,
        x: Tensor,
        weight: Tensor,
        symbols: Tensor | slice = slice(None),
        *,
        least: float = 1,
        bias: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        """Fit `symbols` of y to x, with the terms that are `least` times as strong as the noise, or more.

        `bias` is an array to take off the weighted correlation of y with x, and a factor for it.
        """
        lengths, n0 = (len(self.data), self.windows.width), self.n0.flatten(1)
        if self.receiver.fading == "block":
            time, frequency = map(spectra.constant, self.spectra, lengths)
        else:
            time, frequency = map(spectra.modes, self.spectra, (DOPPLERS, DELAYS), lengths)
        basis = Basis(time, frequency, self.windows.blocks, self.power, least * n0.amin(1))
        offset = 0 if bias is None else basis.project(bias[0]) * (bias[1] / n0)[..., None, None]
        y, x = self.y[:, :, :, symbols], x[:, :, :, symbols]
        self.fit = regress(basis, basis.terms(symbols), y, x, weight / self.n0, offset)
        # The evidence is read in the units of this fit, though the noise may have been refined by then.
        self.fit_whitening = self.noise.whitening() * n0.sqrt()[..., None, None]

    def _take_channel(self, caution: Tensor) -> None:
        self.h = self.fit.basis.channel(self.fit.mean).to(self.y.dtype)
        self.error_power = caution.to(self.n0) * self.fit.error().to(self.n0)

    def _set_noise(self, noise: Noise, by_block: Noise | None = None) -> None:
        """`n0` is the noise as a share of what each window receives, once both are whitened."""
        least = NEGLIGIBLE * self.received.diagonal(dim1=-2, dim2=-1).real.mean(-1, keepdim=True)
        self.noise = noise.at_least(least)
        self.block_noise = (by_block or Noise(*(part[:, :, None] for part in noise))).at_least(least[:, :, None])
        whitening = self.noise.whitening()
        level = (whitening * (self.received @ whitening.conj())).real.sum(-2).mean(-1)
        self.n0 = 1 / level.clamp_min(1)[:, :, None, None, None]

    def _refine_spectra(self, row: int) -> None:
        """Scale each wave by the power that the latest fit found in it, over the power that it expected."""
        numbers = self.receiver.refinement
        tables = numbers.shrinkage, numbers.step, numbers.floor
        shrinkage, step, floor = (table[row].exp().to(self.power) for table in tables)
        unseen = (self.n0.flatten(1).mean(1, keepdim=True) / self.power).clamp_max(1)[..., None]
        for axis, sums in enumerate(self.fit.evidence(self.fit_whitening)):
            old, (found, expected) = self.spectra[axis], sums / self.windows.overlap
            new = old * ((found + shrinkage[axis] * old) / (expected + shrinkage[axis] * old)) ** step[axis]
            self.spectra[axis] = _shares(_shares(new) + (floor[axis] * unseen + NEGLIGIBLE) * self.prior[axis])
        # One more measurement that confirms the old power keeps a silent user's above zero.
        self.power = self.power * (found.sum(-1) + 1) / (expected.sum(-1) + 1)

    def _refine_noise(
        self, weight: Tensor, *, absorbed: Tensor | float = 0, inflation: Tensor | float = 1, by_block: bool
    ) -> None:
        """From the latest fit's residuals. Only the detector needs the noise of each block."""
        if not self.estimates_noise:
            return
        samples = (weight * (1 - self.fit.leverage()).clamp_min(0).to(weight)).sum((3, 4))
        scatter = inflation * _outer(self.fit.residual, weight) + absorbed
        # Where nothing was sent or left over, a sliver of a sample keeps the old estimate.
        scatter, samples = scatter + SLIVER * self.noise.covariance()[:, :, None], samples + SLIVER
        each = noise_of(scatter, samples) if by_block and self.windows.blocks > 1 else None
        self._set_noise(noise_of(scatter.sum(2), samples.sum(2)), each)

    def _symbol_covariance(self, variance: Tensor, weight: Tensor) -> Tensor:
        """(..., U, U) the posterior covariance, transposed and weighted, of symbols with Gaussian priors."""
        noise = 1 + self.error.detach()[..., None]
        gram = self.white_h @ self.white_h.mH
        rounding = 4 * gram.shape[-1] * torch.finfo(noise.dtype).eps * gram.diagonal(dim1=-2, dim2=-1).real
        precision = gram + torch.diag_embed(noise / (variance + NEGLIGIBLE) + rounding)
        return torch.cholesky_inverse(torch.linalg.cholesky(precision)) * (noise * weight[..., None])[..., None]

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
