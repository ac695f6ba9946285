"""The readings that the pilots allow, for the data to choose among. Usually there is one."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from l2box.receiver.covariance import Noise, noise_of, scatter_of
from l2box.receiver.estimation import Estimate, Observed, from_pilots, relative_error
from l2box.receiver.hearing import SLACK
from l2box.receiver.learned import Numbers
from l2box.receiver.pilots import Pairs, learn, pairs_of, search
from l2box.receiver.spectra import Statistics

COLOURED = 4  # the ratio of the noise to the weakest directions of y, above which the pilots are read again
FEW_SPARE = 32  # samples beyond the unknowns, which leave the noise uncertain by 0.8 dB


class Series(NamedTuple):
    estimates: Iterable[Estimate]  # with less and less noise. The caller stops once the data fit worse.
    # Whether the data must come nearer to the constellation. Nothing else shows that no phase turns, or that spectra
    # which were fitted again have not followed chance.
    needs_proof: bool = False


def candidates(grid: tuple[Tensor, Tensor, Tensor], seen: Observed, numbers: Numbers) -> Iterator[Series]:
    y, pilots, data = grid
    (symbols, _, antennas), users = y.shape, data.shape[2]
    pairs, given = pairs_of(*grid, seen.varies), (symbols if seen.varies else 1, seen.comb, numbers)
    smooth = search(pairs, *given)
    # On a few subcarriers, even a user with long delays fills only about one direction.
    few = y[:, : 2 + 2 * antennas // symbols].flatten(0, 1)
    spare = torch.linalg.eigvalsh(scatter_of(few) / len(few))[: max(1, antennas - users)]
    weakest, floor = spare.mean().clamp(0, 1), spare.median().detach().maximum(seen.floor)
    # The users share what the noise leaves. With few spare antennas, the weakest directions hold their signal too.
    smooth = smooth._replace(power=smooth.power * (1 - weakest / (1 + numbers.rank * users / antennas)))
    statistics, n0 = learn(pairs, smooth, numbers.noise * weakest, numbers)
    yield Series([first := from_pilots(seen, statistics, n0, numbers)])

    if first.noise.values.mean() > COLOURED * floor:
        yield from _beside_interference(grid, seen, floor, numbers)

    # Where the pilots leave more error than there is noise, the users may be stiller than they can prove.
    if seen.varies and relative_error(seen, first).mean() > 1:
        statistics, noisier = learn(pairs, _still(smooth), n0, numbers)
        if noisier < SLACK * n0:  # or the pilots refute it, and the change would pass for noise
            yield Series([from_pilots(seen, statistics, noisier, numbers)], needs_proof=True)

    # Where every subcarrier has pilots, they may be unrelated, and what looks like noise may be the channel.
    if not seen.comb.any() and (seen.varies or (pilots.any(2).sum() - users) * antennas < FEW_SPARE):
        rough = search(pairs, *given, is_rough=True)
        yield Series(_quieter(seen, pairs, rough, n0, numbers))
        if seen.varies and users > 1:  # whose pilots a Doppler shift would turn into each other's
            yield Series(_quieter(seen, pairs, _still(rough), n0, numbers), needs_proof=True)


def _beside_interference(
    grid: tuple[Tensor, Tensor, Tensor], seen: Observed, floor: Tensor, numbers: Numbers
) -> Iterator[Series]:
    """Interference hides the users' spectra, or passes for them. `floor` is the noise without it.

    Whitening all of y makes every source as strong as any other. The estimate from that shows which to remove.
    """
    y, pilots, data = grid
    given = len(y) if seen.varies else 1, seen.comb, numbers
    vectors, (blocks, *places) = seen.y.flatten(2).movedim(0, 2), seen.y.shape[1:]
    count = (seen.data + seen.pilot_power).sum(0).sign().sum((1, 2)).clamp_min(1)
    noise, share = noise_of(scatter_of(vectors), count, seen.floor), count.new_ones(blocks, 1, 1)
    for is_second in (False, True):
        flat = (vectors @ (noise.root() * share.sqrt()).detach()).view(blocks, *places, -1)
        white = pairs_of(flat.transpose(0, 1).flatten(1, 2)[:, : y.shape[1]], pilots, data, seen.varies)
        estimate = from_pilots(seen, *learn(white, search(white, *given), share.mean(), numbers), numbers)
        noise, share = estimate.noise, estimate.n0
        yield Series([estimate], is_second)

    # Where other users' data lie on the pilots, they have been taken for noise. What they really leave is an
    # error along their own channels, which no number of antennas averages out.
    if (seen.data.sum(0) * seen.pilot_power.sum(0)).any():
        values = noise.values.minimum((floor + len(seen.y) * estimate.error.mean()).to(noise.values))
        lowered = Noise(values, noise.whitening * (noise.values / values).sqrt()[:, None])
        yield Series([estimate._replace(noise=lowered)])


def _still(statistics: Statistics) -> Statistics:
    spectra = statistics.spectra.clone()
    spectra[:, 0] = torch.arange(spectra.shape[2]) == 0
    return Statistics(spectra, spectra, statistics.power)


def _quieter(seen: Observed, pairs: Pairs, start: Statistics, n0: Tensor, numbers: Numbers) -> Iterator[Estimate]:
    """From less and less noise than `n0`, for as long as the pilots allow it."""
    guess = n0.clamp_max(1)
    while guess > 3 * seen.floor:
        guess = guess * guess.clamp(1 / 8, 1 / 2)  # near 1, a small step in the noise is a large one in the signal
        statistics, found = learn(pairs, start._replace(power=start.power * (1 - guess)), guess, numbers)
        if found > 0.9 * n0:
            return
        yield from_pilots(seen, statistics, n0 := found, numbers)
        guess = guess.minimum(found)
