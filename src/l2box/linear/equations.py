"""The normal equations, which are all that the stages after the layers need to know of y and H."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from l2box.detector.precision import least_noise
from l2box.problem import Problem
from l2box.qam import IMPOSSIBLE, Qam

AXES_AT_ONCE = 32  # whose pairs are held together, so that a vector's memory grows only with the users


class NormalEquations(NamedTuple):
    """M vectors on each of C channels. Costs are in nats, and symbols have unit energy."""

    qam: Qam
    antennas: int
    gram: Tensor  # (C, U, U) G = H^H H
    target: Tensor  # (C, M, U) b = H^H y
    energy: Tensor  # (C, M) ||y||^2
    noise: Tensor  # (C, M)
    prior: Tensor | None  # (C, M, U, bits per symbol) LLRs, with 0 in the unused places
    log_prior: Tensor  # (C, M, U, 2, side) the log-probability of each level

    @classmethod
    def of(cls, problem: Problem, qam: Qam, max_prior: float = torch.inf) -> "NormalEquations":
        y, h, n0, prior = problem[:4]
        assert n0 is not None
        if prior is not None:
            prior = prior.clamp(-max_prior, max_prior) * qam.used(h.shape[-1]).to(prior.device)
        log_prior = qam.log_prior(prior, y).log_softmax(-1).expand(*y.shape[:2], h.shape[-1], 2, qam.side)
        energy, noise = torch.view_as_real(y).square().sum((-2, -1)), n0.maximum(least_noise(y, h))
        return cls(qam, h.shape[-2], h.mH @ h, y @ h.conj(), energy, noise, prior, log_prior)

    @property
    def users(self) -> int:
        return self.gram.shape[-1]

    def pick(self, channel: Tensor, vector: Tensor) -> "NormalEquations":
        """The vectors with these indices, each with its own copy of its channel."""
        own = (None if part is None else part[channel, vector, None] for part in self[3:])
        return NormalEquations(self.qam, self.antennas, self.gram[channel], *own)  # type: ignore[arg-type]

    def gradient(self, symbols: Tensor) -> Tensor:
        """b - G s, for K candidates (C, M, K, U) of each vector."""
        return self.target[:, :, None] - (symbols.flatten(1, 2) @ self.gram.mT).view_as(symbols)

    def misfit(self, symbols: Tensor) -> Tensor:
        """(C, M) ||y - Hs||^2 / n0, for symbols (C, M, U)."""
        explained = symbols.conj() * (self.target + self.gradient(symbols[:, :, None])[:, :, 0])
        return (self.energy - explained.real.sum(-1)).clamp_min(0) / self.noise

    def noisier(self, misfit: Tensor) -> "NormalEquations":
        """With the noise raised to what this misfit shows. The stated noise often leaves out the error of h."""
        return self._replace(noise=self.noise * (misfit.detach() / self.antennas).clamp_min(1))

    def neg_log_prior(self, symbols: Tensor) -> Tensor:
        """(C, M, K) -ln P(s) under the prior, for candidates (C, M, K, U) on the grid."""
        log_prior = self.log_prior[:, :, None].expand(*symbols.shape, 2, -1)
        return -log_prior.gather(-1, self.qam.level_index(symbols)[..., None]).sum((-3, -2, -1))

    def excess(self, symbols: Tensor, reference: Tensor) -> Tensor:
        """(C, M, K) the cost of each candidate over that of `reference` (C, M, U): exactly 0 where they are equal."""
        own = reference[:, :, None]
        rise = ((own - symbols).conj() * (self.gradient(symbols) + self.gradient(own))).real.sum(-1)
        return rise / self.noise[..., None] + self.neg_log_prior(symbols) - self.neg_log_prior(own)

    def moves(self, symbols: Tensor) -> Tensor:
        """(side, C, M, K, U, 2) the log-weight of each level of each axis, while the candidate's others stay.

        The levels come first, since torch is slow along a short last axis.
        """
        noise, points = self.noise[..., None, None, None], self.qam.points(symbols).expand(self.users, 2, -1)
        gradient = torch.view_as_real(self.gradient(symbols)) * (2 / noise)
        curvature = self.gram.diagonal(dim1=1, dim2=2).real[:, None, None, :, None].expand(-1, 1, 1, -1, 2) / noise
        move = points.movedim(-1, 0).contiguous()[:, None, None, None] - torch.view_as_real(symbols)
        log_prior = self.log_prior.movedim(-1, 0).contiguous()[:, :, :, None]
        return log_prior.addcmul(move, gradient.addcmul(curvature, move, value=-1))

    def best_move(self, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """The log-odds (C, M) of the likeliest change to one axis of `symbols`, and the symbols after it."""
        logits, own = self.level_odds(symbols)
        odds, level = logits.scatter(-1, own, IMPOSSIBLE).max(-1, keepdim=True)
        points = self.qam.points(symbols).expand_as(logits).gather(-1, level).flatten(2)
        best, axis = odds.flatten(2).max(-1, keepdim=True)
        moved = torch.view_as_real(symbols).flatten(2).scatter(2, axis, points.gather(2, axis))
        return best[..., 0], torch.view_as_complex(moved.unflatten(2, (-1, 2)))

    def best_pair(self, symbols: Tensor) -> Tensor:
        """(C, M) the log-odds of the likeliest change of two axes, each by one level up or down.

        Users with similar channels are mistaken together, and then no single change shows it, nor even its direction.
        """
        logits, own = self.level_odds(symbols)
        down, up = (pad(logits, (1, 1), value=IMPOSSIBLE).gather(-1, own + shift).flatten(2) for shift in (0, 2))
        steps = 2 / self.qam.scales(symbols)
        gram = self.gram.conj() * steps[:, None] * steps
        by_axis = torch.view_as_real(torch.stack([gram, 1j * gram], 2)).flatten(3).flatten(1, 2)[:, None]
        best = []
        for first, second, sign in ((up, up, -2), (down, down, -2), (up, down, 2)):
            for start in range(0, first.shape[2], AXES_AT_ONCE):
                rows = slice(start, start + AXES_AT_ONCE)
                both = first[..., rows, None] + second[..., None, :]
                both.addcmul_(by_axis[:, :, rows], sign / self.noise[..., None, None])
                both.diagonal(start, 2, 3).fill_(IMPOSSIBLE)
                best.append(both.flatten(2).amax(-1))
        return torch.stack(best).amax(0)

    def level_odds(self, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """The log-odds (C, M, U, 2, side) of each level against the axis's own, and the index (..., 1) of that one."""
        logits = self.moves(symbols[:, :, None])[:, :, :, 0].movedim(0, -1)
        own = self.qam.level_index(symbols)[..., None]
        return logits - logits.gather(-1, own), own
