"""Soft output from a final estimate."""

import torch
from torch import Tensor

from l2box.detector.tensors import column_energy
from l2box.problem import Problem
from l2box.qam import Qam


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

    def coefficients(self) -> dict[str, Tensor]:
        c = torch.zeros(5, dtype=torch.float64, device="cpu") if self.offsets is None else self.offsets.double()
        return {"a0": c[0], "a1": 1 + c[1], "a2": 0.5 + c[2], "b0": c[3].exp(), "b1": c[4].exp()}

    def forward(self, qam: Qam, x: Tensor, problem: Problem) -> Tensor:
        """(C, M, U, bits per symbol) LLRs, for the estimate x (C, M, U)."""
        y, h, n0 = problem[:3]
        a0, a1, a2, b0, b1 = [each.to(n0) for each in self.coefficients().values()]
        energy = column_energy(h)[:, None]
        divisor = energy.clamp_min(1e-20)
        offset = x - qam.slice(x.detach())
        fitted, spread = (torch.cat([x, offset], dim=1) @ h.mT).chunk(2, dim=1)
        matched, leak = ((torch.cat([y - fitted, spread], dim=1).conj() @ h).conj() / divisor).chunk(2, dim=1)
        leak = leak - offset
        r = x + a0 * offset + a1 * matched + a2 * leak
        interference = (energy * (leak.real.square() + leak.imag.square())).mean(-1, keepdim=True)
        return qam.demap(r, energy / (b0 * n0[..., None] + b1 * interference))
