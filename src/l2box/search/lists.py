"""LLRs from the leaves of a search."""

import torch
from torch import Tensor

from l2box.qam import Qam

LEAST_BELIEF = 1e-30  # limits an LLR to about 69


def list_llrs(
    qam: Qam, paths: Tensor, costs: Tensor, gram: Tensor, target: Tensor, prior_cost: Tensor, noise: Tensor
) -> Tensor:
    """(N, U, bits per symbol) posterior LLRs from the leaves (N, k, 2U) and their costs (N, k).

    A leaf weighs exp(-cost / n0), and gives each coordinate the exact distribution of its level given the leaf's
    other coordinates. So every bit has both of its values, however short the list.
    """
    weights = ((costs.amin(1, keepdim=True) - costs) / noise[:, None]).exp()
    slope, curvature = (target[:, None] - paths @ gram)[..., None], gram.diagonal(dim1=1, dim2=2)[:, None, :, None]
    move = qam.levels(paths) - paths[..., None]
    logits = move * (2 * slope - curvature * move) / noise[:, None, None, None] - prior_cost[:, None]
    beliefs = (weights[..., None, None] * logits.softmax(-1)).sum(1).unflatten(1, (-1, 2))
    # Each value of a bit has half of a user's levels.
    return qam.marginalise(torch.log(beliefs + LEAST_BELIEF / (qam.sides(paths) / 2)[:, None, None]))
