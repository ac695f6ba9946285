"""A converter of few bits behind each antenna, and the linear model of it that detectors are given.

Each real axis is rounded to one of 2^bits evenly spaced levels. Gain control suits the step to the power p at that
antenna. For Gaussian input, Bussgang's theorem splits the output into a scaled input and an uncorrelated distortion:

    Q(y) = gain y + d,  gain = 1 - rho,  E|d|^2 = gain rho p

where rho is the mean squared error over p. So detectors get gain H, and gain^2 n0 + E|d|^2 as a mean over the antennas.
That is an approximation: y is not Gaussian for few users, and d is neither Gaussian nor white.
"""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from l2box.link.draws import Batch, Slots

WIDEST = 8.0  # the range in standard deviations, either side. The best is 1.6 at 1 bit, and 5.9 at 16.


class Converter(NamedTuple):
    """`step` is in standard deviations of a real axis, and `distortion` is rho."""

    bits: int
    step: float
    distortion: float

    @property
    def gain(self) -> float:
        return 1 - self.distortion

    def quantise(self, y: Tensor, power: Tensor) -> Tensor:
        """The output for complex samples, with the gain control set for `power`."""
        step, half = self.step * (power[..., None] / 2).sqrt(), 2 ** (self.bits - 1)
        index = (torch.view_as_real(y) / step).floor().clamp(-half, half - 1)
        return torch.view_as_complex((index + 0.5) * step)

    def convert_batch(self, batch: Batch) -> Batch:
        """The gain control knows each antenna's mean power on the channel at hand."""
        power = torch.view_as_real(batch.true_h).square().sum((-2, -1)) + batch.n0[..., None]
        y, n0 = self.quantise(batch.y, power), self._noise(batch.n0, power.mean(-1))
        return batch._replace(y=y, h=self.gain * batch.h, n0=n0, true_h=self.gain * batch.true_h)

    def convert_slots(self, slots: Slots) -> Slots:
        """The gain control measures each antenna's power over a slot. Subcarriers are converted as samples in time."""
        samples = torch.fft.ifft(slots.y, dim=2, norm="ortho")
        power = samples.abs().square().mean((1, 2), keepdim=True)
        y = torch.fft.fft(self.quantise(samples, power), dim=2, norm="ortho").contiguous()
        return slots._replace(
            y=y,
            h=self.gain * slots.h,
            n0=self._noise(slots.n0, power.mean((1, 2, 3))),
            interference=self.gain * slots.interference,
            noise=y - self.gain * (slots.y - slots.noise),
        )

    def _noise(self, n0: Tensor, power: Tensor) -> Tensor:
        return self.gain**2 * n0 + self.gain * self.distortion * power


@cache
def best_converter(bits: int) -> Converter:
    """The one of least mean squared error on Gaussian input.

    The error is 1 - 2 E[x Q] + E[Q^2]. Its slope in the step has the sign of E[Q^2] - E[x Q], so bisection finds it.

    >>> f"{best_converter(1).distortion:.4f} {1 - 2 / math.pi:.4f}"
    '0.3634 0.3634'
    """
    low, high = 0.0, WIDEST / 2 ** (bits - 1)
    while high - low > 1e-12 * high:
        step = (low + high) / 2
        correlation, energy = _moments(bits, step)
        low, high = (step, high) if energy < correlation else (low, step)
    return Converter(bits, step, 1 - 2 * correlation + energy)


def _moments(bits: int, step: float) -> tuple[float, float]:
    """E[x Q] and E[Q^2] for a standard normal x. At each threshold t > 0, Q rises by `step`, and Q^2 by 2 t step."""
    thresholds = step * torch.arange(1, 2 ** (bits - 1), dtype=torch.float64, device="cpu")
    density = (1 + 2 * (-thresholds.square() / 2).exp().sum()) / math.sqrt(2 * math.pi)  # summed over all thresholds
    beyond = torch.erfc(thresholds / math.sqrt(2))  # on either side
    return float(step * density), float(step**2 / 4 + 2 * step * (thresholds * beyond).sum())
