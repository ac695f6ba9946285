"""How far the layers' decisions s can be trusted."""

from typing import NamedTuple

import torch
from torch import Tensor

from l2box.admm.factor import System, stretch
from l2box.admm.solver import GUARD_RIDGE
from l2box.qam import Qam
from l2box.tensors import column_energy, extremes


class Assessment(NamedTuple):
    """Each is (C, M)."""

    misfit: Tensor  # ||y - Hs||^2
    move: Tensor  # the best step of one coordinate by one level: plus or minus that coordinate's number, from 1
    saving: Tensor  # what that step takes off the misfit
    next_saving: Tensor  # the same for the best step of another coordinate
    offset: Tensor  # the mean square distance from the estimate to s, which is 1 halfway between two levels
    inside: Tensor  # the part of the misfit in the range of H: all that other decisions could remove
    enhancement: Tensor  # a bound on the variance, on the odd-integer grid, that zero forcing makes of unit noise
    coherence: Tensor  # the sum of the squared correlations between columns, over its mean on Rayleigh channels


def misfits(y: Tensor, h: Tensor, symbols: Tensor) -> Tensor:
    """(C, M) ||y - Hs||^2, for y (C, M or 1, B), h (C, B, U) and symbols (C, M, U)."""
    return torch.view_as_real(y - symbols @ h.mT).square().sum((-2, -1))


@torch.no_grad()
def assess(y: Tensor, h: Tensor, system: System, estimate: Tensor) -> Assessment:
    """For y (C, M, B), h (C, B, U), their system and the estimate (C, M, U)."""
    qam, (antennas, users) = system.qam, h.shape[-2:]
    symbols, step, energy = qam.slice(estimate), (2 / qam.scales(y))[:, None], column_energy(h)
    residual, levels = y - symbols @ h.mT, torch.view_as_real(symbols)
    edge, slope = (qam.sides(y) - 2)[:, None] * step / 2, residual @ h.conj()
    pull = 2 * step * torch.view_as_real(slope)
    up, down = pull.where(levels < edge, -1e30), -pull.where(levels > -edge, 1e30)
    savings, places = (up.maximum(down) - step.square() * energy[:, None, :, None]).flatten(2).topk(2)
    move = (places[..., 0] + 1) * (2 * (up > down).flatten(2).gather(2, places[..., :1])[..., 0] - 1)
    away = torch.view_as_real(estimate).clamp(-edge - step / 2, edge + step / 2) - levels

    stretched = stretch(qam, y)
    gain = (energy / stretched.square()).mean(-1, keepdim=True)
    gain, spectrum = gain.masked_fill(gain == 0, 1), system.spectrum[:, 0, 0]
    bound = torch.ones_like(spectrum) if system.bound is None else system.bound[:, 0, 0]
    inverse = (spectrum + GUARD_RIDGE * torch.finfo(spectrum.dtype).eps).reciprocal()
    turned = system.to_eigenbasis(torch.view_as_real(slope / stretched).flatten(2) / bound)
    enhancement = qam.energy * inverse.sum(-1) / (2 * gain * bound.amin(-1).square())
    coherence = (spectrum.square().mean(-1) - 1) * antennas / users
    return Assessment(
        torch.view_as_real(residual).square().sum((-2, -1)),
        move.to(savings),
        savings[..., 0],
        savings[..., 1],
        (2 * away / step).square().mean((-2, -1)),
        (turned.square() * inverse).sum(-1) / gain,
        enhancement.expand(y.shape[:2]),
        coherence.expand(y.shape[:2]),
    )


def after_move(qam: Qam, estimate: Tensor, assessment: Assessment) -> Tensor:
    """The estimate with its best step taken wherever that lowers the misfit."""
    if extremes(assessment.saving)[1] > 0:
        channel, vector = (assessment.saving > 0).nonzero(as_tuple=True)
        move, axes = assessment.move[channel, vector], torch.view_as_real(estimate)
        place = move.abs().long() - 1
        where = (channel, vector, place // 2, place % 2)
        scale = qam.scales(estimate).expand(estimate.shape[-1])[where[2]]
        top = qam.sides(estimate).expand(estimate.shape[-1])[where[2]] - 1
        level = (2 * (axes[where].detach() * scale / 2).floor() + 1).clamp(-top, top) + 2 * move.sign()
        estimate = torch.view_as_complex(axes.index_put(where, level / scale))
    return estimate
