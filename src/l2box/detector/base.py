"""The calls that every detector shares."""

import copy
from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from l2box.bridge.backend import core_model
from l2box.checks.syntax import ALL_ORDERS
from l2box.detector.batching import Layout
from l2box.detector.chunks import solve_in_chunks
from l2box.detector.counting import is_counting
from l2box.detector.tensors import as_tensor
from l2box.problem import Detection, Problem, Unsolved, Work, each_part
from l2box.qam import BPSK, Orders, Qam

Array = Any  # a tensor, or anything that NumPy takes as an array
Numbers = dict[str, dict[str, Tensor]]  # by group and by name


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
    llr_revision = 1  # the same for a change to its LLRs alone
    needs_n0 = False
    takes_prior = False
    takes_mixed_orders = False
    takes_orders: ClassVar[tuple[int, ...]] = ALL_ORDERS
    prefers_posterior = False  # whether a coded sweep's prior is the decoder's whole LLRs, and not its extrinsic ones
    has_layers = False  # whether `run` fills `Detection.layers`
    compiles = True  # whether torch.compile may trace it; otherwise it runs as it is, between the compiled parts
    tunable: ClassVar[dict[str, tuple[float, float]]] = {}  # option: the range that `tune` searches
    backend = "torch"  # an option of the detectors that the core restates
    trained_on: dict[str, Any] | None = None  # the link and SNR range of a loaded checkpoint
    checkpoint_hash: str | None = None  # the SHA-256 of its file
    _given: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        """Refuse code that sweeps and training would pass by, so that they never measure another algorithm."""
        for call in ("forward", "bits", "estimate", "llr", "detection"):
            if getattr(cls, call) is not getattr(Detector, call):
                raise TypeError(f"{cls.__name__} replaces {call}: define solve, solve_llr or run instead")
        nearest = next(vars(each) for each in cls.__mro__ if vars(each).keys() & {"run", "solve", "solve_llr"})
        if cls.run is not Detector.run and "run" not in nearest:
            raise TypeError(f"{cls.__name__} inherits run, which never calls solve: override run instead")
        if "__init__" in vars(cls) and not cls.__module__.startswith("l2box."):
            cls.__init__ = _noting_arguments(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, qam: Orders = 16) -> None:
        super().__init__()
        self.qam = Qam(qam)
        if self.qam.mixed and not self.takes_mixed_orders:
            raise ValueError(f"{self.title} needs one QAM order for all users, not mixed orders")
        if refused := set(self.qam.orders or [self.qam.order]) - set(self.takes_orders):
            order = "BPSK" if BPSK in refused else f"{max(refused)}-QAM"
            raise ValueError(f"{self.title} cannot detect {order}: general, search, mmse, zf and ep take every order")

    def forward(self, y: Array, h: Array, n0: Array = None, *, prior: Array = None, covariance: Array = None) -> Array:
        """Return the nearest constellation points, (..., users)."""
        return self._answer(("symbols",), y, h, n0, prior, covariance).estimate

    def bits(self, y: Array, h: Array, n0: Array = None, *, prior: Array = None, covariance: Array = None) -> Array:
        """Return the decisions' labels, (..., users, bits per symbol) of 0 and 1."""
        symbols = self._answer(("symbols",), y, h, n0, prior, covariance).estimate
        return self.qam.bits(symbols) if isinstance(symbols, Tensor) else self.qam.bits(torch.tensor(symbols)).numpy()

    def estimate(self, y: Array, h: Array, n0: Array = None, *, prior: Array = None, covariance: Array = None) -> Array:
        """Return the symbols before slicing, (..., users)."""
        return self._answer(("estimate",), y, h, n0, prior, covariance).estimate

    def llr(self, y: Array, h: Array, n0: Array = None, *, prior: Array = None, covariance: Array = None) -> Array:
        """Return each bit's ln P(1)/P(0), (..., users, bits per symbol). With a prior, the result is extrinsic."""
        return self._answer(("llr",), y, h, n0, prior, covariance).llr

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
        wanted = ["estimate", "work", *["llr"] * bool(soft), *["layers"] * bool(by_layer)]
        return self._answer(tuple(wanted), y, h, n0, prior, covariance)

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        """Solve one chunk. The result has LLRs if `soft`."""
        return self._run_solves(problem, True, soft)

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
        return self._given | {"qam": self.qam.plain}

    @property
    def title(self) -> str:
        """What messages call this detector. A subclass does not go by its parent's name."""
        return vars(self).get("name") or vars(type(self)).get("name") or type(self).__name__

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value!r}" for key, value in self.options.items())

    def check_size(self, antennas: int, users: int) -> None:
        """Raise ValueError for a size that this detector cannot do."""

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        """Roughly how many complex numbers a solve holds for each channel, and for each vector."""
        return antennas * users + 4 * users * users, 2 * antennas + 16 * users

    def most_work(self, antennas: int, users: int) -> Work:
        """What no vector exceeds, if the noise is stated."""
        return Work(0, 0, 0)

    def numbers(self) -> Numbers:
        """All that it has learned, as it is used. An export holds these."""
        return {"weights": self.state_dict()}

    def unpack_channel(self, h: Array) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The channel matrices in `h`, and any factors that were prepared from them."""
        return as_tensor("h", h), ()

    def varied(self, **attributes: Any) -> Self:
        """A detector that shares these parameters, with other attributes."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def _answer(
        self,
        wanted: tuple[str, ...],
        y: Array,
        h: Array,
        n0: Array,
        prior: Array,
        covariance: Array,
        run: Callable[..., Detection] | None = None,
    ) -> Detection:
        """`wanted` names fields of the result. `run` may replace the usual.

        The first may also be "symbols" or "variance", which then take the place of the estimate.
        """
        is_compiling = torch.compiler.is_compiling()
        if is_compiling and (self.backend == "kernel" or not self.compiles):
            if torch.compiler.is_exporting():
                raise ValueError(f"{self.title} branches on its data, or runs in the core: export layers in torch")
            return torch.compiler.disable(self._answer)(wanted, y, h, n0, prior, covariance, run)

        self._check_request("llr" in wanted, n0, prior, covariance)
        layout = Layout(self.qam, y, h, *self.unpack_channel(h), n0, prior, covariance)
        problem = layout.problem("layers" in wanted)
        has_gradient = layout.is_torch and "symbols" not in wanted and torch.is_grad_enabled()
        needs_torch = is_compiling or problem.by_layer or is_counting()
        core = None if needs_torch else core_model(self, problem, has_gradient, "llr" in wanted)
        try:
            if core is not None:
                found = core.detect(problem, wanted)
            else:
                self.check_size(*problem.h.shape[1:])
                with torch.set_grad_enabled(has_gradient):
                    found = solve_in_chunks(self, run or self._runner(wanted), problem, wanted)
        except Unsolved:
            layout.name_the_fault()
            raise
        return each_part(found, layout.restore)

    def _runner(self, wanted: tuple[str, ...]) -> Callable[..., Detection]:
        """A subclass with `solve_llr` is spared its `solve` where only LLRs are wanted."""
        if wanted == ("llr",) and type(self).run is Detector.run:
            return lambda problem, soft: self._run_solves(problem, False, soft)
        return self.run

    def _run_solves(self, problem: Problem, hard: bool, soft: bool) -> Detection:
        y, h, n0 = problem[:3]
        # The first call gets copies, since a user's code may work in place.
        llr = self.solve_llr(y.clone(), h.clone(), n0.clone()) if soft else None
        return Detection(self.solve(y, h, n0) if hard else None, llr)

    def _check_request(self, soft: bool, n0: Array, prior: Array, covariance: Array) -> None:
        if soft and not self.has_llr:
            raise ValueError(f"{self.title} has no soft output, so no llr; use bits for hard decisions")
        if prior is not None and not (self.takes_prior and type(self).run is not Detector.run):
            raise ValueError(f"{self.title} takes no prior: ep, mmse and any detector with a search do")
        if n0 is not None and covariance is not None:
            raise ValueError("give n0 or covariance, not both: the covariance holds the noise's level too")
        if n0 is None and covariance is None and (soft or self.needs_n0 or prior is not None):
            needy = "llr" if soft else self.title if self.needs_n0 else "a prior"
            raise ValueError(f"{needy} needs n0, the noise variance, as its third argument, or a covariance")


def _noting_arguments(init: Callable[..., None]) -> Callable[..., None]:
    """The plain arguments of a user's class become its `options`, so that a checkpoint can build it again."""

    @wraps(init)
    def noting(self: Detector, /, *arguments: Any, **keywords: Any) -> None:
        init(self, *arguments, **keywords)
        given = signature(init).bind(self, *arguments, **keywords).arguments | keywords
        vars(self)["_given"] = {name: value for name, value in given.items() if isinstance(value, int | float | str)}

    return noting
