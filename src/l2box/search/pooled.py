"""Pooled lists: a search of fixed work for one to four users. src/core/pooled.hpp restates this file.

Each user heads a list of its own. The list tries a square window of its points around its linear estimate, and for
each point decides the other users one after another, the most reliable first. A node weighs exp(-cost), with the cost
of search/tree.py, so it stands for all the leaves below it.

A point's weight is that of its leaf, and of every node that its path passed by. A point outside the window keeps its
own weight. So at a low SNR the beliefs become those of LMMSE, and for two users in a whole window they are exact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from l2box.constants import CHANCE_DEVIATIONS, TIE
from l2box.qam import IMPOSSIBLE
from l2box.search.equations import NormalEquations
from l2box.search.linear import Gaussians, Linear
from l2box.search.lists import LIMIT


class Lists(NamedTuple):
    """The leading axes are (C, M). Weights are logarithms, and average 1 for a signal that matches the model."""

    best: Tensor  # (..., U) the likeliest leaf of all the lists
    weight: Tensor  # of that leaf
    beliefs: Tensor  # (..., U, 2, side) the weight of each level, by its user's own list
    seen: Tensor  # (..., U) the weight of each list's leaves
    unseen: Tensor  # (..., U) that of all its other nodes


def walk_lists(normal: NormalEquations, gaussians: Gaussians, window: int) -> Lists:
    """`window` is the levels that a list tries on each axis of its head."""
    (mean, spread), qam, users, noise = gaussians, normal.qam, normal.users, normal.noise[..., None, None]
    points, scales = qam.points(noise).expand(users, 2, -1), qam.scales(noise).expand(users)
    information = normal.gram[:, None] / noise + torch.diag_embed(1 / spread)
    covariance = torch.linalg.inv(information)
    root = mean[..., None] + covariance @ normal.gradient(mean[:, :, None]).mT / noise
    width = spread[..., None, None]
    own = normal.log_prior + (points - torch.view_as_real(mean)[..., None]).square() / width + width.log() / 2
    least = 1 / information.diagonal(dim1=2, dim2=3).real  # only rounding can take a variance below this

    # From here on, the first axis runs over the lists of all the vectors, and `paths` is (lists, users, points).
    covariance, paths, own, least = (
        part.flatten(0, 1).repeat_interleave(users, 0) for part in (covariance, root, own, least)
    )
    each = torch.arange(len(paths), device=paths.device)
    user, weight, passed = each % users, 0, []
    for turn in range(users):
        variances = covariance.diagonal(dim1=1, dim2=2).real.maximum(least)
        if turn:
            relative = variances * scales.square()
            user = (relative <= (1 + TIE) * relative.amin(1, keepdim=True)).byte().argmax(1)
        least = least.scatter(1, user[:, None], torch.inf)  # which marks it as decided
        estimate, variance = torch.view_as_real(paths[each, user])[..., None], variances[each, user, None, None, None]
        logits = own[each, None, user] - (points[user, None] - estimate).square() / variance - variance.log() / 2
        if turn:
            levels = logits.argmax(-1, keepdim=True)
        else:
            # The window moves by whole levels from the middle, and stays within its user's own.
            reach = (qam.axes(noise) * (qam.sides(noise)[:, None] - window) / 2).relu().expand(users, 2)[user, None]
            shift = (estimate[..., 0] * scales[user, None, None] / 2).round().clamp(-reach, reach)
            middle = torch.arange(window, device=paths.device) + (qam.side - window) // 2
            levels = (shift.long() + torch.cartesian_prod(middle, middle))[..., None]
            grid = logits[:, 0, 0, :, None] + logits[:, 0, 1, None]
            places = levels[..., 0, 0] * qam.side + levels[..., 1, 0]
        taken, total = logits.take_along_dim(levels, -1)[..., 0], logits.logsumexp(-1)
        seen = weight + total.sum(-1)
        if 0 < turn < users - 1:  # the points that differ on the real axis, and those that differ only on the other
            others = logits.scatter(-1, levels, IMPOSSIBLE).logsumexp(-1)
            passed += [weight + others[..., 0] + total[..., 1], weight + taken[..., 0] + others[..., 1]]
        weight = weight + taken.sum(-1)

        error = torch.view_as_complex((points[user, None].take_along_dim(levels, -1) - estimate)[..., 0])
        column = covariance[each, :, user, None]
        paths = paths + column / variance[:, 0] * error[:, None]
        covariance = covariance - column / variance[:, 0] * column.mH

    by_vector = (*mean.shape[:2], -1)
    weight, index = weight.view(by_vector).max(-1)
    best = paths.detach().mT.reshape(*by_vector, users).take_along_dim(index[..., None, None], 2)[:, :, 0]
    unseen = torch.cat([grid.flatten(1).scatter(1, places, IMPOSSIBLE), *passed], 1).logsumexp(1)
    grid = grid.flatten(1).scatter(1, places, torch.stack([seen, *passed]).logsumexp(0)).view_as(grid)
    beliefs = torch.stack([grid.logsumexp(2), grid.logsumexp(1)], 1).unflatten(0, mean.shape)
    return Lists(qam.slice(best), weight, beliefs, seen.logsumexp(1).view(by_vector), unseen.view(by_vector))


def pooled_llrs(normal: NormalEquations, lists: Lists, best: Tensor) -> tuple[Tensor, Tensor]:
    """The extrinsic LLRs, and the log-odds (C, M) of what the lists left unseen, given the `best` leaf known.

    That leaf is shared with every list, which may have lost it. So is each change to one of its users.
    """
    weight, odds = lists.weight[..., None] - normal.excess(best[:, :, None], lists.best), normal.level_odds(best)[0]
    shared = weight[..., None, None] + odds + odds.logsumexp(-1, keepdim=True).flip(-2)
    llr = normal.qam.marginalise(lists.beliefs.maximum(shared)).clamp(-LIMIT, LIMIT)
    return llr if normal.prior is None else llr - normal.prior, (lists.unseen - lists.seen.maximum(weight)).amin(-1)


@torch.no_grad()
def noise_factor(normal: NormalEquations, linear: Linear, best: Tensor) -> Tensor:
    """(C, M) how many times the stated noise the `best` leaf shows. Each of its B terms of misfit has a variance of 1.

    Only a misfit beyond chance counts. It is shared among the dimensions that the leaf could not fit to the noise.
    A user's dimension is lost with the chance that noise of that size moves it to one of its four neighbours.
    """
    antennas, misfit = normal.antennas, normal.misfit(best)
    snr = linear.cancelled / (misfit / antennas).clamp_min(1)[..., None]
    fitted = (4 * (-snr / normal.qam.scales(snr).square()).exp()).clamp_max(1).sum(-1)
    return 1 + (misfit - antennas - CHANCE_DEVIATIONS * antennas**0.5).relu() / (antennas - fitted).clamp_min(1)
