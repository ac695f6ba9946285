"""The two l2-box detectors: constant penalties, and a learned schedule."""

from collections import deque
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.admm import kernel
from l2box.admm.factor import Factors, PreparedChannel, factorise, make_system, stretched_channel
from l2box.admm.iteration import Layer, combine
from l2box.admm.readout import Readout
from l2box.admm.schedule import LEARNED, Schedule, penalties
from l2box.admm.solver import as_complex, as_symbols, best_candidate, iterate
from l2box.detector import Array, Detector
from l2box.problem import Detection, Problem
from l2box.qam import Orders
from l2box.tensors import as_tensor, check_channel, complex_type, require_finite, rescaling

Penalty = float | Sequence[float] | None


class Trace(NamedTuple):
    """The state after one layer. With several branches, each array has a first axis of branches."""

    estimate: Array  # (..., users) on the unit-energy grid
    x: Array  # (..., planes, users), as are the rest; a binary point has entries +-1 +-1j
    z_box: Array
    z_sphere: Array
    dual_box: Array
    dual_sphere: Array


class AdmmDetector(Detector):
    """What the analytical solver and the unfolded model share: everything but the source of their scalars."""

    has_llr = takes_mixed_orders = has_layers = fused = True
    tunable: ClassVar = {"rho_box": (1e-4, 1e3), "rho_sphere": (1e-4, 1e3)}
    llr_weight = 1.0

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
        search: int = 0,
        restarts: int = 0,
        backend: str = "auto",
    ) -> None:
        super().__init__(qam)
        self.layers = layers
        self.branches = checks.integer("branches", branches, 1, checks.MAX_BRANCHES)
        self.tolerance = None if tolerance is None else checks.number("tolerance", tolerance, 0) or None  # 0 is off
        self.equilibrate = checks.flag("equilibrate", equilibrate)
        self.guard = checks.flag("guard", guard)
        self.search, self.restarts = search, restarts
        self.backend = checks.choice("backend", backend, ("auto", "torch", "kernel"))
        checks.entries("the schedule", (layers, len(Layer._fields), self.qam.planes, self.branches))
        constants = penalties("rho_box", rho_box, self.qam), penalties("rho_sphere", rho_sphere, self.qam)
        self.schedule = Schedule(*constants, layers, self.branches, learned)
        self.readout = Readout(learned=learned == LEARNED["all"])

    @property
    def options(self) -> dict[str, Any]:
        switches = ("tolerance", "equilibrate", "branches", "guard", "backend")
        constants = {name: list(values) for name, values in self.schedule.constants.items()}
        return super().options | constants | {name: getattr(self, name) for name in switches}

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        y, h, n0 = problem[:3]
        table, factors = self.schedule(y), self._factors(h, problem.factors)
        extra = (n0, self.readout.coefficients(n0)) if soft and n0 is not None else None
        if not problem.by_layer and not self.qam.mixed and self._takes_kernel(y, h, table, extra):
            options: dict[str, Any] = {name: getattr(self, name) for name in ("equilibrate", "guard", "tolerance")}
            estimate = kernel.detect(y, h, table, factors=factors, **options)
            return Detection(
                estimate, kernel.detect(y, h, table, factors=factors, soft=extra, **options) if soft else None
            )
        system = make_system(y, h, self.qam, self.equilibrate, factors)
        planes = deque((state.x for state in iterate(system, table, self.tolerance)), None if problem.by_layer else 1)
        x = best_candidate(system, planes[-1], self.guard)
        layers = llr = None
        if problem.by_layer:
            planes += [planes[-1]] * (self.layers - len(planes))
            layers = as_symbols(self.qam, combine(system, torch.cat(list(planes), 2))[:, 0])
            layers = layers.unflatten(1, (self.layers, -1)).permute(0, 3, 4, 1, 2)
        if soft:
            assert n0 is not None
            llr = self.readout(self.qam, x.detach() + self.llr_weight * (x - x.detach()), y, h, n0)
        return Detection(x, llr, layers)

    def prepare(self, h: Array) -> PreparedChannel:
        """Factorise `h` once, for vectors that arrive later. The result is accepted in place of `h`."""
        given = self.unpack_channel(h)[0]
        if given.requires_grad and torch.is_grad_enabled():
            raise ValueError("a prepared channel has no gradient: pass h.detach(), or detect with h itself")
        check_channel(given)
        lead = given.shape[:-2]
        given = given.detach()[tuple(slice(None if stride else 1) for stride in given.stride()[:-2])]  # stay shared
        checks.entries("the factorisation", (*given.shape[:-2], given.shape[-1], given.shape[-1]))
        require_finite("h", given)
        own = given.to(complex_type(given)).resolve_conj().clone(memory_format=torch.contiguous_format)
        flat = own.reshape(-1, *own.shape[-2:])
        factor = rescaling(flat)[1]
        factors = factorise(
            stretched_channel(flat if factor is None else flat * factor[:, None, None], self.qam), self.equilibrate
        )
        shaped = (part.reshape(*own.shape[:-2], *part.shape[1:]).contiguous() for part in (flat, *factors))
        whole, *parts = (part.expand(*lead, *part.shape[len(lead) :]) for part in shaped)
        return PreparedChannel(whole, Factors(*parts), self.equilibrate)

    def trace(self, y: Array, h: Array, n0: Array = None) -> list[Trace]:
        """The state after each layer. A vector that `tolerance` has stopped repeats its last state.

        The states are those of the normalised problem, so the paper's duals are g times these.
        """
        planes = self.qam.planes
        kept = self.layers * self.branches * (1 + 5 * planes)

        checks.entries("the trace", (*as_tensor("y", y).shape[:-1], self.unpack_channel(h)[0].shape[-1], kept))
        packed = self._answer(self._solve_trace, y, h, n0, None, None).estimate
        whole = as_tensor("the trace", packed).movedim((-3, -2), (0, 1)).mT
        whole = whole[:, 0] if self.branches == 1 else whole
        rows = whole if isinstance(packed, Tensor) else whole.numpy()
        return [
            Trace(row[..., 0, :], *(row[..., 1 + part * planes : 1 + (part + 1) * planes, :] for part in range(5)))
            for row in rows
        ]

    def _solve_trace(self, problem: Problem) -> Detection:
        y, h, prepared = problem.y, problem.h, problem.factors
        system = make_system(y, h, self.qam, self.equilibrate, self._factors(h, prepared))
        rows = [
            torch.cat([combine(system, state.x) / self.qam.scale, *state[:5]], dim=1)
            for state in iterate(system, self.schedule(y), self.tolerance)
        ]
        rows += rows[-1:] * (self.layers - len(rows))
        return Detection(as_complex(torch.stack(rows)).permute(1, 4, 5, 0, 3, 2))

    def _takes_kernel(self, y: Tensor, h: Tensor, table: Tensor, soft: tuple[Tensor, Tensor] | None) -> bool:
        inputs, scalars = ([y, h], [table]) if soft is None else ([y, h, soft[0]], [table, soft[1]])
        gradients = torch.is_grad_enabled() and any(part.requires_grad for part in (*inputs, *scalars))
        able = y.device.type == "cpu" and not gradients
        if self.backend == "kernel" and y.device.type != "cpu":
            raise ValueError(f"backend='kernel' runs on the CPU, but the input is on {y.device}")
        if self.backend == "kernel" and gradients and any(part.requires_grad for part in inputs):
            raise ValueError("backend='kernel' has no gradients: detach y, h and n0, or use backend='torch'")
        if self.backend != "auto":
            return self.backend == "kernel"
        (channels, vectors, antennas), users = y.shape, h.shape[-1]
        return able and kernel.pays(channels, vectors, antennas, users, self.layers * self.branches, y.dtype)

    def unpack_channel(self, h: Array) -> tuple[Tensor, tuple[Tensor, ...]]:
        if not isinstance(h, PreparedChannel):
            return super().unpack_channel(h)
        if h.equilibrated != self.equilibrate:
            raise ValueError(
                f"h was prepared with equilibrate={h.equilibrated}, unlike this detector: prepare it again"
            )
        return h.h, h.factors

    @staticmethod
    def _factors(h: Tensor, prepared: tuple[Tensor, ...]) -> Factors | None:
        """The prepared factors, unless `y` has asked for more precision than they hold."""
        return Factors(*prepared) if prepared and prepared[1].dtype == h.dtype else None

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return self._torch_cost(antennas, users)

    def _torch_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return antennas * users + 4 * users * users, antennas + 24 * users * self.qam.planes * self.branches


