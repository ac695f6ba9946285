"""The least-squares problem that every layer solves, factorised once.

With g = ||H||_F^2 / U, it is G = H^H H / g and b = sqrt(Es) H^H y / g, so that the symbols are the odd integers.
Where users are weighed by D, it is D^-1/2 G D^-1/2 and D^-1/2 b, and the unknown is D^1/2 x. Then g is the mean of the
weights, and D holds them divided by g. A weight is the user's column energy, or its precision
1 / [(H^H H + delta diag(H^H H))^-1]_uu, which is small for a user who is hard to tell from the others.

A user of lower order keeps the top planes (QPSK among 16-QAM is +-2), and its column is scaled to match.
The imaginary axis of BPSK has no plane.
"""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from l2box.constants import LEAST_COLUMN_ENERGY, WEIGHT_NOISE
from l2box.detector.tensors import column_energy, real_form, squash
from l2box.problem import Problem
from l2box.qam import Qam


class Weighting(IntEnum):
    """By the option that chooses it."""

    none = 0
    equilibrate = 1
    by_precision = 2


class State(NamedTuple):
    """Each is (planes, channels, branches, vectors, 2U). The duals are not divided by the penalties."""

    x: Tensor
    z_box: Tensor
    z_sphere: Tensor
    dual_box: Tensor
    dual_sphere: Tensor


class Factors(NamedTuple):
    """Of G. They are found outside the autograd graph, since repeated eigenvalues have no gradient."""

    eigenvalues: Tensor  # (C, U)
    eigenvectors: Tensor  # (C, U, U)


class System(NamedTuple):
    """All that stays the same from layer to layer. Its arrays are real, and broadcast to a state or to one plane."""

    problem: Problem
    schedule: Tensor  # (layers, scalars, ...) in the order of `Layer`
    bound: Tensor  # the box's half-widths, and 0 where an axis does not have the plane
    unit: Tensor  # takes the sum of the planes to unit-energy symbols
    to_grid: Tensor  # takes it to each user's own odd integers
    weight: Tensor  # ln D^1/2, squashed into the range from -1 to 1
    separation: Tensor  # the users' mean of ln(precision / column energy), and 0 unless `by_precision`
    ridge_unit: Tensor  # (C, U) what G + I is beyond H^H H, in the units of h
    basis: Tensor  # (C, 2U, 2U) the eigenvectors of G
    spectrum: Tensor  # its eigenvalues
    target: Tensor  # b in the eigenbasis
    change: Tensor | None  # G - G.detach() in the eigenbasis: zero, but it carries the gradient for h

    @classmethod
    def of(cls, problem: Problem, qam: Qam, scalars: dict[str, Tensor], weighting: Weighting) -> "System":
        y, h = problem.y, problem.h
        columns, widths, gain, shares = _normalised(h, qam, weighting)
        is_prepared = len(problem.factors) > 0 and problem.factors[1].dtype == h.dtype
        eigenvalues, eigenvectors = problem.factors if is_prepared else _factors(columns)
        target = (y.conj() @ columns @ eigenvectors).conj() * (qam.scale * gain.rsqrt()[:, None])
        change = None
        if h.requires_grad and torch.is_grad_enabled():
            gram = columns.mH @ columns
            change = real_form(eigenvectors.mH @ (gram - gram.detach()) @ eigenvectors)

        has_plane = 2 ** torch.arange(qam.planes, device=h.device)[:, None] * qam.sides(h) >= qam.side
        has_axis = (has_plane[..., None] * qam.axes(h)).expand(-1, h.shape[-1], 2).flatten(1)
        return cls(
            problem,
            schedule=torch.stack(list(scalars.values()), 1).to(gain)[:, :, :, None, :, None, None],
            bound=has_axis[:, None, None, None] * _paired(widths if weighting else widths[:1]),
            unit=_paired(1 / (widths * _stretch(qam, h) * qam.scale)),
            to_grid=has_axis[-1] * _paired(qam.sides(h) / (qam.side * widths)),
            weight=_paired(squash(widths.log(), 1)),
            separation=shares.log().mean(-1)[:, None, None],
            ridge_unit=gain * (widths * _stretch(qam, h)).square(),
            basis=real_form(eigenvectors),
            spectrum=_paired(eigenvalues),
            target=torch.view_as_real(target.resolve_conj()).flatten(-2)[:, None],
            change=change,
        )

    def start(self) -> State:
        planes, branches = self.schedule.shape[2], self.schedule.shape[4]
        zero = torch.zeros_like(self.target).expand(planes, -1, branches, -1, -1)
        return State(zero, zero, zero, zero, zero)

    def least_squares(self, towards: Tensor, strength: Tensor) -> Tensor:
        """(G + strength)^-1 (b + strength towards): the t with the least ||y - Ht||^2 + strength ||t - towards||^2."""
        inverse = (self.spectrum + strength).reciprocal()
        t = self.target.addcmul(strength, _times(towards, self.basis)) * inverse
        if self.change is not None:
            t = t - inverse * _times(t.detach(), self.change)
        return _times(t, self.basis.mT)

    def symbols(self, x: Tensor) -> Tensor:
        """(C, branches, M, U) the unit-energy symbols that the planes add up to."""
        return as_complex(self.unit * total(x))


def total(planes: Tensor) -> Tensor:
    """sum_q w_q x_q"""
    return sum((2**q * plane for q, plane in enumerate(planes[1:], 1)), planes[0])


def factorise(h: Tensor, qam: Qam, weighting: Weighting) -> Factors:
    """For (C, B, U) channels."""
    return _factors(_normalised(h, qam, weighting)[0])


def as_complex(x: Tensor) -> Tensor:
    return torch.view_as_complex(x.unflatten(-1, (-1, 2)).contiguous())


def _normalised(h: Tensor, qam: Qam, weighting: Weighting) -> tuple[Tensor, ...]:
    """The columns whose Gram matrix is G, the box's half-widths (C, U), g (C, 1), and the weights over the energies."""
    stretch, energy = _stretch(qam, h), column_energy(h)
    shares = torch.ones_like(energy)
    if weighting == Weighting.by_precision:
        directions = h * energy.clamp_min(LEAST_COLUMN_ENERGY**2).rsqrt()[:, None]
        shifted = directions.mH @ directions + torch.diag_embed(WEIGHT_NOISE / qam.energy * shares)
        shares = 1 / torch.linalg.inv_ex(shifted)[0].diagonal(dim1=1, dim2=2).real
    weights = shares * energy / stretch.square()
    gain = weights.mean(-1, keepdim=True)
    gain = gain.masked_fill(gain == 0, 1)
    widths = (weights / gain).clamp_min(LEAST_COLUMN_ENERGY).sqrt() if weighting else torch.ones_like(weights)
    return h * (gain.rsqrt() / (widths * stretch))[:, None], widths, gain, shares


def _stretch(qam: Qam, like: Tensor) -> Tensor:
    """The factors that take each user's unit-energy symbols to the top planes of the highest order's."""
    return qam.scales(like) * (qam.side / qam.sides(like)) / qam.scale


def _factors(columns: Tensor) -> Factors:
    eigenvalues, eigenvectors = torch.linalg.eigh(columns.detach().mH @ columns.detach())
    return Factors(eigenvalues.clamp_min(0), eigenvectors)


def _paired(per_user: Tensor) -> Tensor:
    return per_user.repeat_interleave(2, -1)[:, None, None]


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    return torch.bmm(rows.flatten(1, 2), matrix).view(rows.shape)
