"""A breadth-first search for the least ||y - Hs||, over the 2U real coordinates on the odd-integer grid.

The coordinates not yet decided have a Gaussian prior with the mean m and the precision `ridge`.

1. C = (G + diag(ridge))^-1 and t = m + C (b - G m).
2. Take the user of least variance. For each of its axes u, note l = C[:, u] / C_uu and condition C on u. Repeat.
3. In that order, extend each path by each level s, at the cost (s - t_u)^2 / C_uu - ridge_u (s - m_u)^2, and move
   its t by l (s - t_u). The second term takes the Gaussian off a decided coordinate, so a leaf's cost is its misfit.
4. Keep the best k paths, and of those only the ones within `MARGIN` n0 of the best.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.kernel import launcher
from l2box.problem import Problem
from l2box.qam import Qam
from l2box.search.linear import level_moments, linear_estimate
from l2box.search.lists import list_llrs
from l2box.search.precision import in_double, least_noise, with_enough_precision
from l2box.tensors import column_energy, real_form, widest

MAX_K = 2**16
MAX_PATH_ENTRIES = 2**22  # k x users
MARGIN = 14.0  # a path this many n0 behind the best is e^14 times less likely
HALF_LOST = 0.5  # the `lost` at which the list counts for half
MAX_PRIOR = 20.0  # larger LLRs would drown the list's own in their rounding
LEAST_VARIANCE = 0.01  # of a prior's Gaussian
TIE = 1e-4  # of variances this close, the earliest user is taken, whatever the rounding


class Found(NamedTuple):
    """The outcome for each vector. The leading axes are (C, M)."""

    symbols: Tensor  # (..., U) unit-energy decisions
    llr: Any  # (..., U, bits per symbol) the list's extrinsic LLRs, if asked for
    change: Tensor  # the winner's misfit less that of the start
    lost: Tensor  # the sum, over the levels where k was too few, of the worst survivor's likelihood over the best's


def is_exhaustive(k: int, qam: Qam, users: int) -> bool:
    """Whether the whole tree fits. Then nothing is dropped, however unlikely."""
    return users <= 8 and k >= math.prod(qam.for_users(users))


@torch.no_grad()
def limited_llrs(problem: Problem, found: Found, qam: Qam, k: int) -> Tensor:
    """The list's LLRs, no surer than the dropped paths allow. The more were lost, the more they give way to LMMSE's."""
    if is_exhaustive(k, qam, found.symbols.shape[-1]):
        return found.llr
    lost = found.lost[..., None, None]
    limit = MARGIN / (1 + lost) ** 0.3
    llr = limit * (found.llr / limit).tanh()
    return llr.lerp(linear_estimate(problem, qam, soft=True).llr, lost / (lost + HALF_LOST)) if lost.any() else llr


def memory_cost(antennas: int, users: int, k: int, qam: Qam) -> tuple[int, int]:
    """The complex numbers that the torch path holds for each channel and for each vector."""
    return 4 * users * (antennas + 4 * users), 4 * antennas + 32 * users * users + 8 * k * users * qam.side


def check_width(k: int, users: int) -> None:
    if k * users > MAX_PATH_ENTRIES:
        raise ValueError(
            f"a search of {k:,} paths for {users} users is too wide: k x users is at most {MAX_PATH_ENTRIES:,}"
        )


def width(name: str, k: Any, least: int = 1) -> int:
    return checks.integer(name, k, least, MAX_K)


@torch.no_grad()
def tree_search(
    problem: Problem,
    qam: Qam,
    k: int,
    *,
    soft: bool,
    start: tuple[Tensor, Tensor] | None = None,
    trust: float = 0.0,
    chosen: Tensor | None = None,
) -> Found:
    """Search the `chosen` vectors (C, M), or all. The others' results are zero.

    `start` is estimates (C, M, U) and the misfits of their decisions. Each joins its list, and `trust` times it is
    the Gaussian's mean, while 1 - `trust` scales its variance. A prior takes the Gaussian's place.
    """
    users = problem.h.shape[-1]
    options = {"k": k, "margin": math.inf if is_exhaustive(k, qam, users) else MARGIN, "trust": float(trust)}
    if problem.prior is not None:
        problem = problem._replace(prior=problem.prior.clamp(-MAX_PRIOR, MAX_PRIOR))
    chosen = torch.ones(problem.y.shape[:2], dtype=torch.bool, device=problem.y.device) if chosen is None else chosen

    def fused(part: Problem, own: Tensor, *begin: Tensor) -> tuple[Any, ...]:
        floor, prior = least_noise(users, part.y.dtype), _prior_tables(part, qam)
        best, llr, summary = launcher("search").launch(
            part, qam, own, begin or None, prior, soft, least_noise=floor, tie=TIE, **options
        )
        return best, llr, *summary.unbind(-1)

    if problem.fused:
        found = Found(*with_enough_precision(fused, problem, chosen, *(start or ())))
    else:
        found = _search_in_torch(problem, qam, chosen, start, soft, **options)  # type: ignore[arg-type]
    if soft and problem.prior is not None:
        return found._replace(llr=found.llr - problem.prior * qam.used(users).to(problem.prior.device))
    return found


def _prior_tables(problem: Problem, qam: Qam) -> tuple[Tensor, Tensor] | None:
    """(C, M, 2, 2U) the prior's means and variances, and (C, M, side, 2U) minus the logarithm of its weights."""
    if problem.prior is None:
        return None
    log_prior = qam.log_prior(problem.prior, problem.y).flatten(2, 3)
    mean, variance = level_moments(log_prior, qam.levels(problem.y))
    variance = variance.unflatten(-1, (-1, 2)).mean(-1).repeat_interleave(2, -1)  # so that the ordering stays complex
    return torch.stack([mean, variance.clamp_min(LEAST_VARIANCE)], 2), -log_prior.mT


