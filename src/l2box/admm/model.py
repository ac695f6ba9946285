"""The two l2-box detectors: constant penalties, and a learned schedule."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.admm.factor import Factors, PreparedChannel, factorise, stretched_channel
from l2box.admm.iteration import Layer, combine
from l2box.admm.layers import Layers
from l2box.admm.readout import Readout
from l2box.admm.schedule import LEARNED, Schedule, penalties
from l2box.admm.solver import as_complex, as_symbols, iterate
from l2box.backend import CoreDetector
from l2box.detector import Array
from l2box.model_file import Description
from l2box.problem import Detection, Problem, Work
from l2box.qam import Orders
from l2box.tensors import (
    as_tensor,
    check_channel,
    complex_type,
    full_precision,
    require_finite,
    rescaling,
    without_repeats,
)

EASY_USERS = 16

Penalty = float | Sequence[float] | None


class Trace(NamedTuple):
    """The state after one layer. With several branches, each array has a first axis of branches."""

    estimate: Array  # (..., users) on the unit-energy grid
    x: Array  # (..., planes, users), as are the rest; a binary point has entries +-1 +-1j
    z_box: Array
    z_sphere: Array
    dual_box: Array
    dual_sphere: Array


class AdmmDetector(CoreDetector):
    """What the analytical solver and the unfolded model share: everything but the source of their scalars.

    Both minimise ||y - Hx||^2 over x = sum_q w_q x_q, with each bit plane x_q in a box and on a sphere:

        z1_q = clip(x_q + y1_q / rho1_q)
        z2_q = sqrt(2U) v / ||v||,  v = rho2_q x_q + y2_q
        p_q  = rho1_q z1_q + rho2_q z2_q - y1_q - y2_q
        x_q  = (w_q^2 G + rho1_q + rho2_q)^-1 (w_q (b - G sum_{i != q} w_i x_i) + p_q)
        y1_q += rho1_q (x_q - z1_q),  y2_q += rho2_q (x_q - z2_q)

    Args:
        rho_box: rho1, as one number or one for each plane, in units of the mean column energy.
        rho_sphere: rho2, likewise.
        tolerance: a vector stops once its residual is below this.
        equilibrate: scale the columns to one energy, for users of unequal power.
        branches: schedules that share one factorisation. The decisions of least misfit win.
        guard: add the least-squares solution as a candidate, which removes the errors left without noise.
        shallow: the layers that run on easy sizes (up to 16 users, or 1.5 antennas a user or more); 0 for all.
        backend: "torch", "kernel" for the compiled core, or "auto".
    """

    has_llr = takes_mixed_orders = has_layers = True
    tunable: ClassVar = {"rho_box": (1e-4, 1e3), "rho_sphere": (1e-4, 1e3)}
    llr_weight = 1.0  # scales the gradient that the LLRs send into the layers

    def __init__(
        self,
        qam: Orders,
        layers: int,
        learned: Sequence[str],
        *,
        rho_box: Penalty = None,
        rho_sphere: Penalty = None,
        tolerance: float | None = None,
        equilibrate: bool = False,
        branches: int = 1,
        guard: bool = False,
        shallow: int = 0,
        backend: str = "auto",
    ) -> None:
        super().__init__(qam, backend)
        self.layers = layers
        self.branches = checks.integer("branches", branches, 1, checks.MAX_BRANCHES)
        self.tolerance = None if tolerance is None else checks.number("tolerance", tolerance, 0) or None  # 0 is off
        self.equilibrate = checks.flag("equilibrate", equilibrate)
        self.guard = checks.flag("guard", guard)
        self.shallow = checks.integer("shallow", shallow, 0, layers)
        checks.entries("the schedule", (layers, len(Layer._fields), self.qam.planes, self.branches))
        constants = penalties("rho_box", rho_box, self.qam), penalties("rho_sphere", rho_sphere, self.qam)
        self.schedule = Schedule(*constants, layers, self.branches, learned)
        self.readout = Readout(learned=learned == LEARNED["all"])

    @property
    def options(self) -> dict[str, Any]:
        switches = ("tolerance", "equilibrate", "branches", "guard", "shallow", "backend")
        constants = {name: list(values) for name, values in self.schedule.constants.items()}
        return super().options | constants | {name: getattr(self, name) for name in switches}

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        return self.run_in_torch(problem, soft) if problem.by_layer else super().run(problem, soft=soft)

    def run_in_torch(self, problem: Problem, soft: bool) -> Detection:
        return self.run_layers(problem, soft)

    def run_layers(self, problem: Problem, soft: bool) -> Detection:
        found = self.layers_for(problem).run(problem, soft)
        if found.layers is not None and (idle := self.layers - found.layers.shape[3]):  # they repeat the last estimate
            found = found._replace(layers=torch.cat([found.layers, found.layers[:, :, :, [-1] * idle]], 3))
        return found

    def layers_for(self, problem: Problem) -> Layers:
        table = self.schedule(problem.y)[: self.depth(*problem.h.shape[-2:])]
        return Layers(self.qam, table, self.readout, self.equilibrate, self.guard, self.tolerance, self.llr_weight)

    def depth(self, antennas: int, users: int) -> int:
        """The layers that run at this size."""
        is_easy = users <= EASY_USERS or 2 * antennas >= 3 * users
        return self.shallow if self.shallow and is_easy else self.layers

    def describe(self) -> Description:
        double = torch.empty(0, dtype=torch.float64, device="cpu")
        return Description(
            "layers",
            self.qam.bits_per_symbol,
            self.layers,
            self.branches,
            self.shallow,
            self.equilibrate,
            self.guard,
            tolerance=self.tolerance or 0.0,
            weights=[self.readout.coefficients(double)],
            table=self.schedule(double).permute(3, 0, 2, 1),
        )

    def most_work(self, antennas: int, users: int) -> Work:
        return Work(self.depth(antennas, users) * self.branches, 0, 0)

    @full_precision()
    def prepare(self, h: Array) -> PreparedChannel:
        """Factorise `h` once for the layers, for vectors that arrive later. The result is accepted in place of `h`."""
        given = self.unpack_channel(h)[0]
        if given.requires_grad and torch.is_grad_enabled():
            raise ValueError("a prepared channel has no gradient: pass h.detach(), or detect with h itself")
        check_channel(given)
        self.qam.for_users(given.shape[-1])
        lead, given = given.shape[:-2], without_repeats(given.detach(), 2)
        checks.entries("the factorisation", (*given.shape[:-2], given.shape[-1], given.shape[-1]))
        require_finite("h", given)
        own = given.to(complex_type(given)).resolve_conj().clone(memory_format=torch.contiguous_format)
        flat = own.reshape(-1, *own.shape[-2:])
        factor = rescaling(flat)[1]
        rescaled = flat if factor is None else flat * factor[:, None, None]
        factors = factorise(stretched_channel(rescaled, self.qam), self.equilibrate)
        shaped = (part.reshape(*own.shape[:-2], *part.shape[1:]).contiguous() for part in (flat, *factors))
        whole, *parts = (part.expand(*lead, *part.shape[len(lead) :]) for part in shaped)
        return PreparedChannel(whole, Factors(*parts), self.equilibrate, self.qam.orders if self.qam.mixed else None)

    def trace(self, y: Array, h: Array, n0: Array = None, *, covariance: Array = None) -> list[Trace]:
        """Return the state after each layer. Once `tolerance` or `shallow` has stopped a vector, its state repeats.

        The states are those of the normalised problem, so the paper's duals are g times these.
        """
        planes = self.qam.planes
        kept = self.layers * self.branches * (1 + 5 * planes)
        checks.entries("the trace", (*as_tensor("y", y).shape[:-1], *self.unpack_channel(h)[0].shape[-1:], kept))
        # (..., users, layers, branches, 1 + 5 planes)
        packed = self._answer(self._trace_chunk, y, h, n0, None, covariance, by_layer=True).estimate
        whole = as_tensor("the trace", packed).movedim((-3, -2), (0, 1)).mT
        whole = whole[:, 0] if self.branches == 1 else whole
        rows = whole if isinstance(packed, Tensor) else whole.numpy()
        return [
            Trace(row[..., 0, :], *(row[..., 1 + part * planes : 1 + (part + 1) * planes, :] for part in range(5)))
            for row in rows
        ]

    def unpack_channel(self, h: Array) -> tuple[Tensor, tuple[Tensor, ...]]:
        if not isinstance(h, PreparedChannel):
            return super().unpack_channel(h)
        if h.equilibrated != self.equilibrate:
            raise ValueError(
                f"h was prepared with equilibrate={h.equilibrated}, unlike this detector: prepare it again"
            )
        if h.orders != (self.qam.orders if self.qam.mixed else None):
            raise ValueError("h was prepared for other QAM orders than this detector's: prepare it again")
        *lead, _, users = h.h.shape
        if [part.shape for part in h.factors] != [(*lead, users), (*lead, users, users)]:  # the core would overrun them
            raise ValueError("the prepared factors do not belong to this channel: prepare it again")
        return h.h, h.factors

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return antennas * users + 4 * users * users, antennas + 24 * users * self.qam.planes * self.branches

    def _trace_chunk(self, problem: Problem) -> Detection:
        layers = self.layers_for(problem)
        system = layers.system(problem)
        rows = [
            torch.cat([as_symbols(self.qam, combine(system, state.x)), *map(as_complex, state[:5])], dim=1)
            for state, _ in iterate(system, layers.table, self.tolerance)
        ]
        rows += rows[-1:] * (self.layers - len(rows))
        return Detection(torch.stack(rows).permute(1, 4, 5, 0, 3, 2))


class Analytical(AdmmDetector):
    """The paper's algorithm, with constant penalties. `AdmmDetector` has the equations and the other options.

    Args:
        iterations: the rounds of ADMM, unless `tolerance` ends them sooner.

    >>> Analytical(qam=4, iterations=10).bits([1 - 1j], [[1]]).tolist()
    [[0, 1]]
    """

    name = "l2box"

    def __init__(self, qam: Orders = 16, *, iterations: int = 20, **options: Any) -> None:
        super().__init__(qam, checks.integer("iterations", iterations, 1, checks.MAX_ITERATIONS), (), **options)

    @property
    def options(self) -> dict[str, Any]:
        return {"iterations": self.layers} | super().options


class Unfolded(AdmmDetector):
    """The same iteration with its own scalars in each layer. Untrained, it is exactly `Analytical`.

    `AdmmDetector` has the equations and the other options.

    Args:
        layers: the rounds of ADMM.
        learn: the "penalties" alone, or "all" the scalars of `iteration.Layer` and the read-out's.

    >>> Unfolded(layers=3).schedule(torch.empty(0)).shape  # layers, scalars, planes, branches
    torch.Size([3, 12, 2, 1])
    """

    name = "unfolded"
    trained_on: dict[str, Any] | None = None  # the link and SNR range of a loaded checkpoint
    checkpoint_hash: str | None = None  # the SHA-256 of its file

    def __init__(self, qam: Orders = 16, *, layers: int = 20, learn: str = "penalties", **options: Any) -> None:
        learned = LEARNED[checks.choice("learn", learn, LEARNED)]
        super().__init__(qam, checks.integer("layers", layers, 1, checks.MAX_LAYERS), learned, **options)
        self.learn = learn

    @property
    def options(self) -> dict[str, Any]:
        return {"layers": self.layers, "learn": self.learn} | super().options
