"""TASER: a triangular approximation of semidefinite relaxation (Castaneda, Goldstein and Studer, 2016)."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from l2box import checks
from l2box.qam import Qam
from l2box.rivals.base import Rival, is_huge, iteration_count, widest
from l2box.rivals.ridge import divide

MAX_USERS = 512  # an iteration is a product of two matrices of side 2U + 1, for each vector


class Taser(Rival):
    """QPSK only. `step` is the gradient step, in units of 1 / ||T'||_2. The output is already sliced."""

    name = "taser"
    tunable: ClassVar = {"step": (0.05, 2.0)}

    def __init__(self, qam: int | str | Qam = 16, *, iterations: int = 100, step: float = 0.99) -> None:
        super().__init__(qam)
        if self.qam.order != 4:
            raise ValueError(f"taser detects QPSK only, so qam must be 4, got {self.qam.order}")
        self.iterations = iteration_count(iterations)
        self.step = checks.positive("step", step, 2)

    @torch.no_grad()
    def solve(self, y: Tensor, h: Tensor, n0: Any) -> Tensor:
        received, channel = (widest(y), widest(h)) if is_huge(y) else (y, h)
        columns = torch.cat([channel, 1j * channel], -1)[:, None].expand(-1, y.shape[1], -1, -1)
        a = torch.cat([columns, -self.qam.scale * received[..., None]], -1)
        t = (a.mH @ a).real
        norms = t.diagonal(dim1=-2, dim2=-1).sqrt()[..., None, :]
        t = divide(divide(t, norms), norms.mT)
        t = t * (2 * self.step / torch.linalg.eigvalsh(t)[..., -1:, None].clamp_min(1))

        factor = torch.diag_embed(norms[..., 0, :])
        for _ in range(self.iterations):
            factor = (factor - factor @ t).tril_()
            factor *= divide(norms, factor.square().sum(-2, keepdim=True).sqrt())
        return self.qam.slice(torch.complex(*factor[..., -1, :-1].sign().chunk(2, -1)).to(y.dtype))

    def _check_size(self, antennas: int, users: int) -> None:
        if users > MAX_USERS:
            raise ValueError(f"taser takes at most {MAX_USERS} users, got {users}")

    def _cost(self, antennas: int, users: int) -> tuple[int, int]:
        return 3 * antennas * users, (2 * users + 1) * (2 * antennas + 8 * users)
