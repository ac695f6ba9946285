"""The trained read-out: four LLRs for a bit, each wrong in its own way, become one."""

from collections.abc import Sequence

import torch
from torch import Tensor

from l2box.constants import FEATURES, KNEE, SOURCE_LIMIT
from l2box.detector.tensors import squash
from l2box.general.network import Network

SOURCES = ("list", "refined", "layers", "linear")
PARTNERS = [1, 2, 0, 1]  # the source that each is compared with
BIT_INPUTS = 2 * len(SOURCES)


class Blend(Network):
    """llr = sum_i w_i^2 L_i, where the network gives the w_i for each bit.

    With a_i = L_i / (KNEE + |L_i|), the bit's inputs are the |a_i| and each a_i times its partner. The network also
    sees their means over the vector's bits, and the evidence about the vector. No input changes when all the LLRs
    change sign, and sources that agree are never contradicted.
    """

    def __init__(self) -> None:
        super().__init__(2 * BIT_INPUTS + FEATURES, [0.4, 0.7, 0.3, 0.4])

    def forward(self, llrs: Sequence[Tensor], features: Tensor, used_bits: int) -> Tensor:
        """(C, M, U, bits) from LLRs of that shape, which are 0 in unused places."""
        sources = torch.stack(list(llrs), -1).clamp(-SOURCE_LIMIT, SOURCE_LIMIT).flatten(2, 3)
        squashed = squash(sources, KNEE)
        own = torch.cat([squashed.abs(), squashed * squashed[..., PARTNERS]], -1)
        shared = torch.cat([own.sum(2) / used_bits, features], -1)[:, :, None].expand(*own.shape[:3], -1)
        return (self.apply_to(torch.cat([own, shared], -1)).square() * sources).sum(-1).view_as(llrs[0])
