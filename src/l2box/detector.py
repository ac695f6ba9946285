"""The calls that every detector shares."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from l2box.batching import check_answer, solve_batch, solve_in_chunks
from l2box.problem import Detection, Problem, each_part
from l2box.qam import ALL_ORDERS, BPSK, Orders, Qam
from l2box.tensors import as_tensor, full_precision

Array = Any  # a tensor, or anything that NumPy takes as an array
Solver = Callable[[Problem], Detection]


class Detector(torch.nn.Module):
    """Recovers QAM symbols from `y = H s + n`.

    Every call takes the same arguments. NumPy in gives NumPy out, and precision and device follow the input.

        y           (..., antennas)
        h           (antennas, users), or (..., antennas, users) with length 1 where vectors share a channel
        n0          the noise variance E|n|^2: a scalar, or (...)
        covariance  in place of n0: (antennas,) for each antenna, or (..., antennas, antennas)
        prior       (..., users, bits per symbol) LLRs from a decoder

    A subclass needs only `solve`. Checks, whitening, broadcasting, rescaling and chunking are done for it. To take
    priors, or to give symbols and LLRs from one solve, it defines `run` instead.

    Args:
        qam: 2 (BPSK), 4, 16, 64, 256 or 1024, or a list with an order for each user.

    >>> class Matched(Detector):
    ...     def solve(self, y, h, n0):
    ...         return y @ h.conj()
    >>> Matched(qam=4).bits([1 - 1j], [[1]]).tolist()
    [[0, 1]]
    """

    name = ""  # as `l2box.load` knows it; the class name stands in for it
    revision = 1  # raised whenever its answers change, so that a saved sweep is not continued by another algorithm
    needs_n0 = False
    takes_prior = False
    takes_mixed_orders = False
    takes_orders: ClassVar[tuple[int, ...]] = ALL_ORDERS
    prefers_posterior = False  # whether a coded sweep's prior is the decoder's whole LLRs, and not its extrinsic ones
    has_layers = False  # whether `run` fills `Detection.layers`
    tunable: ClassVar[dict[str, tuple[float, float]]] = {}  # option: the range that `tune` searches

    def __init_subclass__(cls) -> None:
        """Refuse code that sweeps and training would pass by, so that they never measure another algorithm."""
        if calls := vars(cls).keys() & {"forward", "bits", "estimate", "llr", "detection"}:
            raise TypeError(f"{cls.__name__} replaces {min(calls)}: define solve, solve_llr or run instead")
        inherits_run = "run" not in vars(cls) and cls.run is not Detector.run
        if inherits_run and vars(cls).keys() & {"solve", "solve_llr"}:
            raise TypeError(f"{cls.__name__} inherits run, which never calls solve: override run instead")

    def __init__(self, qam: Orders = 16) -> None:
        super().__init__()
        self.qam = Qam(qam)
        if self.qam.mixed and not self.takes_mixed_orders:
            raise ValueError(f"{self.name or type(self).__name__} needs one QAM order for all users, not mixed orders")
        if refused := set(self.qam.orders or [self.qam.order]) - set(self.takes_orders):
            order, others = "BPSK" if BPSK in refused else f"{max(refused)}-QAM", "general, search, mmse, zf and ep"
            raise ValueError(f"{self.name or type(self).__name__} cannot detect {order}: {others} take every order")

    def forward(self, y: Array, h: Array, n0: Array = None, *, prior: Array = None, covariance: Array = None) -> Array:
        """Return the nearest constellation points, (..., users)."""
        if found := self._at_once(("symbols",), y, h, n0, prior, covariance):
            return found["symbols"]
        return self._decide(self.qam.slice, y, h, n0, prior, covariance)

    def bits(self, y: Array, h: Array, n0: Array = None, *, prior: Array = None, covariance: Array = None) -> Array:
        """Return the decisions' labels, (..., users, bits per symbol) of 0 and 1."""
        return self._decide(self.qam.bits, y, h, n0, prior, covariance)

    def estimate(self, y: Array, h: Array, n0: Array = None, *, prior: Array = None, covariance: Array = None) -> Array:
        """Return the symbols before slicing, (..., users)."""
        if found := self._at_once(("estimate",), y, h, n0, prior, covariance):
            return found["estimate"]
        solver = self._solver(hard=True, soft=False)
        return self._answer(lambda chunk: Detection(solver(chunk).estimate), y, h, n0, prior, covariance).estimate

    def llr(self, y: Array, h: Array, n0: Array = None, *, prior: Array = None, covariance: Array = None) -> Array:
        """Return each bit's ln P(1)/P(0), (..., users, bits per symbol). With a prior, the result is extrinsic."""
        given = y, h, n0, prior, covariance
        if found := self._at_once(("llr",), *given):
            return found["llr"]
        solver = self._solver(hard=False, soft=True)
        return self._answer(lambda chunk: Detection(None, solver(chunk).llr), *given, soft=True).llr

    def detection(
        self,
        y: Array,
        h: Array,
        n0: Array = None,
        *,
        prior: Array = None,
        covariance: Array = None,
        soft: bool = False,
        by_layer: bool = False,
    ) -> Detection:
        """Return the estimate, and from the same solve the LLRs if `soft`, and each layer's estimate if `by_layer`."""
        wanted = ("estimate", "work", "llr") if soft else ("estimate", "work")
        if not by_layer and (found := self._at_once(wanted, y, h, n0, prior, covariance)):
            return Detection(**found)
        solver = self._solver(hard=True, soft=soft)
        return self._answer(solver, y, h, n0, prior, covariance, soft=soft, by_layer=by_layer)

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        """Solve one chunk. The result has LLRs if `soft`."""
        return self._run_solves(problem, True, soft)

    def _run_solves(self, problem: Problem, hard: bool, soft: bool) -> Detection:
        y, h, n0 = problem[:3]
        # The first call gets copies, since a user's code may work in place.
        llr = self.solve_llr(y.clone(), h.clone(), n0.clone()) if soft and n0 is not None else None
        return Detection(self.solve(y, h, n0) if hard else None, llr)

    def solve(self, y: Tensor, h: Tensor, n0: Any) -> Tensor:
        """Return (C, M, users) unsliced unit-energy symbols, for M vectors on each of C channels.

        `y` is (C, M, antennas) and `h` is (C, antennas, users): finite, contiguous and of one complex type.
        They are scaled together so that `h` is zero or of moderate power. `n0` is (C, M) and above zero,
        or None when the caller gave none.
        """
        raise NotImplementedError(f"{self.title} must define solve(y, h, n0)")

    def solve_llr(self, y: Tensor, h: Tensor, n0: Tensor) -> Tensor:
        """Return (C, M, users, bits per symbol) LLRs, for the arguments of `solve`. Optional."""
        raise NotImplementedError(f"{self.title} has no soft output")

    @property
    def has_llr(self) -> bool:
        """Whether there is soft output. A detector that defines `run` declares it."""
        return type(self).solve_llr is not Detector.solve_llr

    @property
    def options(self) -> dict[str, Any]:
        """The resolved options, as plain values, for result files."""
        return {"qam": self.qam.plain}

    @cached_property
    def title(self) -> str:
        """What messages call this detector."""
        return self.name or type(self).__name__

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value!r}" for key, value in self.options.items())

    def check_size(self, antennas: int, users: int) -> None:
        """Raise ValueError for a size that this detector cannot do."""

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        """Roughly how many complex numbers a solve holds for each channel, and for each vector."""
        return antennas * users + 4 * users * users, 2 * antennas + 16 * users

    def unpack_channel(self, h: Array) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The channel matrices in `h`, and any factors that were prepared from them."""
        return as_tensor("h", h), ()

    def solve_whole(self, solver: Solver, problem: Problem, soft: bool) -> Detection:
        """Apply `solver` to a whole call, chunk by chunk."""
        antennas, users = problem.h.shape[-2:]
        per_channel, per_vector = self.memory_cost(antennas, users)
        if problem.prior is not None:  # each vector has its own variances, and so its own matrices
            per_vector += 12 * users * users
        if soft or problem.prior is not None:
            per_channel += antennas * users
            per_vector += 4 * users * self.qam.side * self.qam.planes
        return solve_in_chunks(solver, problem, (per_channel, per_vector))

    def _at_once(self, wanted: tuple[str, ...], *given: Array) -> dict[str, Any] | None:
        """The wanted answers by name, from a detector that can take this call just as it stands."""
        return None

    def _solver(self, hard: bool, soft: bool) -> Solver:
        def checked(problem: Problem) -> Detection:
            has_run = type(self).run is not Detector.run
            found = self.run(problem, soft=soft) if has_run else self._run_solves(problem, hard, soft)
            for part, is_wanted in (
                (found.estimate, hard),
                (found.llr, soft),
                (found.layers, found.layers is not None),
            ):
                if is_wanted:
                    check_answer(part, problem)
            return found

        return checked

    @torch.no_grad()
    def _decide(self, rule: Callable[[Tensor], Tensor], *arguments: Array) -> Array:
        """Chunk by chunk, so that the memory stays bounded."""
        solver = self._solver(hard=True, soft=False)
        return self._answer(lambda chunk: Detection(rule(solver(chunk).estimate)), *arguments).estimate

    def _check_request(self, n0: Array, prior: Array, covariance: Array, soft: bool) -> None:
        if soft and not self.has_llr:
            raise ValueError(f"{self.title} has no soft output, so no llr; use bits for hard decisions")
        if prior is not None and not (self.takes_prior and type(self).run is not Detector.run):
            raise ValueError(f"{self.title} takes no prior: ep, mmse and any detector with a search do")
        if n0 is not None and covariance is not None:
            raise ValueError("give n0 or covariance, not both: the covariance holds the noise's level too")
        if n0 is None and covariance is None and (soft or self.needs_n0 or prior is not None):
            needy = "llr" if soft else self.title if self.needs_n0 else "a prior"
            raise ValueError(f"{needy} needs n0, the noise variance, as its third argument, or a covariance")

    def _answer(
        self, solver: Solver, y: Array, h: Array, *rest: Array, soft: bool = False, by_layer: bool = False
    ) -> Detection:
        """From the caller's `y`, `h`, `n0`, `prior` and `covariance` to the caller's kind of array."""
        n0, prior, covariance = rest
        self._check_request(n0, prior, covariance, soft)
        tensors = isinstance(y, Tensor) or isinstance(h, Tensor)
        received, (channel, factors) = as_tensor("y", y), self.unpack_channel(h)
        if not isinstance(y, Tensor):
            received = received.to(channel.device)
        elif not isinstance(h, Tensor):
            channel, factors = channel.to(y.device), tuple(part.to(y.device) for part in factors)
        named = zip(("n0", "prior", "covariance"), rest, strict=True)
        n0, prior, covariance = (None if part is None else as_tensor(name, part) for name, part in named)

        def solve(problem: Problem) -> Detection:
            self.qam.for_users(problem.h.shape[-1])
            self.check_size(*problem.h.shape[-2:])
            return self.solve_whole(solver, problem, soft)

        with full_precision(), nullcontext() if tensors else torch.no_grad():
            given = Problem(received, channel, n0, prior, factors, by_layer, covariance)
            found = solve_batch(solve, given, self.qam.bits_per_symbol)
        return found if tensors else each_part(found, lambda part: part.resolve_conj().cpu().numpy())
