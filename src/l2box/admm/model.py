"""l2-box ADMM, unrolled into layers whose penalties are learned.

    minimise    1/2 ||y - Hx||^2,  with  x = sum_q w_q x_q  and  w_q = 2^(q-1)
    subject to  x_q = z1_q in the box [-1, 1]^2U,  and  x_q = z2_q on the sphere of squared radius 2U

This is the detector of Wang, Zhang and Wang (arXiv:2208.13122), "the paper" below. There are U users. The paper's
z1, y1 and rho1 are z_box, dual_box and rho_box here, and z2, y2 and rho2 are the same for the sphere.

The box and the sphere meet only where every entry is -1 or +1, so each x_q is one bit plane of the symbols.
`Unfolded.step` is one iteration. l2box/training/module.py learns the penalties, with the loss in losses.py beside it.
"""

from typing import Any, ClassVar

import torch
from torch import Tensor

from l2box import checks
from l2box.admm import candidates, prepared
from l2box.admm.extras import step_with_extras
from l2box.admm.feedback import Feedback
from l2box.admm.options import UnfoldedOptions
from l2box.admm.readout import Readout
from l2box.admm.schedule import LEARNED, Layer, l2box_schedule
from l2box.admm.system import State, System, Weighting
from l2box.admm.tracing import Trace, trace
from l2box.constants import EASY_USERS
from l2box.detector import Array, Detector
from l2box.detector.base import Numbers
from l2box.detector.tensors import is_known
from l2box.linear.hedge import hedged
from l2box.problem import Detection, Problem, Work
from l2box.qam import Orders