def _search_in_torch(
    problem: Problem, qam: Qam, chosen: Tensor, start: Any, soft: bool, k: int, margin: float, trust: float
) -> Found:
    """In double precision throughout. Below, N counts the chosen vectors and n = 2U the coordinates."""
    wide, (channel, vector) = in_double(problem), chosen.nonzero().T
    assert wide.n0 is not None
    antennas, users = wide.h.shape[-2:]
    scales, levels = qam.scales(wide.y).expand(users).repeat_interleave(2), qam.levels(wide.y)
    energy = column_energy(wide.h)
    gain, peak = energy.mean(-1).clamp_min(1e-3)[channel], energy.amax(-1).clamp_min(1e-3)[channel]
    noise = wide.n0[chosen].maximum(least_noise(users, wide.y.dtype) * peak)
    grams = real_form(wide.h.mH @ wide.h) / (scales[:, None] * scales)
    gram, target = grams[channel], _axes(wide.y @ wide.h.conj())[chosen] / scales

    if (prior := _prior_tables(wide, qam)) is None:
        # Rounding the noise to a power of two lets the vectors of a channel share its order.
        keys = torch.stack([channel.to(noise), ((noise / gain).log2() + 0.5).floor()], -1)
        distinct, shared = keys.unique(dim=0, return_inverse=True)
        ridge = (gain * keys[:, 1].exp2())[:, None] / ((1 - trust) * scales.square())
        first = shared.new_zeros(len(distinct)).scatter_(0, shared, torch.arange(len(shared), device=shared.device))
        covariance, order, columns = (part[shared] for part in _order(gram[first], ridge[first]))
        top = (qam.sides(wide.y) - 1).expand(users).repeat_interleave(2)
        mean = (
            torch.zeros_like(target)
            if start is None
            else trust * (_axes(widest(start[0]))[chosen] * scales).clamp(-top, top)
        )
        prior_cost = -qam.log_prior(None, wide.y).expand(len(noise), users, 2, -1).flatten(1, 2)
    else:
        (mean, variance), prior_cost = prior[0][chosen].unbind(1), prior[1][chosen].mT
        ridge = noise[:, None] / (2 * variance)
        covariance, order, columns = _order(gram, ridge)

    root = mean + (covariance @ (target[..., None] - gram @ mean[..., None]))[..., 0]
    own_cost = noise[:, None, None] * prior_cost - ridge[..., None] * (levels - mean[..., None]).square()
    own_cost = own_cost.masked_fill(prior_cost > 1e29, math.inf)
    paths, costs, lost = _descend(root, order, columns, own_cost, levels, noise, k, margin)

    change = torch.zeros_like(noise)
    if start is not None:
        sliced = (_axes(qam.slice(widest(start[0])))[chosen] * scales).round()[:, None]
        both = torch.cat([paths[:, :1], sliced], 1)
        excess = ((both[:, 0] - both[:, 1]) * (2 * target - (both.sum(1, keepdim=True) @ gram)[:, 0])).sum(-1)
        against = prior_cost.gather(2, (both.mT.long() + qam.side) // 2).sum(1).diff()[:, 0]
        known = ((paths == sliced).all(-1) & costs.isfinite()).any(1)
        cost = (excess + noise * against).masked_fill(known, math.inf)
        paths, costs = torch.cat([sliced, paths], 1), torch.cat([cost[:, None], costs], 1)
        change = -excess.masked_fill(cost <= 0, 0)
        if prior is None:  # or else each bit's own prior would reach its LLR through the winner's misfit
            noise = noise.maximum((start[1][chosen] + change) / antennas)
    best = paths.take_along_dim(costs.argmin(1)[:, None, None], 1)[:, 0] / scales
    llr = list_llrs(qam, paths, costs, gram, target, prior_cost, noise) if soft else None

    def placed(part: Tensor, dtype: torch.dtype) -> Tensor:
        whole = part.new_zeros(*chosen.shape, *part.shape[1:], dtype=dtype)
        return whole.index_put_((channel, vector), part.to(dtype))

    real = problem.y.dtype.to_real()
    symbols = placed(torch.view_as_complex(best.unflatten(-1, (-1, 2))), problem.y.dtype)
    return Found(symbols, None if llr is None else placed(llr, real), placed(change, real), placed(lost, real))


def _order(gram: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """C (N, n, n), the coordinates in their order (N, n), and each one's column of the covariance left at its turn."""
    shifted = gram + torch.diag_embed(ridge)
    covariance = torch.cholesky_inverse(torch.linalg.cholesky(shifted))
    left, least = covariance.diagonal(dim1=1, dim2=2).clone(), 1 / shifted.diagonal(dim1=1, dim2=2)
    order, columns = torch.zeros_like(left, dtype=torch.int64), torch.zeros_like(gram)
    variances, each = torch.ones_like(left), torch.arange(len(gram), device=gram.device)
    for step in range(gram.shape[1]):
        smallest = left.amin(1, keepdim=True)
        u = order[:, step - 1] + 1 if step % 2 else (left <= smallest + TIE * smallest.abs()).byte().argmax(1) & -2
        order[:, step] = u
        earlier = (columns[each, :step, u] / variances[:, :step])[:, None] @ columns[:, :step]
        column = (covariance[each, u] - earlier[:, 0]).masked_fill(left.isinf(), 0)
        column[each, u] = variances[:, step] = left[each, u].maximum(least[each, u])
        columns[:, step] = column
        left -= column.square() / variances[:, step, None]
        left[each, u] = math.inf
    return covariance, order, columns


def _descend(
    root: Tensor, order: Tensor, columns: Tensor, own_cost: Tensor, levels: Tensor, noise: Tensor, k: int, margin: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The leaves (N, k, n), best first, their costs over the best's, which are infinite where dropped, and `lost`."""
    paths, costs, lost = root[:, None], torch.zeros_like(root[:, :1]), torch.zeros_like(noise)
    each = torch.arange(len(root), device=root.device)
    if not len(root):
        return paths, costs, lost
    for u, column in zip(order.T, columns.unbind(1), strict=True):
        variance, error = column[each, u], levels - paths[each, :, u, None]
        children = costs[..., None] + error.square() / variance[:, None, None] + own_cost[each, u, None]
        costs, kept = children.flatten(1).topk(min(k + 1, children[0].numel()), largest=False)
        costs = costs - costs[:, :1]
        costs = costs.masked_fill(costs > margin * noise[:, None], math.inf)
        if costs.shape[1] > k:
            lost += (-costs[:, k - 1] / noise).exp() * costs[:, k].isfinite()
        alive = min(k, int(costs.isfinite().sum(1).max()))
        costs, kept = costs[:, :alive], kept[:, :alive]
        shift = error.flatten(1).gather(1, kept) / variance[:, None]
        paths = paths[each[:, None], kept // len(levels)].addcmul_(shift[..., None], column[:, None])
    return paths.round(), costs, lost


def _axes(symbols: Tensor) -> Tensor:
    return torch.view_as_real(symbols.resolve_conj()).flatten(-2)
