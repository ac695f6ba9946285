"""Errors after each layer of an unfolded detector."""

import torch
from torch import Tensor

from l2box.evaluation.counts import Counts, count_errors
from l2box.link.link import Batch
from l2box.qam import Orders, Qam


def count_by_layer(layers: Tensor, batch: Batch, qam: Orders) -> list[Counts]:
    """The errors that a detector would make if it stopped after each layer.

    Args:
        layers: (..., users, layers, branches), as in `detection(..., by_layer=True).layers`. Of several branches,
            the one whose decision leaves the least misfit counts.
    """
    by_layer = layers.detach().movedim((-2, -1), (0, 1))
    return [count_errors(best_by_misfit(Qam(qam).slice(branches), batch), batch, qam) for branches in by_layer]


def best_by_misfit(candidates: Tensor, batch: Batch) -> Tensor:
    """Of (candidates, ..., users) symbols, for each vector the one with the least ||y - Hs||. The first wins a tie."""
    if len(candidates) == 1:
        return candidates[0]
    y, h, columns = (part.to(torch.complex128) for part in (batch.y, batch.h, candidates.movedim(0, -1)))
    # Unlike a broadcast product, einsum does not copy a shared channel for each of its vectors.
    residual = y[..., None] - torch.einsum("...bu,...uk->...bk", h, columns)
    best = torch.view_as_real(residual).square().sum((-3, -1)).argmin(-1)
    return candidates.take_along_dim(best[None, ..., None], dim=0)[0]
