"""The normalised least-squares problem, in the eigenbasis of its Gram matrix.

With g = ||H||_F^2 / U, the problem is G = H^H H / g and b = sqrt(Es) H^H y / g. Under equilibration it is
D^-1/2 G D^-1/2 and D^-1/2 b with D = diag(G), and the unknown is D^1/2 x.

A user of lower order keeps the top planes (QPSK among 16-QAM is +-2), and its column is scaled to match.
The imaginary axis of BPSK has no plane.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from l2box.qam import BPSK, Qam
from l2box.tensors import column_energy

MIN_COLUMN_ENERGY = 1e-12  # in units of g: lets equilibration divide by a silent user's energy


class Factors(NamedTuple):
    eigenvalues: Tensor  # (C, U)
    eigenvectors: Tensor  # (C, U, U)


@dataclass(frozen=True)
class PreparedChannel:
    """Channels with their factorisation, made by `prepare` and accepted in place of `h`."""

    h: Tensor  # (..., antennas, users)
    factors: Factors  # with the leading axes of h
    equilibrated: bool
    orders: tuple[int, ...] | None = None  # if they are mixed


class System(NamedTuple):
    """Real tensors of shape (C, planes, branches, M, 2U), or broadcast to it; real and imaginary parts alternate."""

    qam: Qam
    basis: Tensor  # (C, U, U) complex, the eigenvectors
    spectrum: Tensor  # the eigenvalues
    target: Tensor  # b in the eigenbasis
    bound: Tensor | None  # the box's half-widths sqrt(d) under equilibration; otherwise they are 1
    active: Tensor | None  # 1 in the planes that an axis has and 0 in the others, unless all have all
    change: Tensor | None  # (C, U, U) G - G.detach() in the eigenbasis: zero, but it carries the gradient for h
    gain: Tensor  # (C, 1) g
    is_overloaded: bool  # with more users than antennas

    def to_eigenbasis(self, x: Tensor) -> Tensor:
        return _multiply(x, self.basis.conj())

    def from_eigenbasis(self, x: Tensor) -> Tensor:
        return _multiply(x, self.basis.mT)

    def change_times(self, x: Tensor) -> Tensor:
        """What G x gains when G changes, for x in the eigenbasis."""
        assert self.change is not None
        return _multiply(x.detach(), self.change.mT)


def is_uniform(qam: Qam) -> bool:
    """Whether every real axis has every plane."""
    return not qam.mixed and qam.order != BPSK


def stretch(qam: Qam, like: Tensor) -> Tensor:
    """(U,) the factors that take each user's unit-energy symbols to the top planes of the highest order's."""
    return qam.scales(like) * (qam.side / qam.sides(like)) / qam.scale


def stretched_channel(h: Tensor, qam: Qam) -> Tensor:
    """The channel that the stretched symbols see."""
    return h / stretch(qam, h) if qam.mixed else h


def factorise(h: Tensor, equilibrate: bool) -> Factors:
    """Factorise (C, B, U) channels, outside the autograd graph: repeated eigenvalues have no gradient."""
    h = h.detach()
    eigenvalues, eigenvectors = torch.linalg.eigh(_gram(h, _column_weights(h, equilibrate)[0]))
    return Factors(eigenvalues.clamp_min(0), eigenvectors)


def make_system(y: Tensor, h: Tensor, qam: Qam, equilibrate: bool, factors: Factors | None = None) -> System:
    """The problem for y (C, M, B) and h (C, B, U)."""
    h = stretched_channel(h, qam)
    eigenvalues, eigenvectors = factorise(h, equilibrate) if factors is None else factors
    weights, bound, gain = _column_weights(h, equilibrate)
    b = (y.conj() @ h).conj() * (qam.scale * weights * gain.rsqrt())[:, None]
    target = torch.view_as_real((b.conj() @ eigenvectors).conj().resolve_conj()).flatten(-2)[:, None, None]
    active = change = None
    if not is_uniform(qam):
        has_plane = 2 ** torch.arange(qam.planes, device=h.device)[:, None] * qam.sides(h) >= qam.side
        active = (has_plane[..., None] * qam.axes(h)).expand(-1, h.shape[-1], 2).flatten(1)[None, :, None, None]
    if h.requires_grad and torch.is_grad_enabled():
        gram = _gram(h, weights)
        change = eigenvectors.mH @ (gram - gram.detach()) @ eigenvectors
    box = _paired(bound) if equilibrate else None
    return System(qam, eigenvectors, _paired(eigenvalues), target, box, active, change, gain, h.shape[-1] > h.shape[-2])


def _gram(h: Tensor, weights: Tensor) -> Tensor:
    return (h.mH @ h) * (weights[:, :, None] * weights[:, None, :])


def _column_weights(h: Tensor, equilibrate: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The factors (C, U) that normalise the columns of h, the box's half-widths (C, U), and g (C, 1)."""
    energy = column_energy(h)
    gain = energy.mean(-1, keepdim=True)
    gain = gain.masked_fill(gain == 0, 1)
    bound = (energy / gain).clamp_min(MIN_COLUMN_ENERGY).sqrt() if equilibrate else torch.ones_like(energy)
    return gain.rsqrt() / bound, bound, gain


def _paired(per_user: Tensor) -> Tensor:
    return per_user.repeat_interleave(2, -1)[:, None, None, None]


def _multiply(x: Tensor, matrix: Tensor) -> Tensor:
    rows = torch.view_as_complex(x.reshape(x.shape[0], -1, matrix.shape[-1], 2))
    return torch.view_as_real(torch.bmm(rows, matrix)).view(x.shape)
