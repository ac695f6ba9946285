"""What training minimises."""

import math

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from l2box.problem import Detection
from l2box.qam import Qam

# Both only shape the loss, and neither is used in detection.
SHARPNESS = 2.5  # a level at the distance d from the estimate gets the weight exp(-SHARPNESS d^2)
MEAN_BRANCH_WEIGHT = 0.3  # of the mean over the branches, beside 1 for the best branch


def layer_loss(found: Detection, symbols: Tensor, qam: Qam, floor: float, middle_weight: float) -> Tensor:
    """The symbols' loss after the last layer, and with `middle_weight` that after the middle one."""
    layers = found.estimate[..., None, None] if found.layers is None else found.layers
    loss = symbol_loss(qam, layers[..., -1, :], symbols, floor)
    if middle_weight and (depth := layers.shape[-2]) > 1:
        loss = loss + middle_weight * symbol_loss(qam, layers[..., depth // 2 - 1, :], symbols, floor)
    return loss


def symbol_loss(qam: Qam, estimates: Tensor, symbols: Tensor, floor: float) -> Tensor:
    """The mean over vectors of log(floor + cross-entropy), for estimates (..., U, branches) and symbols (..., U).

    The logarithm stops hopeless vectors from drowning out those that a better schedule would save. The best
    branch counts most, since it is the one that wins, and the mean keeps the others learning.
    """
    # Each user is on its own odd integers. Levels and branches go first: torch is slow to reduce a short last axis.
    scales = qam.scales(symbols)
    x, sent = (torch.view_as_real(part * scales) for part in (estimates.movedim(-1, 0).contiguous(), symbols))
    levels = qam.levels(x).view(-1, *[1] * x.ndim)
    logits = SHARPNESS * ((x - sent).square() - (x - levels).square())
    if qam.mixed:
        logits = logits.masked_fill(levels.abs() > qam.sides(x)[:, None], -math.inf)
    loss = (floor + (logits.logsumexp(0) * qam.axes(x)).mean((-2, -1)).clamp_min(0)).log()
    return (loss.amin(0).mean() + MEAN_BRANCH_WEIGHT * loss.mean()) / (1 + MEAN_BRANCH_WEIGHT)


def bit_loss(qam: Qam, llr: Tensor, bits: Tensor) -> Tensor:
    """One minus the information per bit, over the places that carry one."""
    if qam.mixed:
        used = qam.used(llr.shape[-2]).to(llr.device)
        llr, bits = llr[..., used], bits[..., used]
    return binary_cross_entropy_with_logits(llr, bits.to(llr)) / math.log(2)
