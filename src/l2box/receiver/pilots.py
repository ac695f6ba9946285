"""Learn each user's spectra and power, and the noise, from the covariance of the pilots.

At the places of a window that hold pilots, what one antenna receives has the covariance

    C = sum_u (p_u p_u^H) * T_u * F_u + n0 I

entry by entry, where T_u and F_u are the user's correlations at each lag in time and in frequency. Once each place's
common phase is taken out, most windows have the same pattern of pilots, and share one C and one sample covariance S.
With D a wave's own term of C, the power found in it is tr(C^-1 S C^-1 D), and the power expected is tr(C^-1 D).
Sums over the pairs of places at each lag, and one FFT, give these for all waves.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from l2box.receiver.allocations import BLOCK, WINDOW, alike, parts
from l2box.receiver.covariance import scatter_of
from l2box.receiver.learned import STEPS, Numbers
from l2box.receiver.spectra import NEGLIGIBLE, SLOT, Statistics, circle, correlation, refined, shares

# Choices of budget, since the work grows with the cube of a window's pilots
SPARE_SYMBOLS = 16  # that are used, beyond one for each user
PLACES = 200  # pilots in a window, unless one resource block has more
# Which of several waves that the pilots cannot tell apart is meant is a convention, and cannot be learned.
SLOPE = 25  # the nats by which a centre that is one turn from zero is less likely
SLOW = 80  # a factor on that for the offset, where the pilots lie close together in time
EARLY = 1.25  # a user is rather late than early: of each period, 5/9 are late and 4/9 early
OWNERSHIP = 6  # the exponent on a user's share of a wave: a half share gives way to a wave that is 18 dB weaker
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over the circle


class Pairs(NamedTuple):
    """The pairs of places in a window, for each pattern of pilots."""

    sample: Tensor  # (patterns, places, places) S, as a sum over the windows and antennas
    summed: Tensor  # (patterns, places, 1) the terms of that sum, or 0 where the pattern has no pilot
    products: Tensor  # (users, patterns, places, places) the mean of x conj(x')
    lag: Tensor  # (patterns x places x places,) an index into the grid of lags
    in_time: Tensor  # the lags of that grid
    in_frequency: Tensor
    duration: Tensor  # (users,) the longest lag in time between each user's own pilots

    def terms(self, correlations: Tensor, power: Tensor | float) -> Tensor:
        """Each user's term of C, shaped as `products`."""
        by_lag = power * correlations[:, 0, self.in_time, None] * correlations[:, 1:, self.in_frequency]
        return self.products * by_lag.flatten(1).gather(1, self.lag.expand(len(by_lag), -1)).view_as(self.products)

    def traces(self, matrices: Tensor, correlations: Tensor) -> Tensor:
        """(count, users, 2, waves) tr(matrix D), where a wave has the user's spectrum along the other axis.

        `matrices` is (count, users or 1, patterns, places, places).
        """
        terms = (self.products * matrices.mT.contiguous()).flatten(2)
        sums = terms.new_zeros(*terms.shape[:2], len(self.in_time), len(self.in_frequency))
        sums = sums.flatten(2).index_add(2, self.lag, terms).view_as(sums)
        lags = sums.new_zeros(len(sums), *correlations.shape)
        lags[..., 0, self.in_time] = (sums * correlations[:, 1:, self.in_frequency]).sum(3)
        lags[..., 1, self.in_frequency] = (sums * correlations[:, 0, self.in_time, None]).sum(2)
        traces: Tensor = correlation(lags).real
        return traces.clamp_min(NEGLIGIBLE**2)