class Unfolded(Detector):
    """The paper's iteration, with its own penalties in each layer. Untrained, it is exactly the paper's algorithm.

    To change the iteration, override `step`, `layer`, `project_box` or `project_sphere`. Training, checkpoints, LLRs,
    `trace` and errors by layer then need no further code.

    Args:
        layers: the iterations, 20 by default.
        learn: the "penalties" alone, or "all": ten more scalars in each layer, and the read-out of the LLRs.
        rho_box: the untrained penalty of the box, in units of the mean column energy. It is one number, or one for
            each bit plane, or a row of those for each layer.
        rho_sphere: that of the sphere, likewise.
        equilibrate: scale the columns to one energy, for users of unequal power.
        by_precision: scale them by each user's precision beside the others instead, for correlated channels.
        feedback: with learn="all", a small network adjusts each layer's scalars to each vector's progress.
        branches: schedules that share one factorisation. The decisions that fit y best win.
        guard: add the least-squares solution as a candidate, which removes the errors left without noise.
        shallow: the layers that run on easy sizes (up to 16 users, or 1.5 antennas a user or more); 0 for all.
        tolerance: a vector stops once its residual is below this.
        backend: "torch", "kernel" for compiled code, or "auto". A subclass always runs in torch.

    >>> rho_box, rho_sphere = Unfolded(qam=16, layers=3).penalties()
    >>> rho_box.tolist()
    [[0.27, 0.39], [0.27, 0.39], [0.27, 0.39]]
    """

    name = "unfolded"
    llr_revision = 2
    has_llr = takes_mixed_orders = has_layers = True
    tunable: ClassVar = {"rho_box": (1e-4, 1e3), "rho_sphere": (1e-4, 1e3)}
    option_model: ClassVar = UnfoldedOptions

    def __init__(self, qam: Orders = 16, **options: Any) -> None:
        super().__init__(qam)
        given = self.option_model(**options)
        self.layers, self.learn, self.branches = given.layers, given.learn, given.branches
        self.weighting = Weighting.by_precision if given.by_precision else Weighting(given.equilibrate)
        self.guard, self.backend = given.guard, given.backend
        self.shallow = checks.integer("shallow", given.shallow, 0, self.layers)
        self.tolerance = given.tolerance or None
        self.schedule = l2box_schedule(self.qam, given)
        self.readout = Readout(learned=self.learn == "all")
        if given.feedback and self.learn != "all":
            raise ValueError("feedback adjusts every scalar, so it needs learn=all")
        self.feedback = Feedback(self.layers, self.qam.planes) if given.feedback else None

    # The iteration. Arrays are (planes, channels, branches, vectors, 2U), with real and imaginary parts alternating.
    # The C++ core restates it, for speed. If you edit it here, l2box notices, and runs your code in torch.

    def step(self, system: System, state: State, index: int) -> State:
        """Layer number `index`, counted from 0: the paper's five updates."""
        layer = self.layer(system, state, index)
        if self.learn == "all":  # an option, which adds more scalars to the same updates
            return step_with_extras(self, system, state, layer)
        x, _, _, dual_box, dual_sphere = state
        rho_box, rho_sphere = layer.rho_box, layer.rho_sphere

        # 1 and 2: project onto the box, and onto the sphere
        z_box = self.project_box(x + dual_box / rho_box, system.bound, layer)
        z_sphere = self.project_sphere(x + dual_sphere / rho_sphere, system.bound, layer)
        # 3: fit y, while the penalties pull x towards those two points
        pull = rho_box * z_box + rho_sphere * z_sphere - dual_box - dual_sphere
        x = self.update_planes(system, x, pull, rho_box + rho_sphere)
        # 4 and 5: add up how far x still is from each
        dual_box = dual_box + rho_box * (x - z_box)
        dual_sphere = dual_sphere + rho_sphere * (x - z_sphere)
        return State(x, z_box, z_sphere, dual_box, dual_sphere)

    def layer(self, system: System, state: State, index: int) -> Layer:
        """This layer's penalties, and any further scalars. Each broadcasts to the state, and is one for all users."""
        layer = Layer(index, *system.schedule[index])
        return layer if self.feedback is None else self.feedback(system, state, layer)

    def project_box(self, v: Tensor, bound: Tensor, layer: Layer) -> Tensor:
        """The nearest point of the box. `bound` is 1, unless `equilibrate` or mixed orders have reshaped the box."""
        return v.clamp(-bound, bound)

    def project_sphere(self, v: Tensor, bound: Tensor, layer: Layer) -> Tensor:
        """The nearest point of the sphere through the box's corners, and 0 where v is 0."""
        v = v * (bound > 0)
        energy = v.square().sum(-1, keepdim=True) / bound.square().sum(-1, keepdim=True)
        # An infinite norm gives 0 with a zero gradient, where 0/0 would give NaN.
        return v * energy.masked_fill(energy < 1e-24, torch.inf).rsqrt()

    def update_planes(self, system: System, x: Tensor, pull: Tensor, rho: Tensor) -> Tensor:
        """x_q = (w_q^2 G + rho_q)^-1 (w_q (b - G others) + pull_q) for each plane in turn, with G = H^H H, b = H^H y.

        `others` is the weighted sum of the other planes. In terms of the total, others + w_q x_q, this is least squares
        with a penalty on the distance from others + w_q pull_q / rho_q. One factorisation of G then serves any rho.
        """
        rho = rho + x.new_zeros(len(x), 1, 1, 1, 1)
        if rho.shape[-1] > 1:
            raise ValueError("a penalty must be the same for all users, so its last axis must have length 1")
        planes = list(x)
        for q, pulled_to in enumerate(pull / rho):
            weight, others = 2**q, sum(2**i * plane for i, plane in enumerate(planes) if i != q)
            total = system.least_squares(towards=others + weight * pulled_to, strength=rho[q] / weight**2)
            planes[q] = (total - others) / weight
        return torch.stack(planes)

    def unroll(self, system: System, keep_all: bool) -> tuple[list[State], Tensor]:
        """The last state, or the state after each layer; and the layers that each vector ran, in all branches.

        Once `tolerance` or `shallow` has stopped a vector, its state repeats.
        """
        state, states = system.start(), []
        running = torch.ones_like(state.x[0, ..., :1], dtype=torch.bool)
        count = torch.zeros_like(running, dtype=torch.int32)
        for index in range(self.depth(*system.problem.h.shape[1:])):
            before, state = state, self.step(system, state, index)
            count = count + running
            if self.tolerance:  # the paper's residual counts each plane's move twice: for the box and the sphere
                state = State(*[new.where(running, old) for new, old in zip(state, before, strict=True)])
                running = running & (2 * (state.x - before.x).square().sum((0, -1))[..., None] >= self.tolerance)
            states += [state] if keep_all else []
            if self.tolerance and is_known(~running.any()):
                break
        repeats = self.layers - len(states) if keep_all else 1
        return states + [state] * repeats, count.sum((1, 3), dtype=torch.int32)

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        """Detect M vectors on each of C channels."""
        system = self.system(problem)
        states, count = self.unroll(system, keep_all=problem.by_layer)
        estimates = torch.stack([system.symbols(state.x) for state in states])  # (layers, C, branches, M, U)
        estimate = candidates.best_branch(self.qam, estimates[-1], system, self.guard)
        # Where the estimate may be wrong, its LLRs give way to LMMSE's.
        llr = hedged(self.qam, estimate, problem, self.readout) if soft else None
        work = Work(layers=count, nodes=0 * count, restarts=0 * count)  # there is no search
        return Detection(estimate, llr, estimates.permute(1, 3, 4, 0, 2), work)

    def system(self, problem: Problem) -> System:
        """All that stays the same from layer to layer."""
        return System.of(problem, self.qam, self.schedule(), self.weighting)

    def depth(self, antennas: int, users: int) -> int:
        """The layers that run at this size."""
        is_easy = users <= EASY_USERS or 2 * antennas >= 3 * users
        return self.shallow if self.shallow and is_easy else self.layers

    # What a researcher looks at

    def penalties(self, branch: int = 0) -> tuple[Tensor, Tensor]:
        """rho_box and rho_sphere, each (layers, planes), least significant plane first, as `layer` gets them."""
        scalars = self.schedule()
        return scalars["rho_box"][..., branch].detach(), scalars["rho_sphere"][..., branch].detach()

    def trace(self, y: Array, h: Array, n0: Array = None, *, covariance: Array = None) -> list[Trace]:
        """Return the state after each layer. The paper's duals are these times the mean column energy of `h`."""
        return trace(self, y, h, n0, covariance)

    def prepare(self, h: Array) -> prepared.PreparedChannel:
        """Factorise `h` once, for vectors that arrive later. The result is accepted in place of `h`."""
        return prepared.prepare(self.unpack_channel(h)[0], self.qam, self.weighting)

    # What every detector declares

    @property
    def equilibrate(self) -> bool:
        return self.weighting == Weighting.equilibrate

    @property
    def by_precision(self) -> bool:
        return self.weighting == Weighting.by_precision

    @property
    def options(self) -> dict[str, Any]:
        plain = {name: getattr(self, name, None) for name in self.option_model.model_fields}
        return super().options | plain | {"feedback": self.feedback is not None} | self.schedule.untrained_penalties()

    def numbers(self) -> Numbers:
        scalars = self.schedule()
        scalars |= {name: self.schedule.untrained(name) for name in LEARNED["all"] if name not in scalars}
        feedback = {} if self.feedback is None else self.feedback.state_dict()
        ours = ("schedule.", "readout.", "feedback.")
        own: Any = {name: value for name, value in self.named_parameters() if not name.startswith(ours)}
        return {"scalars": scalars, "readout": self.readout.coefficients(), "feedback": feedback, "weights": own}

    def get_extra_state(self) -> Tensor:
        """The one option that a trained schedule depends on, and that its shape does not show."""
        return torch.tensor(int(self.weighting))

    def set_extra_state(self, state: Tensor) -> None:
        self.weighting = Weighting(int(state))

    def unpack_channel(self, h: Array) -> tuple[Tensor, tuple[Tensor, ...]]:
        if isinstance(h, prepared.PreparedChannel):
            return h.unpacked(self.qam, self.weighting)
        return super().unpack_channel(h)

    def most_work(self, antennas: int, users: int) -> Work:
        return Work(self.depth(antennas, users) * self.branches, 0, 0)

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        return (3 * antennas + 8 * users) * users, 3 * antennas + 24 * users * self.qam.planes * self.branches
