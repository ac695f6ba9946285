"""What was heard of each user, and whether a sample of the data bears an estimate out."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box.qam import Qam
from l2box.receiver.estimation import Estimate, Observed
from l2box.receiver.pilots import GOLDEN
from l2box.receiver.spectra import NEGLIGIBLE

SAMPLE = 256  # vectors of a region: a choice of budget
SURE = 10  # the nats that count as proof. By chance, a likelihood ratio passes them once in 22,000 times.
# What a user's pilots owe beyond that, beside a signal that they leave unexplained. It balances the false alarms
# against the misses, which `python docs/measure receiver-hearing` counts.
MORE_PROOF = 3 * SURE
SLACK = 2  # a factor on the noise, which is neither quite white nor quite Gaussian where h is an estimate
STRAYS = 0.2, 0.01  # the shares of symbols that lie off the constellation, where it does not fit and where it does
LEVEL = 1.6  # the dB by which the data may differ from what the pilots imply: about half of the least boost
SMOOTH = 0.8  # a correlation over six subcarriers. A right angle in one of three pairs leaves 0.75.
EDGE = 0.85  # of the delay that the pilots resolve. The rest leaves a wrong port 1.25 µs of true delay at 30 kHz.


class Users(NamedTuple):
    """Each field is (..., users)."""

    heard: Any  # whether the user's pilots are in y
    fits: Any  # whether it is heard, its data have the assumed level and constellation, and its port is in no doubt
    snr: Any  # in dB, after linear detection, with the estimate's error counted as noise. It is NaN without data.
    delay: Any  # the mean d, in turns: the channel goes as exp(-2j pi d subcarrier)
    offset: Any  # the mean f, in turns: the channel goes as exp(2j pi f symbol)
    level: Any  # in dB, of its data over what its pilots imply. It is 0 unless it is surely off.


class Equalised(NamedTuple):
    """Sums over a sample of each user's symbols, after linear detection."""

    symbols: Tensor  # how many
    error: Tensor  # their mean squared errors
    power: Tensor  # of their posterior means, which is `symbols` less `error` if the model holds
    discrete: Tensor  # the log-odds that they are of the constellation, and not Gaussian
    misfit: Tensor  # the log-odds that many are strays
    far: Tensor  # how many lie further from every point than the noise explains, and over halfway to a threshold
    slope: Tensor  # of `gaussian`, in the logarithm of the noise
    curvature: Tensor  # Fisher's information on that logarithm
    gaussian: Tensor  # the log-likelihood of the sample if they are Gaussian, for all users together


@torch.no_grad()
def equalised(y: Tensor, h: Tensor, n0: Tensor, data: Tensor, qam: Qam, slack: Tensor | float = 1) -> Equalised:
    """For the fields of a `Whitened`. The test for strays assumes `slack` times the noise."""
    places = data.sum(0).nonzero()[:, 0]
    places = places[(GOLDEN * torch.arange(min(SAMPLE, len(places)))).frac().mul(len(places)).long()]
    data, n0 = data.T[places], n0[places, None].double()
    y, h = y[places] / n0.sqrt(), h[places % len(h)] * (data / n0.sqrt())[..., None]
    factor = torch.linalg.cholesky(h.conj() @ h.mT + torch.eye(h.shape[1]).to(h))
    inverse, matched = factor.cholesky_inverse(), h.conj() @ y[..., None]
    mean, error = inverse @ matched, inverse.diagonal(0, 1, 2).real.clamp(1e-12, 1 - 1e-9)
    unexplained = (y.abs().square().sum() - (matched.mH @ mean).real.sum()).clamp_min(1e-9)
    # At the scale that fits best, so that a good channel is not rejected for a rough guess of the noise
    gaussian = (
        -y.numel() * unexplained.log() - 2 * factor.diagonal(0, 1, 2).real.log().sum() - y.shape[1] * n0.log().sum()
    )

    z, variance = mean[..., 0] / (1 - error), slack * error / (1 - error)
    distance = (torch.view_as_real(z)[..., None] - qam.points(z)).square() / variance[..., None, None]
    discrete = (qam.log_prior(None, z).log_softmax(-1) - distance).logsumexp(-1).sum(-1)
    discrete += z.abs().square() / (1 + variance) + (1 / variance).log1p()
    many, few = (((1 - share) * discrete.clamp_max(50).exp() + share).log() for share in STRAYS)
    power = mean[..., 0].abs().square()
    is_far = (discrete < -2) & (distance.amin(-1).amax(-1) * variance * (2 * qam.scales(z)) ** 2 > 1)
    sums = (data * torch.stack([data, error, power, discrete, many - few, is_far])).sum(1)
    spare = (y.shape[1] - data.sum(1)).relu().sum()
    slope = unexplained - power.sum() - (y.numel() - sums[0].sum() + sums[1].sum())
    return Equalised._make([*sums, slope, spare + (data * error**2).sum(), gaussian])


