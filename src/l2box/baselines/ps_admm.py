"""Penalty-sharing ADMM, after Zhang, Wang and Wang (2022).

    minimise    1/2 ||y - H x0||^2 - sum_q alpha_q / 2 ||x_q||^2
    subject to  x0 = sum_q w_q x_q,  with each x_q in the box and w_q = 2^(q-1)

Derived from that objective, and not checked against its authors' code.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from l2box import checks
from l2box.baselines.base import PENALTY_RANGE, RidgeSystem, clip
from l2box.baselines.unrolled import Iterations, Unrolled
from l2box.qam import Orders, Qam

# By QAM order: rho, and alpha for each bit plane. docs/measure/defaults.py says how they were found.
DEFAULTS = {
    4: (0.636, (0.357,)),
    16: (0.14, (0.063, 0.11)),
    64: (0.0365, (0.0199, 0.0334, 0.0598)),
    256: (0.00544, (0.00398, 0.0127, 0.083, 0.0429)),
}
LEAST_CURVATURE = 1e-6  # a learned alpha may pass its limit, where the clip has become a slicer


class PsAdmm(Unrolled):
    """ADMM on bit planes x_q in a box, which a concave penalty pushes to its corners. On the odd-integer grid:

        x_q = clip(w_q (x0 + l - sum_(p != q) w_p x_p) / (w_q^2 - alpha_q / rho)), to +-1
        x0  = (G + rho g I)^-1 (b + rho g (sum_q w_q x_q - l))
        l   = l + x0 - sum_q w_q x_q

    Args:
        qam: One order for all users.
        iterations: How many times the three steps run.
        rho: The penalty, in units of g. The default depends on `qam`.
        alpha: The concave penalty, in units of g: one value, or one for each plane, least significant first.
            It must be below w_q^2 rho. The default keeps its ratio to `rho`.
        learn: Give each iteration its own rho and alpha, as parameters.

    >>> PsAdmm(qam=4).bits([1 - 1j, -1 + 1j], [[1, 0.2], [0.2, 1]]).tolist()
    [[0, 1], [1, 0]]
    """

    name = "ps-admm"
    tunable: ClassVar = {"rho": PENALTY_RANGE, "alpha": PENALTY_RANGE}

    def __init__(
        self,
        qam: Orders = 16,
        *,
        iterations: int = 20,
        rho: float | None = None,
        alpha: float | Sequence[float] | None = None,
        learn: bool = False,
    ) -> None:
        super().__init__(qam, iterations, learn)
        usual_rho, usual_alpha = DEFAULTS[self.qam.order]
        self.rho = checks.positive("rho", usual_rho if rho is None else rho)
        scaled = [float(f"{each * self.rho / usual_rho:.3g}") for each in usual_alpha]
        self.alpha = _alphas(scaled if alpha is None else alpha, self.rho, self.qam)
        self.unroll(rho=self.rho, alpha=self.alpha)

    def estimates(self, equations: RidgeSystem, iterations: Iterations) -> Iterator[Tensor]:
        x0 = total = dual = torch.zeros_like(equations.target)  # the dual is divided by rho
        planes, scale = [x0] * self.qam.planes, self.qam.scale
        for solve, carry_over, (rho,), alphas in iterations:
            dual = carry_over * dual
            for q, alpha in enumerate(alphas / rho):
                others = total - 2**q * planes[q]
                planes[q] = clip((x0 + dual - others) * (2**q / (4**q - alpha).clamp_min(LEAST_CURVATURE)), 1)
                total = others + 2**q * planes[q]
            estimate = solve((total - dual) / scale)
            x0 = scale * estimate
            dual = dual + x0 - total
            yield estimate


def _alphas(alpha: Any, rho: float, qam: Qam) -> list[float]:
    alpha = alpha.tolist() if hasattr(alpha, "tolist") else alpha
    given = alpha if isinstance(alpha, list | tuple) else [alpha] * qam.planes
    if len(given) != qam.planes:
        raise ValueError(f"alpha needs one value per bit plane, {qam.planes} for {qam.order}-QAM, got {len(given)}")
    values = [checks.number("alpha", each, 0) for each in given]
    for q, value in enumerate(values):
        if value / rho >= 4**q:
            raise ValueError(
                f"alpha of bit plane {q + 1} must be below {4**q} * rho = {4**q * rho:g}, "
                f"or its subproblem is not convex; got {value:g}"
            )
    return values
