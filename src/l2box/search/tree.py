"""A breadth-first search for the likeliest symbols, one real axis at a time.

The users not yet decided are Gaussians with the means m and the variances v.

1. C = (G / n0 + diag(1 / v))^-1 and t = m + C (b - G m) / n0.
2. Take the user u whose variance C_uu is least for its spacing. Note l = C[:, u] / C_uu, and condition C on u. Repeat.
3. In that order, and for each axis, extend each path by each level s, and move its t by l (s - t_u). That costs

       (s - t_u)^2 / C_uu - (s - m_u)^2 / v_u - ln P(s) + ln(C_uu / v_u) / 2

   So exp(-cost) estimates the probability of all the leaves below a node, and is exact for a leaf.
4. Keep the best paths, and of those only the ones within a margin of the best.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box.constants import EXCLUDED, LEAST_SPREAD, MARGIN, MAX_PATH_ENTRIES, TIE
from l2box.detector.counting import counted_as
from l2box.linear.equations import NormalEquations
from l2box.linear.estimate import Gaussians
from l2box.qam import Qam


class Leaves(NamedTuple):
    """The leading axes are (C, M)."""

    symbols: Tensor  # (..., K, U) the best first
    costs: Tensor  # (..., K) over the best's, and infinite in the places that hold no leaf
    pruned_odds: Tensor  # ln of the likeliest dropped node's probability, over the best leaf's
    nodes: Tensor  # the paths kept, summed over the levels


def prior_gaussians(normal: NormalEquations) -> Gaussians:
    return Gaussians.fitted(normal, normal.log_prior, LEAST_SPREAD / normal.qam.scales(normal.noise).square())


def is_exhaustive(k: int, qam: Qam, users: int) -> bool:
    """Whether the whole tree fits. Then nothing is dropped, however unlikely."""
    return 2**users <= k and math.prod(qam.for_users(users)) <= k


def memory_cost(antennas: int, users: int, k: int, qam: Qam) -> tuple[int, int]:
    """The complex numbers that the torch path holds for each channel and for each vector."""
    return 4 * users * (antennas + 4 * users), 4 * antennas + 24 * users * users + 8 * k * users * qam.side


def check_width(k: int, users: int) -> None:
    if k * users > MAX_PATH_ENTRIES:
        raise ValueError(
            f"a search of {k:,} paths for {users} users is too wide: k x users is at most {MAX_PATH_ENTRIES:,}"
        )


@torch.no_grad()
def tree_search(normal: NormalEquations, gaussians: Gaussians, k: int, narrow: bool = False) -> Leaves:
    """Keep `k` paths. A `narrow` search has no margin and weighs only 2k children a level, so its work is fixed."""
    qam, shape, noise = normal.qam, normal.noise.shape, normal.noise[..., None]
    # Vectors that differ in y alone share the order.
    ridge = noise / gaussians.variance
    is_shared = shape[1] > 1 and bool((ridge == ridge[:, :1]).all())
    shifted = normal.gram[:, None] + torch.diag_embed(ridge[:, :1] if is_shared else ridge)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(shifted))
    root = gaussians.mean + (inverse @ normal.gradient(gaussians.mean[:, :, None]).mT)[..., 0]
    order, variances, columns = (
        part.unflatten(0, inverse.shape[:2]).expand(*shape, *part.shape[1:]).flatten(0, 1)
        for part in _order(shifted.flatten(0, 1), inverse.flatten(0, 1), qam.scales(noise))
    )
    variances = variances * noise.flatten(0, 1)

    points, mean = qam.points(noise), torch.view_as_real(gaussians.mean)[..., None]
    own_cost = -normal.log_prior - (points - mean).square() / gaussians.variance[..., None, None]
    each, points = torch.arange(len(order), device=order.device)[:, None], points.expand(normal.users, 2, -1)
    own_cost, spread = own_cost.flatten(0, 1)[each, order], gaussians.variance.flatten(0, 1)[each, order]
    own_cost = own_cost + (variances / spread).log()[..., None, None] / 2
    margin = EXCLUDED if narrow or is_exhaustive(k, qam, normal.users) else MARGIN
    in_order = _descend(root.flatten(0, 1)[each, order], variances, columns, points[order], own_cost, k, narrow, margin)
    symbols = in_order.symbols.take_along_dim(order.argsort(-1)[:, None], -1)
    return Leaves(*(part.unflatten(0, shape) for part in in_order._replace(symbols=qam.slice(symbols))))


def _order(shifted: Tensor, inverse: Tensor, scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The users in their order (N, U), each one's C_uu / n0 at its turn, and its l (N, U, U), all in that order."""
    left, least = inverse.diagonal(dim1=1, dim2=2).real.clone(), 1 / shifted.diagonal(dim1=1, dim2=2).real
    order, variances, columns = torch.zeros_like(left, dtype=torch.int64), torch.ones_like(left), 0 * inverse
    each = torch.arange(len(left), device=left.device)
    for turn in range(left.shape[1]):
        relative = left.maximum(least) * scales.square()  # only rounding can take a variance below `least`
        u = order[:, turn] = (relative <= (1 + TIE) * relative.amin(1, keepdim=True)).byte().argmax(1)
        variance = variances[:, turn] = left[each, u].maximum(least[each, u])
        earlier = (columns[each, :turn, u].conj() * variances[:, :turn])[:, None] @ columns[:, :turn]
        column = ((inverse[each, :, u] - earlier[:, 0]) / variance[:, None]).masked_fill(left.isinf(), 0)
        columns[:, turn] = column.scatter(1, u[:, None], 1)
        left = (left - column.abs().square() * variance[:, None]).scatter(1, u[:, None], math.inf)
    return order, variances, columns.take_along_dim(order[:, None], -1)


