"""Receive one region of one slot: estimate, detect, and estimate again from the decisions."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from l2box.detector import Detector
from l2box.receiver.allocations import alike
from l2box.receiver.covariance import scatter_of
from l2box.receiver.estimation import Estimate, Observed, from_decisions, from_pilots
from l2box.receiver.hearing import SAMPLE, SURE, Equalised, equalised
from l2box.receiver.learned import ROUNDS, Numbers
from l2box.receiver.pilots import learn, pairs_of, search
from l2box.receiver.spectra import shares

COLOURED = 4  # the ratio of the noise's eigenvalues above which the pilots are whitened, and read again
FEW_SPARE = 32  # samples beyond the unknowns, which leave the noise uncertain by 0.8 dB
SLACK = 2  # a factor on the noise, which is neither quite white nor quite Gaussian where h is an estimate
# Choices of budget
ENOUGH = 0.03  # an error, relative to the noise, that costs about 0.1 dB and is not worth another round
LARGE = 2**20  # entries of the channel, above which the rounds learn from every other symbol


class Whitened(NamedTuple):
    """A detector's problem, on the symbols that hold data. The estimate's error counts as noise."""

    y: Tensor  # (places, B)
    h: Tensor  # (places or 1, users, B)
    n0: Tensor  # (places,)
    data: Tensor  # (users, places)
    symbols: Tensor


def relative_error(seen: Observed, estimate: Estimate) -> Tensor:
    """The noise that the error of h adds at each place, as a multiple of the noise."""
    return (estimate.error * (seen.data + seen.pilot_power)).sum(0) / estimate.n0


@torch.no_grad()
def whitened(seen: Observed, estimate: Estimate) -> Whitened:
    symbols, whitening = seen.data.sum((0, 1, 3)).nonzero()[:, 0], estimate.noise.whitening
    y, data, known = (part.index_select(2, symbols) for part in (seen.y, seen.data, estimate.known))
    y = (y.flatten(2).movedim(0, 2) @ whitening).flatten(0, 1)
    h = estimate.channel(whitening, symbols if seen.varies else slice(None)).flatten(0, 2)
    if (torch.view_as_real(known).abs() > 0.01).any():
        y = y - (known.flatten(1).T[:, None] @ h)[:, 0]
    return Whitened(y, h, 1 + relative_error(seen, estimate)[:, symbols].flatten(), data.flatten(1), symbols)


@torch.no_grad()
def detect(seen: Observed, detector: Detector, white: Whitened, prior: Tensor | None = None) -> Tensor:
    """(*places, users, bits) the LLRs. Each place is detected for the users who send there."""
    y, h, n0, data, symbols = white
    llr = n0.new_zeros(*seen.y.shape[1:], len(data), detector.qam.bits_per_symbol)
    index = torch.arange(llr.shape[:3].numel(), device=y.device).view(llr.shape[:3])[:, symbols].flatten()
    for places in alike(data):
        users = data[:, places[0]].nonzero()[:, 0].tolist()
        own = detector.varied(qam=seen.qam.of_users(users)) if seen.qam.orders else detector
        place, columns = (index[places], slice(None)) if len(users) == len(data) else (index[places, None], users)
        vectors = slice(None) if len(places) == len(y) else places
        given = None if prior is None else prior.flatten(0, 2)[place, columns]
        channel = h[vectors if len(h) > 1 else slice(None)][:, columns].mT
        llr.flatten(0, 2)[place, columns] = own.llr(y[vectors], channel, n0[vectors], prior=given)
    return llr


def candidates(grid: tuple[Tensor, Tensor, Tensor], seen: Observed, numbers: Numbers) -> Iterator[Estimate]:
    """Estimates from the pilots, for the data to choose among. Usually there is one."""
    y, pilots, data = grid
    (symbols, _, antennas), users = y.shape, data.shape[2]
    pairs = pairs_of(*grid, seen.varies)
    smooth = search(pairs, symbols if seen.varies else 1, numbers)
    # On a few subcarriers, even a user with long delays fills only about one direction.
    few = y[:, : 2 + 2 * antennas // symbols].flatten(0, 1)
    weakest = torch.linalg.eigvalsh(scatter_of(few) / len(few))[: max(1, antennas - users)].mean().clamp(0, 1)
    # The users share what the noise leaves. With few spare antennas, the weakest directions hold their signal too.
    power = smooth.power * (1 - weakest / (1 + numbers.rank * users / antennas))
    statistics, n0 = learn(pairs, smooth._replace(power=power), numbers.noise * weakest, numbers)
    yield (first := from_pilots(seen, statistics, n0, numbers))

    # Interference hides the users' spectra, until it is whitened.
    values = first.noise.values
    if (values.amax(1) / values.median(1).values).median() > COLOURED:
        whitening = first.noise.whitening[len(values) // 2] * first.n0[len(values) // 2].sqrt()
        white = pairs_of(y @ whitening, pilots, data, seen.varies)
        start = search(white, symbols if seen.varies else 1, numbers)
        yield from_pilots(seen, *learn(white, start, first.n0.mean(), numbers), numbers)

    # Where every subcarrier has pilots, they may be unrelated, and what looks like noise may be the channel.
    is_dense = (pilots.any(0) >= data.amax(0)).all()
    if is_dense and (seen.varies or (pilots.any(2).sum() - users) * antennas < FEW_SPARE):
        flat = shares(smooth.spectra + n0.new_tensor([[0], [1 / smooth.spectra.shape[2]]]))
        while (before := n0) > 3 * seen.floor:
            statistics, n0 = learn(pairs, smooth._replace(spectra=flat), before / 8, numbers)
            if n0 > 0.7 * before:  # the pilots themselves show that much noise
                break
            yield from_pilots(seen, statistics, n0, numbers)


def receive(
    grid: tuple[Tensor, Tensor, Tensor], seen: Observed, detector: Detector, numbers: Numbers, rounds: int
) -> tuple[Estimate, Tensor, tuple[Tensor, Equalised, Equalised]]:
    """The last estimate, the LLRs, and the first arguments of `findings`."""
    early = seen
    if rounds and seen.varies and seen.data.numel() * len(seen.y) > LARGE:
        early = seen._replace(data=seen.data * (torch.arange(seen.y.shape[2]).to(seen.data)[:, None] % 2))

    best: Tensor | float = -torch.inf
    for each in candidates(grid, seen, numbers):
        own = whitened(early, each)
        sample = equalised(*own[:4], seen.qam)
        score = (
            sample.gaussian + sample.discrete.sum() - min(SAMPLE, len(own.y)) * each.noise.values.log().sum(1).mean()
        )
        if score < best - 5 * SURE:
            break
        if score > best:
            best, first, white, before = score + SURE / 2 * (best == -torch.inf), each, own, sample

    estimate = first
    for index in range(rounds):
        estimate = from_decisions(early, estimate, detect(early, detector, white), numbers, min(index, ROUNDS - 1))
        is_last = index == rounds - 1 or relative_error(seen, estimate).mean() < ENOUGH
        white = whitened(seen if is_last else early, estimate)
        if is_last:
            break

    # The decisions' own residual would swallow a misfit, so the symbols are held to the pilots' noise.
    after = equalised(*white[:4], seen.qam, SLACK * (first.n0 / estimate.n0).mean().clamp_max(1))
    odds = []
    for user, pilots in zip(first.posteriors, seen.pilot_power, strict=True):
        variance = user.covariance.diagonal(0, 1, 2).real[..., None]
        white_mean = user.mixed(first.noise.whitening * first.n0.sqrt())[:, 0]
        # Savage and Dickey's ratio, for each coefficient on its own
        ratio = (white_mean.abs().square() / variance + variance.log()).sum()
        odds.append(torch.stack([ratio, len(seen.y) * (1 - variance).sum(), len(seen.y) * pilots.count_nonzero()]))
    return estimate, detect(seen, detector, white), (torch.stack(odds, 1), before, after)
