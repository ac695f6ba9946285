"""Receive one region of one slot: estimate, detect, and estimate again from the decisions."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from l2box.detector import Detector
from l2box.receiver.allocations import alike
from l2box.receiver.candidates import candidates
from l2box.receiver.estimation import Estimate, Observed, from_decisions, relative_error
from l2box.receiver.hearing import SAMPLE, SLACK, SURE, Equalised, equalised
from l2box.receiver.learned import ROUNDS, Numbers

# Choices of budget
ENOUGH = 0.06  # an error, relative to the noise, of which another round would win back under 0.1 dB
LARGE = 2**20  # entries of the channel, above which the rounds learn from every other symbol


class Whitened(NamedTuple):
    """A detector's problem, on the symbols that hold data. The estimate's error counts as noise."""

    y: Tensor  # (places, B)
    h: Tensor  # (places or 1, users, B)
    n0: Tensor  # (places,)
    data: Tensor  # (users, places)
    place: Tensor  # (places,) the index of each among all of the region's


@torch.no_grad()
def whitened(seen: Observed, estimate: Estimate) -> Whitened:
    """The windows come last among the places, so that one product gives h for them all."""
    symbols = seen.data.sum((0, 1, 3)).nonzero()[:, 0]

    def ordered(part: Tensor) -> Tensor:
        """(places, ...) from (blocks, symbols with data, subcarriers, ...)."""
        return part.unflatten(0, (seen.windows, -1)).movedim(0, 3).flatten(0, 3)

    values = estimate.terms.values[:, :, :, symbols if seen.varies else slice(None)].to(seen.y)
    h = (values.flatten(3).movedim(1, 3) @ estimate.white_mean().flatten(3)).view(len(values), -1, len(seen.y))
    y = seen.y.index_select(2, symbols)
    y = ordered((y.flatten(2).movedim(0, 2) @ estimate.noise.whitening).view(*y.shape[1:], len(y)))
    index = torch.arange(seen.y[0].numel(), device=y.device).view(seen.y.shape[1:])
    index = ordered(index[:, symbols])
    known, data = (part.flatten(1).gather(1, index.expand(len(h), -1)) for part in (estimate.known, seen.data))
    if (torch.view_as_real(known).abs() > 0.01).any():
        for own, symbol in zip(h, known, strict=True):
            y.addcmul_(own, symbol[:, None], value=-1)
    return Whitened(y, h.transpose(0, 1), 1 + relative_error(seen, estimate).take(index), data, index)


@torch.no_grad()
def detect(seen: Observed, detector: Detector, white: Whitened, prior: Tensor | None = None) -> Tensor:
    """(*places, users, bits) the LLRs. Each place is detected for the users who send there."""
    y, h, n0, data, index = white
    llr = n0.new_zeros(*seen.y.shape[1:], len(data), detector.qam.bits_per_symbol)
    for places in alike(data):
        users = data[:, places[0]].nonzero()[:, 0].tolist()
        own = detector.varied(qam=seen.qam.of_users(users)) if seen.qam.orders else detector
        place, columns = (index[places], slice(None)) if len(users) == len(data) else (index[places, None], users)
        # A few vectors more cost less than a copy of h.
        vectors = slice(None) if len(places) > 0.9 * len(y) else places
        given = None if prior is None else prior.flatten(0, 2)[index[vectors]][:, columns]
        channel = h[vectors if len(h) > 1 else slice(None)][:, columns].mT
        found = own.llr(y[vectors], channel, n0[vectors], prior=given)
        llr.flatten(0, 2)[place, columns] = found if len(found) == len(places) else found.index_select(0, places)
    return llr


def _chosen(
    grid: tuple[Tensor, Tensor, Tensor], seen: Observed, early: Observed, numbers: Numbers
) -> tuple[Estimate, Whitened, Equalised]:
    """The estimate from the pilots under which a sample of the data is likeliest."""
    usual, best = -math.inf, -math.inf
    for series, needs_proof in candidates(grid, seen, numbers):
        previous = usual - 4 * SURE
        for each in series:
            own = whitened(early, each)
            fit = equalised(*own[:4], seen.qam)
            volume = min(SAMPLE, int(own.data.sum(0).count_nonzero())) * each.noise.values.detach().log().sum(1).mean()
            score = float(fit.gaussian + fit.discrete.sum() - volume)
            if usual == -math.inf:  # the first is the likeliest beforehand
                usual, best, estimate, white, sample = score, score + SURE / 2, each, own, fit
            elif score > best and not (needs_proof and fit.discrete.sum() < sample.discrete.sum() + SURE):
                best, estimate, white, sample = score, each, own, fit
            if score < previous:
                break
            previous = score

    # Few pilots say little about the noise, and then the data have their say, by one step of Newton's method.
    samples = len(seen.y) * seen.pilot_power.sum(0).count_nonzero()
    step = sample.slope / (sample.curvature * (1 + samples / numbers.pooled) + samples)
    factor = (1 + step.abs()).pow(step.sign()).to(white.n0)
    return estimate.louder(factor), white._replace(n0=white.n0 * factor.detach()), sample


def receive(
    grid: tuple[Tensor, Tensor, Tensor], seen: Observed, detector: Detector, numbers: Numbers, rounds: int
) -> tuple[Estimate, Tensor, tuple[Estimate, Equalised, Equalised]]:
    """The last estimate, the LLRs, and what `findings` needs."""
    early = seen
    if rounds and seen.varies and seen.data.numel() * len(seen.y) > LARGE:
        early = seen._replace(data=seen.data * (torch.arange(seen.y.shape[2]).to(seen.data)[:, None] % 2))

    first, white, before = _chosen(grid, seen, early, numbers)
    estimate = first
    for index in range(rounds):
        estimate = from_decisions(early, estimate, detect(early, detector, white), numbers, min(index, ROUNDS - 1))
        is_last = index == rounds - 1 or relative_error(seen, estimate).mean() < ENOUGH
        white = whitened(seen if is_last else early, estimate)
        if is_last:
            break

    # The decisions' own residual would swallow a misfit, so the symbols are held to the pilots' noise.
    after = equalised(*white[:4], seen.qam, SLACK * (first.n0 / estimate.n0).mean().clamp_max(1))
    if rounds and (after.misfit > SURE).any():  # only in some directions may the rounds have raised the noise
        after = equalised(*whitened(seen, estimate._replace(noise=first.noise, n0=first.n0))[:4], seen.qam, SLACK)
    return estimate, limited(detect(seen, detector, white), after), (first, before, after)


def limited(llr: Tensor, sample: Equalised) -> Tensor:
    """The LLRs of users who do not fit claim no more than the share of their symbols that may be right."""
    if not (is_misfit := sample.misfit > SURE).any():
        return llr
    # Of symbols that are turned at random, two in five or more are far from every point. Their bits are guesses.
    guessed = (is_misfit * 2.5 * sample.far / sample.symbols.clamp_min(1)).clamp_max(0.95).to(llr)[:, None]
    limit = (2 / guessed - 1).log()
    return llr.clamp(-limit, limit)
