"""What training minimises."""

import math

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from l2box.qam import Qam

SHARPNESS = 2.5
MEAN_BRANCH_WEIGHT = 0.3


def symbol_loss(qam: Qam, x: Tensor, symbols: Tensor, floor: float) -> Tensor:
    """The mean over vectors of log(floor + cross-entropy), for x (C, branches, M, 2U) and symbols (C, M, U).

    The logarithm stops hopeless vectors from drowning out those that a better schedule would save. The best
    branch counts most, since it is the one that wins, and the mean keeps the others learning.
    """
    sent = torch.view_as_real(symbols).flatten(-2)[:, None] * qam.scale
    levels = qam.levels(x).view(-1, 1, 1, 1, 1)
    entropy = (SHARPNESS * ((x - sent).square() - (x - levels).square())).logsumexp(0).mean(-1)
    loss = (floor + entropy.clamp_min(0)).log()
    return (loss.amin(1).mean() + MEAN_BRANCH_WEIGHT * loss.mean()) / (1 + MEAN_BRANCH_WEIGHT)


def bit_loss(llr: Tensor, bits: Tensor) -> Tensor:
    """One minus the information per bit."""
    return binary_cross_entropy_with_logits(llr, bits.to(llr)) / math.log(2)
