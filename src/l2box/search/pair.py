"""The exact answer for one or two users: given each point of the first, the second's two axes are independent."""

import torch
from torch import Tensor

from l2box.qam import IMPOSSIBLE
from l2box.search.equations import NormalEquations
from l2box.search.lists import belief_llrs


def solve_pair(normal: NormalEquations) -> tuple[Tensor, Tensor]:
    """The likeliest symbols (C, M, U), and the exact extrinsic LLRs."""
    points, side = normal.qam.points(normal.noise).expand(normal.users, 2, -1), normal.qam.side
    first = torch.complex(points[0, 0, :, None], points[0, 1]).flatten()  # its points, the imaginary level fastest
    gram, target = normal.gram[:, None, :, :, None], normal.target[..., None]

    def of_first(by_axis: Tensor) -> Tensor:
        return (by_axis[..., 0, 0, :, None] + by_axis[..., 0, 1, None, :]).flatten(-2)

    # What each point takes off ||y - Hs||^2: (C, M, P) for the first user, and (C, M, P, 2, side) for the second.
    own = (first.conj() * (2 * target[:, :, 0] - gram[:, :, 0, 0] * first)).real
    gradient = torch.view_as_real(target[:, :, -1] - gram[:, :, -1, 0] * first)[..., None]
    other = points[-1] * (2 * gradient - gram[:, :, -1, -1, :, None, None].real * points[-1]) * (normal.users - 1)

    # The noise is judged without the prior, which would otherwise reach its own LLR.
    absent = normal.qam.log_prior(None, points).expand_as(points)
    most = (own + of_first(absent) + (other + absent[-1]).amax(-1).sum(-1)).amax(-1)
    noise = normal.noisier((normal.energy - most) / normal.noise).noise[..., None]

    given = other / noise[..., None, None] + normal.log_prior[:, :, None, -1]
    alone = own / noise + of_first(normal.log_prior).clamp_min(IMPOSSIBLE)
    weights = (alone + given.logsumexp(-1).sum(-1)).softmax(-1)
    grid = weights.unflatten(-1, (side, side))
    beliefs = torch.stack([grid.sum(-1), grid.sum(-2)], -2), (weights[..., None, None] * given.softmax(-1)).sum(2)

    best = (alone + given.amax(-1).sum(-1)).argmax(-1)
    levels = given.argmax(-1).take_along_dim(best[..., None, None], 2)[:, :, 0]
    second = torch.complex(points[-1, 0, levels[..., 0]], points[-1, 1, levels[..., 1]])
    symbols = torch.stack([first[best], second][: normal.users], -1)
    return normal.qam.slice(symbols), belief_llrs(normal, torch.stack(beliefs[: normal.users], 2))
