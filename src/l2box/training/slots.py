"""What a receiver is trained on, and with which loss."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from l2box.catalog.specs import new_receiver
from l2box.checks.syntax import parse_spec
from l2box.detector import Detector
from l2box.link.draws import Slots
from l2box.problem import Detection
from l2box.receiver import Receiver, Reception

LOSS_VECTORS = 61  # of each slot, spread evenly: neighbours have nearly the same channel and the same error
CANDOUR = 0.02  # the weight of the squared logarithm of the stated error over the true one
NOTICED = 0.01  # an error below this share of the noise matters to nobody


class SlotExample(NamedTuple):
    """What one step shows a receiver."""

    slots: Slots
    fading: str
    spec: str  # the run's receiver, which names the detector inside it
    order: int | tuple[int, ...]
    stop: float | None  # the share of the rounds after which to stop, so that each round's numbers are learned

    def receive(self, receiver: Receiver, prior: Tensor | None) -> Reception:
        """A (slots, data vectors, users, bits) `prior` stands for what a decoder adds before a second pass."""
        slots, receiver = self.slots, receiver.suited_to(self.fading)
        rounds = receiver.rounds if self.stop is None else int(self.stop * (receiver.rounds + 1))
        receiver = receiver.varied(_detector(self.spec, self.order), rounds=rounds)
        if prior is None:
            return receiver(*slots[:3], warn=False)
        added = prior.new_zeros(slots.bits.shape)
        added[:, slots.data] = prior
        return receiver(*slots[:3], decode=added.add, passes=2, warn=False)

    def detection(self, got: Reception) -> Detection:
        """The answers for the data vectors alone."""
        return Detection(got.symbols[:, self.slots.data], got.llr[:, self.slots.data])


@lru_cache(maxsize=16)
def _detector(spec: str, order: int | tuple[int, ...]) -> Detector:
    return new_receiver(order, parse_spec(spec)[1]).detector


def capacity_loss(got: Reception, slots: Slots) -> Tensor:
    """The mean over slots of log(1 + the bits that a user loses by believing the estimates).

    It is the cross-entropy of Gaussian symbols under the posterior that the estimated channel and noise give them,
    less that under the true ones. So it charges for error and for overconfidence, and needs no gradient from the
    detector. The logarithm keeps hopeless slots from drowning out the rest. A small charge keeps the stated error
    near the true one, since caution would otherwise cost almost nothing.
    """
    places = slots.data.nonzero()
    symbol, subcarrier = places[torch.linspace(0, len(places) - 1, LOSS_VECTORS).long()].T

    def picked(grid: Tensor) -> Tensor:
        return grid[:, symbol % grid.shape[1], subcarrier % grid.shape[2]].to(torch.complex128)

    h, true_h, foreign = picked(got.h), picked(slots.h), picked(slots.interference)
    (antennas, users), n0 = h.shape[-2:], slots.n0[:, None, None, None]
    true_noise = n0 * torch.eye(antennas, device=h.device) + foreign @ foreign.mH
    unit = torch.eye(users, device=h.device)

    matched = torch.linalg.solve(picked(got.covariance) * (1 + picked(got.error)[..., None, None]), h).mH
    precision = unit + matched @ h
    leak = precision - matched @ true_h
    # The precision times the posterior mean's error has this covariance.
    scaled_error = leak @ leak.mH + matched @ true_noise @ matched.mH
    surprise = torch.linalg.solve(precision, scaled_error).diagonal(dim1=-2, dim2=-1).real.sum(-1)
    true_precision = unit + true_h.mH @ torch.linalg.solve(true_noise, true_h)
    nats = surprise - users + torch.linalg.slogdet(true_precision)[1] - torch.linalg.slogdet(precision)[1]
    missed = (h - true_h).detach()
    true_error = (missed.conj() * torch.linalg.solve(picked(got.covariance).detach(), missed)).real.sum(-1).mean((1, 2))
    overstated = ((picked(got.error).real.mean(1) + NOTICED) / (true_error + NOTICED)).log()
    return ((nats.mean(1) / users / math.log(2)).log1p() + CANDOUR * overstated**2).mean().float()
