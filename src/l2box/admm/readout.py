"""Soft output from a final estimate."""

import torch
from torch import Tensor

from l2box.qam import Qam
from l2box.tensors import column_energy


class Readout(torch.nn.Module):
    """Views each user through a scalar Gaussian channel, with the others cancelled.

    With x the estimate, e = x - slice(x) its offset from the grid and d the column energies:

        matched = H^H (y - H x) / d
        leak    = H^H H e / d - e          what the others' offsets put on each user
        r       = x + a0 e + a1 matched + a2 leak
        var     = (b0 n0 + b1 mean(d |leak|^2)) / d

    Untrained, a = (0, 1, 1/2) and b = (1, 1): exact for orthogonal users, and cautious when the estimate is
    far from the grid.
    """

    def __init__(self, learned: bool) -> None:
        super().__init__()
        self.offsets = torch.nn.Parameter(torch.zeros(5)) if learned else None

    def coefficients(self, like: Tensor) -> Tensor:
        """a0, a1, a2, b0 and b1. The core repeats `forward` with them."""
        c = like.new_zeros(5) if self.offsets is None else self.offsets.to(like)
        return torch.stack([c[0], 1 + c[1], 0.5 + c[2], c[3].exp(), c[4].exp()])

    def forward(self, qam: Qam, x: Tensor, y: Tensor, h: Tensor, n0: Tensor) -> Tensor:
        """(C, M, U, bits per symbol) LLRs, for x (C, M, U), y (C, M, B), h (C, B, U) and n0 (C, M)."""
        a0, a1, a2, b0, b1 = self.coefficients(n0)
        energy = column_energy(h)[:, None]
        divisor = energy.clamp_min(1e-20)
        offset = x - qam.slice(x.detach())
        fitted, spread = (torch.cat([x, offset], dim=1) @ h.mT).chunk(2, dim=1)
        matched, leak = ((torch.cat([y - fitted, spread], dim=1).conj() @ h).conj() / divisor).chunk(2, dim=1)
        leak = leak - offset
        r = x + a0 * offset + a1 * matched + a2 * leak
        interference = (energy * (leak.real.square() + leak.imag.square())).mean(-1, keepdim=True)
        return qam.demap(r, energy / (b0 * n0[..., None] + b1 * interference))
