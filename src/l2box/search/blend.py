"""The trained read-out: three LLRs for a bit, each wrong in its own way, become one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from l2box.kernel import launcher

SOURCES, HIDDEN = 3, 16  # the list, the linear estimate and the layers
BIT_INPUTS, SIGNS = 2 * SOURCES, 8
LIMIT = 40.0  # of each source
KNEE = 4.0


class Blend(torch.nn.Module):
    """llr = sum_i w_i^2 L_i, where a network of one hidden layer gives the w_i for each bit.

    With a_i = L_i / (KNEE + |L_i|), the bit's inputs are the three |a_i| and the three products a_i a_(i+1). The
    network also sees their means over the vector's bits, and `SIGNS` numbers that describe the vector. No input
    changes when all three LLRs change sign, and sources that agree are never contradicted.
    """

    def __init__(self) -> None:
        super().__init__()
        inputs = 2 * BIT_INPUTS + SIGNS
        start = torch.randn(HIDDEN, inputs, generator=torch.Generator().manual_seed(0), device="cpu")
        self.hidden = torch.nn.Parameter(start / math.sqrt(inputs))
        self.hidden_bias = torch.nn.Parameter(torch.full((HIDDEN,), 0.2))
        self.output = torch.nn.Parameter(torch.zeros(SOURCES, HIDDEN))
        self.output_bias = torch.nn.Parameter(torch.tensor([0.5, 0.7, 0.3]))

    def forward(self, llrs: Sequence[Tensor], signs: Tensor, used_bits: int, fused: bool) -> Tensor:
        """(C, M, U, bits) from three LLRs of that shape, which are 0 in unused places, and `signs` (C, M, SIGNS)."""
        hidden, hidden_bias, output, output_bias = (
            part.to(signs) for part in (self.hidden, self.hidden_bias, self.output, self.output_bias)
        )
        if fused:
            weights = hidden, hidden_bias, output, output_bias
            return launcher("blend").launch(llrs, signs, weights, used_bits, LIMIT, KNEE)
        sources = torch.stack(list(llrs), -1).clamp(-LIMIT, LIMIT).flatten(2, 3)
        squashed = sources / (KNEE + sources.abs())
        own = torch.cat([squashed.abs(), squashed * squashed.roll(-1, -1)], -1)
        shared = torch.cat([own.sum(2) / used_bits, signs], -1) @ hidden[:, BIT_INPUTS:].T + hidden_bias
        units = (own @ hidden[:, :BIT_INPUTS].T + shared[:, :, None]).relu()
        return ((units @ output.T + output_bias).square() * sources).sum(-1).view_as(llrs[0])
