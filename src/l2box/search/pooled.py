"""Pooled lists: a search of fixed work for one to four users. src/core/pooled.hpp restates this file.

Each user heads a list of its own. The list tries a square window of its points around its linear estimate, and for
each point decides the other users one after another, the most reliable first. A node weighs exp(-cost), with the cost
of search/tree.py, so it stands for all the leaves below it.

A point weighs as much as its leaf, and the runner-up of each decision on its path. A point outside the window keeps
its own weight. So at a low SNR the beliefs come close to those of LMMSE, and at a high one to those of the best leaves.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from l2box.constants import CHANCE_DEVIATIONS, TIE
from l2box.qam import IMPOSSIBLE
from l2box.search.equations import NormalEquations
from l2box.search.linear import Linear


class Lists(NamedTuple):
    """The leading axes are (C, M). Weights are logarithms, and a list's sum to about 1 if the signal fits the model."""

    best: Tensor  # (..., U) the likeliest leaf of all the lists
    weight: Tensor  # (..., 1) of that leaf
    beliefs: Tensor  # (..., U, 2, side) the weight of each level, by its user's own list
    seen: Tensor  # (..., U) the weight of each list's leaves
    unseen: Tensor  # (..., U) that of all its other nodes


def walk_lists(normal: NormalEquations, linear: Linear, window: int, is_exact: bool) -> Lists:
    """A list tries `window` levels on each axis of its head. If it `is_exact`, a decision weighs all its levels."""
    (mean, spread), qam, users, noise = linear.gaussians, normal.qam, normal.users, normal.noise[..., None, None]
    points, scales = qam.points(noise).expand(users, 2, -1), qam.scales(noise).expand(users)
    information = normal.gram[:, None] / noise + torch.diag_embed(1 / spread)
    covariance = information.inverse()
    root = mean[..., None] + covariance @ normal.gradient(mean[:, :, None]).mT / noise
    spread = spread[..., None, None]
    own = normal.log_prior + (points - torch.view_as_real(mean)[..., None]).square() / spread + spread.log() / 2
    least = 1 / information.diagonal(0, 2, 3).real  # only rounding can take a variance below this

    # From here on, the first axis runs over the lists of all the vectors. `paths` is (lists, users, points).
    covariance, paths, own, least = (
        part.flatten(0, 1).repeat_interleave(users, 0) for part in (covariance, root, own, least)
    )
    each = torch.arange(len(paths), device=paths.device)
    passed = []
    for turn in range(users):
        variances = covariance.diagonal(0, 1, 2).real.maximum(least)
        relative = variances * scales.square()
        user = (relative <= (1 + TIE) * relative.amin(1, True)).byte().argmax(1) if turn else each % users
        least = least.scatter(1, user[:, None], torch.inf)  # which marks it as decided
        estimate, variance = torch.view_as_real(paths[each, user]), variances[each, user, None, None]
        errors = points[user, None] - estimate[..., None]  # (lists, points, 2, side)
        logits = own[each, None, user] - errors.square() / variance[..., None] - variance[..., None].log() / 2
        if not turn:  # the window stays within its user's own levels
            reach = (qam.axes(noise) * (qam.sides(noise)[:, None] - window) / 2).relu().expand(users, 2)[user, None]
            first = (estimate * scales[user, None, None] / 2).clamp(-reach, reach) + (qam.side - window) / 2
            levels = first.round().long() + torch.cartesian_prod(*[torch.arange(window, device=each.device)] * 2)
            grid, places = (logits[..., :1, :].mT + logits[..., 1:, :]).flatten(1), levels[..., 0] * qam.side + levels[..., 1]
            seen = weight = grid.gather(1, places)
        else:
            ranked, levels = logits.topk(qam.side if is_exact else 2)
            seen, weight, levels = weight + ranked.logsumexp(-1).sum(-1), weight + ranked[..., 0].sum(-1), levels[..., 0]
            passed.append(weight + ranked.diff()[..., 0].amax(-1))
        column = covariance[each, :, user, None]
        paths = paths + column / variance * torch.view_as_complex(errors.take_along_dim(levels[..., None], -1)[..., 0])[:, None]
        covariance = covariance - column / variance * column.mH

    by_vector, passed = (*mean.shape[:2], -1), passed[:-1]  # the last turn's runners-up are leaves, and were seen
    weight, index = weight.view(by_vector).max(-1, True)
    best = paths.detach().mT.reshape(*by_vector, users).take_along_dim(index[..., None], 2)[:, :, 0]
    unseen = torch.cat([grid.scatter(1, places, IMPOSSIBLE), *passed], 1)
    grid = grid.scatter(1, places, torch.stack([seen, *passed]).logsumexp(0)).view(*by_vector, qam.side, qam.side)
    beliefs = torch.stack([grid.logsumexp(-1), grid.logsumexp(-2)], -2)
    return Lists(qam.slice(best), weight, beliefs, seen.logsumexp(1).view(by_vector), unseen.logsumexp(1).view(by_vector))


def pool(normal: NormalEquations, lists: Lists, best: Tensor) -> tuple[Tensor, Tensor]:
    """The probabilities (C, M, U, 2, side) of the levels, and the least share (C, M) that any list left unseen.

    A list may have lost the `best` leaf, so each gets that leaf, and every change to it in its own user.
    """
    weight, odds = lists.weight - normal.excess(best[:, :, None], lists.best), normal.level_odds(best)[0]
    shared = weight[..., None, None] + odds + odds.logsumexp(-1, True).flip(-2)
    return lists.beliefs.maximum(shared).softmax(-1), (lists.unseen - lists.seen.maximum(weight)).amin(-1).sigmoid()


def shown_noise(normal: NormalEquations, linear: Linear, best: Tensor) -> NormalEquations:
    """With the noise that the `best` leaf shows. At the right noise, its misfit has a mean and a variance of B.

    Only the misfit beyond chance counts. It is shared among the dimensions in which the leaf could not follow the
    noise. It follows in a user's dimension with the chance that such noise carries that user to one of four neighbours.
    """
    antennas, misfit = normal.antennas, normal.misfit(best).detach()
    snr = linear.cancelled.detach() / (misfit / antennas).clamp_min(1)[..., None]
    followed = (4 * (-snr / normal.qam.scales(snr).square()).exp()).clamp_max(1).sum(-1)
    beyond = (misfit - antennas - CHANCE_DEVIATIONS * antennas**0.5).relu()
    return normal._replace(noise=normal.noise * (1 + beyond / (antennas - followed).clamp_min(1)))