def pairs_of(y: Tensor, pilots: Tensor, data: Tensor, varies: bool) -> Pairs:
    """For arrays (symbols, subcarriers, ...). Unless the channel `varies`, every lag is zero."""
    is_pilot, (symbols, subcarriers, users) = pilots.any(2), pilots.shape
    # The symbols with the most pilots are used. Ties are broken so that the symbols lie at many lags.
    count = is_pilot.sum(1)
    rank = count + torch.arange(symbols, device=y.device).double().square() * GOLDEN % 1
    chosen = rank.topk(min(users + SPARE_SYMBOLS, int(count.count_nonzero()))).indices
    blocks = parts(subcarriers, BLOCK)
    windows = parts(blocks, int((PLACES * blocks / count[chosen].sum()).clamp(1, WINDOW)))
    width = min(BLOCK * parts(blocks, windows), subcarriers)
    starts = BLOCK * torch.linspace(0, (subcarriers - width) // BLOCK, windows).to(chosen)[:, None]
    row, subcarrier = is_pilot[chosen].unfold(1, width, BLOCK).any(1).nonzero().T
    y, pilots, data = (part[chosen[row], starts + subcarrier] for part in (y, pilots, data))

    # The phase is that of the first user who has a pilot there. Another user's data counts as noise.
    phase = pilots.gather(2, pilots.bool().byte().argmax(2, keepdim=True)).sgn().conj().to(torch.cdouble)
    y, pilots, data = y * phase, pilots * phase, data * phase.abs()
    groups = list(alike((pilots.real + GOLDEN * pilots.imag + 4 * data).round(decimals=4).flatten(1).T))
    rows = [y[group].mT.flatten(0, 1) for group in groups]
    pilots, data = (part[[int(group[0]) for group in groups]].movedim(2, 0) for part in (pilots, data))
    products = scatter_of(pilots[:, :, None]) + data.diag_embed()
    count = pilots.any(0) * data.new_tensor([[len(each)] for each in rows])
    (in_time, time), (in_frequency, frequency) = (
        (varies * (place[:, None] - place)).unique(return_inverse=True) for place in (chosen[row], subcarrier)
    )
    lag = (time * len(in_frequency) + frequency).flatten().repeat(len(rows))
    symbol, is_own = varies * chosen[row], pilots.any(1)
    duration = ((symbol * is_own).amax(1) - symbol.where(is_own, symbols).amin(1)).relu()
    sample = torch.stack([*map(scatter_of, rows)])
    return Pairs(sample, count[..., None], products, lag, in_time, in_frequency, duration)


def search(pairs: Pairs, symbols: int, comb: Tensor, numbers: Numbers, is_rough: bool = False) -> Statistics:
    """Find each user's frequency offset and delay with a matched filter, and put the learned spectra about them.

    Where the pilots cannot tell one user's wave from another's, it is left to the user for whom it is nearer zero.
    `comb` is from `comb_of`. A channel that `is_rough` has unrelated subcarriers, and so no delay.
    """
    slots, users = parts(symbols, SLOT), len(pairs.products)
    turns, interpolation = circle(slots, pairs.lag.device)
    aperture = torch.stack([pairs.duration, pairs.in_frequency[-1].expand(users)], 1)[..., None]
    # Each user's rows of the priors: in time for pilots that are close together or spread, and then in frequency
    rows = pad((3 * pairs.duration[:, None] > symbols).long(), (0, 1), value=2)
    prior = -SLOPE * torch.stack([turns.abs() * (SLOW * slots), turns.abs(), (-turns).maximum(EARLY * turns)])[rows]

    correlations = correlation((prior * prior.new_tensor([[1], [not is_rough]])).softmax(2))
    terms = pairs.terms(correlations, 1) * pairs.summed
    matrices = torch.broadcast_tensors(pairs.sample, terms, terms.sum(0))
    matched, own, everyone = pairs.traces(torch.stack(matrices), correlations)
    ownership = own / everyone.maximum(own)
    ownership = (ownership / ownership.amax(2, keepdim=True)) ** OWNERSHIP
    ratio = ownership * matched / matched.mean(2, keepdim=True)
    # The log-likelihood of a wave that is as strong as the peak shows
    evidence = pairs.summed.amax(1).sum() * ratio * (1 - 1 / ratio.amax(2, keepdim=True)).relu()
    # The belief is confined to the best peak, whose width is about a quarter turn over the aperture.
    centre = turns[(prior + evidence).argmax(2, keepdim=True)]
    apart = (turns - centre + 0.5) % 1 - 0.5
    belief = (prior + numbers.sharpness * evidence - (4 * apart * aperture) ** 2).softmax(2)

    density = (numbers.density[rows, None].log() @ interpolation)[:, :, 0].exp()
    # One search in a hundred is taken to have failed, as it does beside a far stronger user.
    first = shares(torch.fft.irfft((torch.fft.rfft(belief) + 0.01) * torch.fft.rfft(density)).relu())
    # Of the delays that a comb cannot tell apart, the one nearest the centre takes all their power.
    period = 1 / comb.clamp_min(1)[:, None].to(turns)
    late = period * EARLY / (1 + EARLY)
    nearest = ((centre[:, 1] + (apart[:, 1] + late) % period - late) * len(turns)).round().long() % len(turns)
    delays = torch.zeros_like(first[:, 1]).scatter_add(1, nearest, first[:, 1])
    first = torch.stack([first[:, 0], shares(delays + is_rough / len(turns))], 1)
    return Statistics(
        first, first, (belief * ownership).sum(2, True)[:, : 2 - is_rough].prod(1, True) / users + NEGLIGIBLE
    )


def learn(pairs: Pairs, statistics: Statistics, n0: Tensor, numbers: Numbers) -> tuple[Statistics, Tensor]:
    """Refine the statistics and the noise."""
    for step in range(STEPS):
        correlations, n0 = correlation(statistics.spectra), n0 + NEGLIGIBLE
        covariance = pairs.terms(correlations, statistics.power).sum(0)
        covariance.diagonal(0, 1, 2).add_(n0)
        inverse = torch.linalg.cholesky(covariance).cholesky_inverse()
        both = torch.stack([inverse @ pairs.sample @ inverse, pairs.summed * inverse])
        evidence = statistics.power * pairs.traces(both[:, None], correlations)
        statistics = refined(statistics, evidence, n0, numbers, step)
        found, expected = n0 * both.diagonal(0, 2, 3).real.sum((1, 2))
        n0 = n0 * (numbers.inflation[step] * found + 1) / (expected + 1)
    return statistics, n0
