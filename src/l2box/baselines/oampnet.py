"""OAMP-Net (He, Wen, Jin and Li, 2018)."""

import torch
from torch import Tensor

from l2box import checks
from l2box.detector import Detector
from l2box.linear.hedge import hedged
from l2box.problem import Detection, Problem
from l2box.qam import ORDERS, Orders

VARIANCES = (1e-9, 1e9)  # the limits of v and t


class OampNet(Detector):
    """Orthogonal AMP, unfolded, with two learned scalars in each layer. Untrained, both are 1.

        v = (|y - Hx|^2 - B n0) / tr(H^H H)              the variance of the error in x
        W = (H^H H + n0 / v)^-1 H^H, scaled to tr(WH) = U
        r = x + gamma W (y - Hx)
        t = (v |I - theta WH|^2 + n0 |theta W|^2) / U    the variance of the error in r
        x = the mean of the symbols, given r and t

    In the eigenbasis of H^H H every W is diagonal, so a channel is factorised once for all layers and vectors.

    Args:
        layers: how many times the equations are applied.
        fallback: whether the LLRs give way to LMMSE's where the answer may be wrong, as those of our layers do.
            The published method has no such step, and is overconfident away from the link it was trained for.

    >>> OampNet(qam=4).bits([1 - 1j], [[1]], 0.1).tolist()
    [[0, 1]]
    """

    name = "oampnet"
    needs_n0 = has_llr = has_layers = True
    takes_orders = ORDERS

    def __init__(self, qam: Orders = 16, *, layers: int = 10, fallback: bool = False) -> None:
        super().__init__(qam)
        self.layers = checks.integer("layers", layers, 1, checks.MAX_LAYERS)
        self.fallback = checks.flag("fallback", fallback)
        self.gamma = torch.nn.Parameter(torch.ones(self.layers))
        self.theta = torch.nn.Parameter(torch.ones(self.layers))

    @property
    def options(self) -> checks.Record:
        return super().options | {"layers": self.layers} | ({"fallback": True} if self.fallback else {})

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        y, h, n0 = problem.y, problem.h, problem.n0[..., None]
        # H = left diag(singular) right. Unlike H^H H, this does not square the condition number.
        left, singular, right = torch.linalg.svd(h, full_matrices=False)
        singular = singular[:, None]
        spectrum, (antennas, users) = singular.square(), h.shape[-2:]
        unseen = users - singular.shape[-1]  # eigenvalues that are zero for want of antennas
        energy = spectrum.sum(-1, keepdim=True).clamp_min(1e-12)

        x, estimates = y.new_zeros(*y.shape[:2], users), []
        for gamma, theta in zip(self.gamma.to(n0), self.theta.to(n0), strict=True):
            residual = y - x @ h.mT
            misfit = torch.view_as_real(residual).square().sum((-2, -1))[..., None]
            v = ((misfit - antennas * n0) / energy).clamp(*VARIANCES)
            w = (n0 / v + spectrum).reciprocal()
            w = w / w.amax(-1, keepdim=True).detach()
            w = singular * w * (users / (spectrum * w).sum(-1, keepdim=True).clamp_min(1e-20))
            r = x + gamma * ((w * (residual @ left.conj())) @ right.conj())
            leak = (1 - theta * w * singular).square().sum(-1, keepdim=True) + unseen
            t = (v * leak + n0 * (theta * w).square().sum(-1, keepdim=True)) / users
            precision = t.clamp(*VARIANCES).reciprocal()
            x = self._posterior_mean(r, precision)
            estimates.append(r)
        layers = torch.stack(estimates, -1)[..., None] if problem.by_layer else None
        heard = h.any(-2)[:, None]  # t is one variance for all users, but of a silent one nothing is known
        llr = self.qam.demap(r, precision * heard) if soft else None
        if soft and self.fallback:
            # One precision for all users is far too high for a weak one, whose errors only the pairs reveal.
            llr = hedged(self.qam, r, problem, lambda qam, r, _: qam.demap(r, precision * heard), is_strict=True)
        return Detection(r, llr, layers)

    def _posterior_mean(self, r: Tensor, precision: Tensor) -> Tensor:
        levels = self.qam.levels(r).view(-1, 1, 1, 1, 1) / self.qam.scale
        weights = (precision[..., None] * levels * (2 * torch.view_as_real(r) - levels)).softmax(0)
        return torch.view_as_complex((weights * levels).sum(0))
