"""What EP and VAMP know about a real symbol that they see in Gaussian noise."""

from typing import Any

import torch
from torch import Tensor

from l2box.rivals.base import Rival


class MessagePassing(Rival):
    """Passes Gaussian messages between the linear model and the constellation."""

    needs_n0 = True

    def solve_llr(self, y: Tensor, h: Tensor, n0: Any) -> Tensor:
        mean, precision = self._extrinsic(y, h, n0)
        logits = -precision[..., None] / 2 * (mean[..., None] - self.qam.levels(mean)).square()
        return self.qam.marginalise(logits).to(n0.dtype)

    def _extrinsic(self, y: Tensor, h: Tensor, n0: Tensor) -> tuple[Tensor, Tensor]:
        """(C, M, U, 2) the mean and precision of the last message to each axis, on the odd-integer grid."""
        raise NotImplementedError

    def _moments(self, mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance over the levels."""
        # The levels go first: torch is several times slower at reducing a short last axis.
        levels = self.qam.levels(mean).view(-1, *[1] * mean.ndim)
        logits = precision * levels * (mean - levels / 2)
        weights = (logits - logits.amax(0)).clamp_min(-60).exp()  # the floor avoids denormal numbers, which are slow
        weights = weights / weights.sum(0)
        centre = (weights * levels).sum(0)
        return centre, (weights * (levels - centre).square()).sum(0)

    def _symbols(self, axes: Tensor, like: Tensor) -> Tensor:
        return torch.view_as_complex(axes / self.qam.scale).to(like.dtype)