def _descent_cost(leaves: Leaves, root: Tensor, variances: Tensor, columns: Tensor, points: Tensor, *_: Any) -> int:
    """A kept path weighs each level with two multiplications, and moves the axes after it: U of them, on average."""
    return int(leaves.nodes.sum()) * (2 * points.shape[-1] + root.shape[-1])


@counted_as(_descent_cost)  # the tensors have room for k paths, but the core extends only those that were kept
def _descend(
    root: Tensor, variances: Tensor, columns: Tensor, points: Tensor, own: Tensor, k: int, narrow: bool, margin: float
) -> Leaves:
    """N searches, with the users in each one's order. Nothing in the loop waits for a device."""
    paths, costs = torch.view_as_real(root).flatten(1)[:, None], torch.zeros_like(variances[:, :1])
    each, side = torch.arange(len(root), device=root.device)[:, None], points.shape[-1]
    dropped, nodes = torch.full_like(costs[:, 0], EXCLUDED), torch.zeros_like(each[:, 0])
    choices = []
    for level in range(paths.shape[-1]):  # a path holds only the axes that are still undecided
        user, axis = divmod(level, 2)
        error = points[:, None, user, axis] - paths[:, :, :1]
        children = costs[..., None] + error.square() / variances[:, user, None, None] + own[:, None, user, axis]
        if narrow and (allowed := 2 * k // costs.shape[1]) < side:
            least, worse = children.sort(stable=True)
            dropped = dropped.minimum(least[..., allowed].amin(1))
            children = children.scatter(2, worse[..., allowed:], math.inf)
        costs, kept = children.flatten(1).topk(min(k + 1, children[0].numel()), largest=False)
        lost = costs > (costs[:, :1] + margin).clamp_max(EXCLUDED)
        lost[:, k:] = True
        dropped = dropped.minimum(costs.where(lost, EXCLUDED).amin(1))
        costs, kept = costs.masked_fill(lost, math.inf)[:, :k], kept[:, :k]
        nodes += costs.shape[1] if narrow else (~lost).sum(1)
        column = torch.view_as_real(columns[:, user] * 1j**axis).flatten(1)[:, None, level + 1 :]
        parents = (kept // side + each * paths.shape[1]).flatten()
        paths = paths.flatten(0, 1)[:, 1:].index_select(0, parents).unflatten(0, kept.shape)
        paths.addcmul_(error.flatten(1).gather(1, kept)[..., None], column)
        choices.append(kept)
    return Leaves(_trace_back(choices, points), costs - costs[:, :1], costs[:, 0] - dropped, nodes)


def _trace_back(choices: list[Tensor], points: Tensor) -> Tensor:
    """The leaves' symbols (N, K, U), from each level's (N, paths) numbers of parent x side + level."""
    side, taken = points.shape[-1], [choices[-1]]
    for kept in reversed(choices[:-1]):
        taken.append(kept.gather(1, taken[-1] // side))
    axes = points.flatten(1, 2).gather(2, torch.stack(taken[::-1], 1) % side)
    return torch.view_as_complex(axes.mT.contiguous().unflatten(-1, (-1, 2)))