@torch.no_grad()
def findings(seen: Observed, first: Estimate, before: Equalised, after: Equalised, h: Tensor, scale: Tensor) -> Tensor:
    """(9, users) for `users_of`, which add up over the regions. The last are the log-odds that a user sends at all.

    Args:
        seen: the region.
        first: the pilots' estimate.
        before: under that estimate.
        after: under the last estimate, whose channel is `h` (users, symbols, B, subcarriers).
        scale: of `h`, which is divided out so that no square overflows.
    """
    sparse, next_to, start = (each * (1 / scale) for each in (h[..., ::6], h[..., 1::6], h[:, 0]))
    pairs = (next_to, sparse[..., : next_to.shape[3]]), (sparse[:, :-1], sparse[:, 1:])
    turning = [(one.conj() * other).sum((1, 2, 3)) for one, other in pairs]
    odds, gain, presence = _presence(seen, first)
    # Data of another kind count against a user by at most one nat a symbol, since its pilots may be right.
    presence = presence + before.discrete.maximum(after.discrete).clamp_max(0).maximum(-before.symbols)
    # Beside a far stronger user, the debt is too high. It is waived where the data end on the constellation by over a
    # nat a symbol. Wrong pilots can bring that about too, but only with a channel that jumps by right angles.
    lower, upper = (each.flatten(1) for each in (start[..., :-6], start[..., 6:]))
    lower, upper = lower * (upper != 0), upper * (lower != 0)  # an allocation's edge is no jump
    is_smooth = torch.linalg.vecdot(lower, upper).abs() >= SMOOTH * math.prod(
        torch.linalg.vecdot(each, each).real.sqrt() for each in (lower, upper)
    )
    borne_out = before.discrete.minimum(after.discrete - after.symbols).minimum(gain) - SURE
    presence = presence.maximum(borne_out).where(is_smooth, presence)
    # Another port's cover code reads as a shift to the very edge, and turns the symbols onto other points.
    delay, offset = (each.angle().abs() / math.pi for each in turning)
    misfit = after.misfit.masked_fill((seen.comb * delay).maximum(offset) > EDGE, math.inf)
    expected = before.symbols - before.error
    # A far stronger user's error is overstated as noise, which lowers the power by up to the share of the error.
    raised = (before.power * before.symbols / expected).clamp(before.power, before.power.maximum(expected))
    power = raised.where(after.discrete > after.symbols / 4, before.power)
    sends = presence.maximum(odds + after.discrete.relu())
    return torch.stack([presence, misfit, after.symbols, after.error, power, expected, *turning, sends])


def _presence(seen: Observed, first: Estimate) -> tuple[Tensor, Tensor, Tensor]:
    """The log-odds that each user's pilots are there: for the LLRs, with the noise unknown, and less a debt."""
    antennas, pilots = len(seen.y), seen.pilot_power.count_nonzero((1, 2, 3))
    variance = first.variance
    power = first.white_mean()[:, 0].abs().square().sum(3) * first.n0.view(seen.windows, -1)[:, 0]
    odds = (power / variance + antennas * variance.log()).sum((1, 2))  # Savage and Dickey's, term by term
    # Wrong pilots leave their user's signal in what the fit calls noise, which then outweighs the weakest directions
    # of y. That signal has one direction, so further antennas are no further samples.
    weakest = torch.linalg.eigvalsh(seen.received)[: max(1, antennas - len(pilots))].mean()
    purity = (weakest / first.noise.values.mean()).clamp(0, 1)
    # The noise and the spectra were fitted to these very pilots. So the odds grow only with the logarithm of the SNR,
    # and each degree of freedom owes half a nat, and proof for the share of the samples that is used up.
    samples, used = pilots * (1 + (antennas - 1) * purity) + 1, antennas * (1 - variance).sum((1, 2))
    gain = samples * (odds.relu() / samples).log1p()
    debt = used / 2 + SURE * used**2 / (pilots * antennas + 1) + SURE + (1 - purity) * MORE_PROOF
    # Coefficients that barely rise above the noise may be chance, however many of them there are.
    return odds.minimum(odds / (2 * used + NEGLIGIBLE)), gain, gain - debt


def users_of(sums: Tensor) -> Users:
    presence, misfit, count, error, power, expected = sums[:6].real
    level = 10 * ((power + 1) / (expected + 1)).log10()
    # Its variance comes from the sample, and from the pilots' estimate, whose SNR is about the odds of presence.
    heard = presence > 0
    is_off = heard & ((level.abs() - LEVEL) * (1 / expected + 2 / presence).rsqrt() > 8)
    snr = 10 * (count / error - 1).log10()
    delay, offset = sums[6:8].angle() / math.tau
    return Users(heard, heard & (misfit < SURE) & ~is_off, snr, delay, offset, level * is_off)


def faults(users: Users) -> Iterator[str]:
    """A sentence for each reason not to trust the symbols."""
    is_off = users.level != 0
    for faulty, message in (
        (~users.heard, "not heard: check the pilots' sequence, port and place. The user may be silent, or too weak"),
        (
            is_off,
            f"the data are {users.level[is_off].mean():+.1f} dB from what the pilots imply: check the pilots' scale. "
            "It is that of unit-energy data, with any boost, such as the 3 dB of DMRS. If it is right, check the port",
        ),
        (
            users.heard & ~users.fits & ~is_off,
            "the symbols do not fit, or the delay or offset is at the edge of what the pilots resolve, which a wrong "
            "DMRS port causes. Other likely causes are another order or waveform (DFT-spread OFDM), a phase that jumps "
            "between symbols (TS 38.211 section 5.4), hops stacked in one grid, a wrong mask, a channel that varies "
            "under fading='block' or faster than the pilots resolve, and interference that misses the pilots",
        ),
    ):
        if (by_slot := faulty.reshape(-1, faulty.shape[-1])).any():
            who = by_slot.any(0).nonzero()[:, 0].tolist()
            named = f"user{'s' * (len(who) > 1)} {', '.join(map(str, who))} of {by_slot.shape[1]}, counting from 0"
            yield f"{named}, in {by_slot.any(1).sum()} of {len(by_slot)} slots: {message}"
