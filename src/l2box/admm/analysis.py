"""The paper's convergence analysis, for the analytical solver.

Every quantity is that of the normalised problem, which is the paper's divided by g = ||H||_F^2 / U:

    f(x) = ||sqrt(Es) y - H sum_q w_q x_q||^2 / 2g

So penalties are in the units that `l2box.load` takes. Arrays follow the detectors' conventions. Use double
precision: the residual of a converged run is far below the rounding of single.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from l2box import checks
from l2box.admm.analytical import Analytical
from l2box.admm.tracing import Trace
from l2box.detector import Array, Detector
from l2box.detector.tensors import as_tensor, check_channel, complex_type, full_precision, require_finite
from l2box.qam import Qam


class Convergence(NamedTuple):
    """Each is (iterations, ...): the value after each iteration."""

    residual: Array  # sum_q ||xbar_q' - xbar_q||^2, where xbar_q stacks x_q twice
    lagrangian: Array  # the augmented Lagrangian
    objective: Array  # f(x)


class Stationarity(NamedTuple):
    """Each is (...): the largest entry by which a condition of Theorem 1 fails. All are 0 at a stationary point."""

    consensus: Array  # x_q = z1_q = z2_q
    gradient: Array  # y1_q + y2_q = -grad_q f
    box: Array  # <z - z1_q, -y1_q> >= 0 for every z in the box
    sphere: Array  # z2_q minimises the Lagrangian over the sphere


@full_precision()
def penalty_threshold(h: Array, qam: int | str | Qam = 16) -> Array:
    """(..., planes) Theorem 1's 4^(q-1) sqrt(2) lambda_max, which `rho_box` and `rho_sphere` must both exceed."""
    _, most = _curvatures(_normalised(h)[0], Qam(qam))
    return _like(math.sqrt(2) * most, h)


@full_precision()
def convergence(detector: Detector, y: Array, h: Array) -> Convergence:
    """Run `detector`, which is `l2box.load("l2box", ...)`, and measure every iteration."""
    run = _Run(detector, y, h)
    states = Trace(*map(torch.stack, zip(*run.states, strict=True)))
    objective = run.objective(states.estimate)
    lagrangian = objective
    for z, dual, rho in (
        (states.z_box, states.dual_box, run.rho_box),
        (states.z_sphere, states.dual_sphere, run.rho_sphere),
    ):
        gap = states.x - z
        lagrangian = lagrangian + (gap.conj() * (dual + rho[:, None] / 2 * gap)).real.sum((-2, -1))
    moves = states.x.diff(dim=0, prepend=0 * states.x[:1])
    residual = 2 * moves.abs().square().sum((-2, -1))
    return Convergence(*(_like(part, y, h) for part in (residual, lagrangian, objective)))


@full_precision()
def iteration_bound(detector: Detector, y: Array, h: Array, epsilon: float) -> Array:
    """(...) Theorem 2's limit on the iterations before the residual first falls below `epsilon`.

    It is infinite where the penalties do not exceed Theorem 1's threshold. The last iterate stands in for the
    limit point, so `detector` needs enough iterations to converge.
    """
    epsilon = checks.positive("epsilon", epsilon)
    run = _Run(detector, y, h)
    least, most = _curvatures(run.h, run.qam)
    rho = run.rho_box.minimum(run.rho_sphere)
    constant = ((rho + least) / 2 - most.square() / rho).amin(-1)
    last = run.states[-1].estimate
    descent = run.objective(0 * last) - run.objective(last)  # the zero start has no penalty terms
    applies = (rho > math.sqrt(2) * most).all(-1)
    return _like((descent / (constant * epsilon)).where(applies, torch.inf), y, h)


@full_precision()
def stationarity(detector: Detector, y: Array, h: Array) -> Stationarity:
    """Run `detector`, and test its last iterate against Theorem 1's conditions."""
    run = _Run(detector, y, h)
    last = run.states[-1]
    weights = 2 ** torch.arange(run.qam.planes, device=run.h.device)
    gradient = -weights[:, None] * (run.misfit(last.estimate)[..., None, :] @ run.h.conj())
    # The box condition says that a step along y1 is undone by the projection.
    projected = torch.view_as_complex(torch.view_as_real(last.z_box + last.dual_box).clamp(-1, 1))
    pull = run.rho_sphere[:, None] * last.x + last.dual_sphere
    nearest = math.sqrt(2 * pull.shape[-1]) * normalize(pull, dim=-1)
    failures = (
        torch.cat([last.x - last.z_box, last.x - last.z_sphere], -1),
        last.dual_box + last.dual_sphere + gradient,
        last.z_box - projected,
        last.z_sphere - nearest,
    )
    return Stationarity(*(_like(failure.abs().amax((-2, -1)), y, h) for failure in failures))


class _Run:
    """The iterates of one call, with the normalised problem that they belong to."""

    def __init__(self, detector: Detector, y: Array, h: Array) -> None:
        if not isinstance(detector, Analytical) or any((each != each[0]).any() for each in detector.penalties()):
            raise ValueError("the analysis is for constant penalties: pass l2box.load('l2box', ...)")
        if detector.equilibrate or detector.branches > 1:
            raise ValueError("the analysis is for the paper's iteration: leave equilibrate and branches off")
        self.qam = detector.qam
        self.states = [Trace(*map(torch.as_tensor, state)) for state in detector.trace(y, h)]
        like = self.states[0].x
        self.h, root_gain = _normalised(as_tensor("h", h).to(like))
        self.y = as_tensor("y", y).to(like) / root_gain[..., 0]
        self.rho_box, self.rho_sphere = (each[0].to(like.real) for each in detector.penalties())

    def misfit(self, estimate: Tensor) -> Tensor:
        return self.qam.scale * (self.y - torch.einsum("...bu,...u->...b", self.h, estimate))

    def objective(self, estimate: Tensor) -> Tensor:
        return self.misfit(estimate).abs().square().sum(-1) / 2


def _normalised(h: Array) -> tuple[Tensor, Tensor]:
    """H / sqrt(g), and sqrt(g) as (..., 1, 1)."""
    channel = as_tensor("h", h)
    check_channel(channel)
    require_finite("h", channel)
    peak = channel.abs().amax((-2, -1), keepdim=True)
    peak = peak.masked_fill(peak == 0, 1)  # dividing by it first keeps the squares in range
    channel = channel.to(complex_type(channel)) / peak
    root = torch.linalg.matrix_norm(channel, keepdim=True) / math.sqrt(channel.shape[-1])
    root = root.masked_fill(root == 0, 1)
    return channel / root, peak * root


def _curvatures(h: Tensor, qam: Qam) -> tuple[Tensor, Tensor]:
    """(..., planes) the least and the greatest eigenvalue of 4^(q-1) H^H H."""
    eigenvalues = torch.linalg.eigvalsh(h.mH @ h).clamp_min(0)
    weights = 4 ** torch.arange(qam.planes, device=h.device)
    return eigenvalues[..., :1] * weights, eigenvalues[..., -1:] * weights


def _like(result: Tensor, *inputs: Array) -> Array:
    return result if any(isinstance(each, Tensor) for each in inputs) else result.numpy()
