"""Pooled lists: a search of fixed work for one to four users. src/core/pooled.hpp restates this file.

Each user heads a list of its own. The list tries a square window of its points around its linear estimate, and for
each point decides the other users one after another, the most reliable first. A node weighs exp(-cost), with the cost
of search/tree.py, so it stands for all the leaves below it.

A point weighs as much as its leaf, and the nodes that its path passed by. A point outside the window keeps its own
weight. So at a low SNR the beliefs come close to those of LMMSE, and at a high one to those of the best leaves.
A list may lose a good leaf that another finds, so each shares its two best leaves with all the others.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box.constants import CHANCE_DEVIATIONS, EXCLUDED, LEAST_BELIEF, TIE
from l2box.linear.equations import NormalEquations
from l2box.linear.estimate import Linear


class Lists(NamedTuple):
    """The leading axes are (C, M)."""

    best: Tensor  # (..., U) the likeliest leaf
    beliefs: Tensor  # (..., U, 2, side) the probability of each level
    unseen: Tensor  # the least share of its weight that any list has in nodes other than leaves
    lost: Tensor  # the chance that the signal fits the model, and yet every list has lost the truth


def pool(normal: NormalEquations, linear: Linear, window: int, is_exact: bool, best: Any = None) -> Lists:
    """Try `window` levels on each axis of each head. `best` is the likeliest leaf, if that is known already."""
    leaves, weights, beliefs, seen, unseen = (
        part.unflatten(0, normal.target.shape) for part in _walk(normal, linear, window, is_exact)
    )
    leaves, weights = normal.qam.slice(leaves.flatten(2, 3)), weights.flatten(2)
    levels = normal.qam.level_index(leaves).movedim(2, -1)
    beliefs = beliefs.scatter_reduce(-1, levels, weights[:, :, None, None].expand_as(levels), "amax")

    # Each list also gets the best leaf with every change to its head, whose two axes are then independent.
    weight, index = weights.max(-1, True)
    found = leaves.take_along_dim(index[..., None], 2)
    best = found[:, :, 0] if best is None else best
    weight, odds = weight + normal.excess(found, best), normal.level_odds(best)[0]
    beliefs = beliefs.maximum(weight[..., None, None] + odds + odds.logsumexp(-1, True).flip(-2))
    lost = unseen.amin(-1).sigmoid() * (unseen - seen.amax(-1, True)).sigmoid().prod(-1)
    return Lists(best, beliefs.softmax(-1), (unseen - seen.maximum(weight)).amin(-1).sigmoid(), lost)


def _walk(normal: NormalEquations, linear: Linear, window: int, is_exact: bool) -> tuple[Tensor, ...]:
    """Each list's two best leaves, and four log-weights.

    Those are of the two leaves, of the head's levels, of all the leaves together, and of all the other nodes.
    A list's weights sum to about 1 if the signal fits the model.
    A decision weighs its two likeliest levels on each axis, or all of them if it `is_exact`.
    """
    (mean, spread), qam, users, noise = linear.gaussians, normal.qam, normal.users, normal.noise[..., None, None]
    points, side = qam.points(noise).expand(users, 2, -1), qam.side
    information = normal.gram[:, None] / noise + torch.diag_embed(1 / spread)
    covariance, spread = information.inverse(), spread[..., None, None]
    root = mean[..., None] + covariance @ normal.gradient(mean[:, :, None]).mT / noise
    own = normal.log_prior + (points - torch.view_as_real(mean)[..., None]).square() / spread + spread.log() / 2
    least = 1 / information.diagonal(0, 2, 3).real  # only rounding can take a variance below this
    covariance, paths, own, least = (
        part.flatten(0, 1).repeat_interleave(users, 0) for part in (covariance, root, own, least)
    )

    each, passed = torch.arange(len(paths), device=paths.device), []
    for turn in range(users):
        variances = covariance.diagonal(0, 1, 2).real.maximum(least)
        on_grid = variances * qam.scales(noise).square()
        user = (on_grid <= (1 + TIE) * on_grid.amin(1, True)).byte().argmax(1) if turn else each % users
        least = least.scatter(1, user[:, None], torch.inf)  # which marks it as decided
        variance = variances[each, user, None, None, None]
        errors = points[user, None] - torch.view_as_real(paths[each, user, :, None]).mT  # (lists, paths, 2, side)
        logits = own[each, None, user] - errors.square() / variance - variance.log() / 2
        if not turn:
            across, up = errors.abs().where(logits > -EXCLUDED, torch.inf).argsort()[..., :window].unbind(2)
            grid, places = (logits[:, :, 0].mT + logits[:, :, 1]).flatten(1), (across.mT * side + up).flatten(1)
            levels = torch.stack([places // side, places % side], -1)[..., None]
            seen = weight = grid.gather(1, places)
        else:
            ranked, levels = logits.topk(side if is_exact else 2)
            seen, weight = weight + ranked.logsumexp(-1).sum(-1), weight + ranked[..., 0].sum(-1)
            # The runners-up of the two axes stand for all the 1.5 `on_grid` points within the estimate's variance.
            # They do so with the mean of their weights, for which this bound spares the core two exponentials.
            gaps = ranked.diff()[..., 0]
            passed.append(
                weight + (gaps.amax(-1) - math.log(2)).maximum(gaps.mean(-1)) + (1.5 * on_grid[each, user, None]).log()
            )
        column = covariance[each, :, user, None]
        link = column / variance[:, 0]
        paths = paths + link * torch.view_as_complex(errors.take_along_dim(levels[..., :1], -1).mT).mT
        covariance = covariance - link * column.mH

    # The last turn has seen the four points that it weighed, and those stand for the others within its variance.
    passed[-1:] = [seen + ((1.5 / 4 * on_grid[each, user, None] - 1) * (not is_exact)).clamp_min(LEAST_BELIEF).log()]
    # One leaf that outweighs every point may be the truth. Two show that the users' points can coincide, as they do on
    # equal columns. The points outside the window may then hide such leaves too, so they are raised to the second.
    weight, leaders = weight.topk(2)
    grid = grid + (weight[:, 1:] - grid.amax(1, True)).relu()
    unseen = torch.cat([grid.scatter(1, places, -EXCLUDED), *passed], 1)
    grid = grid.scatter(1, places, torch.stack([seen, *passed]).logsumexp(0)).view(-1, side, side)
    return (
        paths.detach().mT[each[:, None], leaders],
        weight,
        torch.stack([grid, grid.mT], 1).logsumexp(-1),
        seen.logsumexp(1),
        unseen.logsumexp(1),
    )


def shown_noise(normal: NormalEquations, linear: Linear, best: Tensor) -> NormalEquations:
    """With the noise that the `best` leaf shows. At the right noise, its misfit has a mean and a variance of B.

    Only the misfit beyond chance counts. It is shared among the dimensions in which the leaf could not follow the
    noise. It follows in a user's dimension with the chance that such noise carries that user to one of four neighbours.
    """
    antennas, misfit = normal.antennas, normal.misfit(best)
    snr = linear.cancelled / (misfit / antennas).clamp_min(1)[..., None]
    followed = (4 * (-snr / normal.qam.scales(snr).square()).exp()).clamp_max(1).sum(-1)
    beyond = (misfit - antennas - CHANCE_DEVIATIONS * antennas**0.5).relu()
    return normal._replace(noise=normal.noise * (1 + beyond / (antennas - followed).clamp_min(1)))
