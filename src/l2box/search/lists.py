"""LLRs from a list of candidates."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from l2box.constants import LEAST_BELIEF
from l2box.linear.equations import NormalEquations
from l2box.linear.estimate import Linear
from l2box.search.tree import Leaves


@torch.no_grad()
def list_llrs(normal: NormalEquations, best: Tensor, leaves: Leaves | None = None, is_exact: bool = False) -> Tensor:
    """(C, M, U, bits per symbol) extrinsic LLRs from the `best` (C, M, U), and the leaves of a search.

    A candidate weighs exp(-cost), and gives each axis the exact distribution of its level given the candidate's
    other axes. So every bit has both of its values, however short the list. Unless they are to be exact for the
    stated noise, the noise is raised to what the best candidate leaves.
    """
    normal, own = normal if is_exact else normal.noisier(normal.misfit(best)), best[:, :, None]
    if leaves is None:
        return belief_llrs(normal, normal.moves(own)[:, :, :, 0].softmax(0).movedim(0, -1))
    is_other = leaves.costs.isfinite() & (normal.qam.differences(leaves.symbols, own) > 0)
    weights = pad(-normal.excess(leaves.symbols, best).where(is_other, math.inf), (1, 0)).softmax(-1)
    conditional = normal.moves(torch.cat([own, leaves.symbols], 2)).softmax(0)
    return belief_llrs(normal, (weights[..., None, None] * conditional).sum(3).movedim(0, -1))


def belief_llrs(normal: NormalEquations, beliefs: Tensor) -> Tensor:
    """Extrinsic LLRs from the posterior probabilities (C, M, U, 2, side) of the levels."""
    floor = LEAST_BELIEF / (normal.qam.sides(beliefs) / 2)  # each value of a bit has half of a user's levels
    posterior = normal.qam.marginalise((beliefs + floor[:, None, None]).log())
    return posterior if normal.prior is None else posterior - normal.prior


@torch.no_grad()
def dropped_odds(normal: NormalEquations, linear: Linear, pruned_odds: Tensor, paths: Tensor) -> Tensor:
    """(C, M) the log-odds of all that a search dropped, from the `pruned_odds` of the likeliest such node.

    Each user's turn may drop one like it. A user of order M at an SINR of s leaves about M / (1 + s) plausible points,
    and where their combinations outnumber the paths, a turn drops that many times more, up to all its children.
    """
    orders = pruned_odds.new_tensor(normal.qam.for_users(normal.users))
    plausible = (orders / (1 / linear.gaussians.variance + linear.cancelled)).log().relu().sum(-1)
    crowding = (plausible - paths.log()).relu().minimum((paths * normal.qam.side).log())
    return pruned_odds + math.log(normal.users) + crowding.where(paths > 0, 0)