class Analytical(AdmmDetector):
    """The paper's algorithm: constant penalties, for `iterations` rounds or until the residual is below `tolerance`."""

    name = "l2box"

    def __init__(self, qam: Orders = 16, *, iterations: int = 20, **options: Any) -> None:
        super().__init__(qam, checks.integer("iterations", iterations, 1, checks.MAX_ITERATIONS), (), **options)

    @property
    def options(self) -> dict[str, Any]:
        return {"iterations": self.layers} | super().options


class Unfolded(AdmmDetector):
    """The same iteration with its own scalars in each layer: the `penalties` alone, or `all` of them."""

    name = "unfolded"
    trained_on: dict[str, Any] | None = None  # the link and SNR range of a loaded checkpoint
    checkpoint_hash: str | None = None  # the SHA-256 of its file

    def __init__(
        self, qam: Orders = 16, *, layers: int = 20, learn: str = "penalties", blend: bool = False, **options: Any
    ) -> None:
        learned = LEARNED[checks.choice("learn", learn, LEARNED)]
        super().__init__(qam, checks.integer("layers", layers, 1, checks.MAX_LAYERS), learned, **options)
        self.learn = learn
        self.blend = None

    @property
    def options(self) -> dict[str, Any]:
        return {"layers": self.layers, "learn": self.learn} | super().options
