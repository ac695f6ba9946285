"""Which of torch and the core runs a call. There is one rule, and it depends on that call alone."""

import warnings
from functools import cache
from operator import is_
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from l2box import checks, native
from l2box.batching import plain_problem, solve_in_chunks
from l2box.detector import Array, Detector, Solver
from l2box.model_file import Description, encode
from l2box.problem import Detection, Problem, Unsolved, Work, each_part
from l2box.qam import Orders
from l2box.tally import is_counting

REMEDY = "install l2box again where GCC, Clang or the ziglang package can be had, and add -v to see why it failed"


class _Loaded(NamedTuple):
    """A detector in the core, and what it was made from."""

    model: native.Model
    bounds: dict[Any, Work]  # `most_work` at the sizes that have passed `check_size`
    attributes: list[Any]
    addresses: list[int]  # of its parameters
    views: list[Any]  # of their memory
    values: bytes


# Kept beside the detectors, which can then be copied and pickled.
_loaded: WeakKeyDictionary[Detector, _Loaded] = WeakKeyDictionary()


class CoreDetector(Detector):
    """Runs in the core on the CPU without gradients, and otherwise in torch."""

    def __init__(self, qam: Orders, backend: str) -> None:
        super().__init__(qam)
        self.backend = checks.choice("backend", backend, ("auto", "torch", "kernel"))

    def run_in_torch(self, problem: Problem, soft: bool) -> Detection:
        """The reference, which the core restates."""
        raise NotImplementedError

    def describe(self) -> Description:
        """All that the core needs to know."""
        raise NotImplementedError

    def most_work(self, antennas: int, users: int) -> Work:
        """What no vector exceeds, if the noise is stated."""
        return Work(0, 0, 0)

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        numbers = self._numbers()
        if not self._takes_core(problem, self._wants_gradient(problem, soft, numbers)):
            return self.run_in_torch(problem, soft)
        wanted = ("estimate", "work", "llr") if soft else ("estimate", "work")
        return Detection(**self._detect(numbers, problem, wanted, problem.y.shape[:2]))

    def runs_in_core(self, antennas: int, users: int) -> bool:
        """Whether a call on the CPU without gradients does."""
        fits = antennas <= native.MAX_ANTENNAS and users <= native.MAX_USERS
        if self.backend == "torch" or (self.backend == "auto" and not fits):
            return False
        if isinstance(missing := native.library(), str):
            if self.backend == "kernel":
                raise ValueError(f"backend='kernel' cannot run, since {missing}: {REMEDY}")
            _warn_once(f"{missing}, so l2box uses torch, which is much slower: {REMEDY}")
            return False
        return fits

    def solve_whole(self, solver: Solver, problem: Problem, soft: bool) -> Detection:
        takes_core = self._takes_core(problem, self._wants_gradient(problem, soft, self._numbers()))
        if problem.by_layer or not (takes_core and self._is_built_in()):
            return super().solve_whole(solver, problem, soft)
        # The core checks, whitens and rescales for itself, and holds nothing for a vector but its answers.
        antennas, users = problem.h.shape[-2:]
        per_vector = users * (8 + soft * self.qam.bits_per_symbol) + antennas * (problem.y.dtype != problem.h.dtype)
        return solve_in_chunks(solver, problem, (0, per_vector), raw=True)

    def _at_once(self, wanted: tuple[str, ...], *given: Array) -> dict[str, Any] | None:
        """The usual way takes far longer than the core does for a few vectors. It is left to name any fault."""
        y, h, n0, prior, covariance = given
        is_plain = covariance is None and (prior is None or self.takes_prior) and self._is_built_in()
        if not is_plain or (problem := plain_problem(y, h, n0, prior, self.qam)) is None:
            return None
        numbers, tensors = self._numbers(), isinstance(y, Tensor)
        gradient = tensors and "symbols" not in wanted and self._wants_gradient(problem, "llr" in wanted, numbers)
        if not self._takes_core(problem, gradient):
            return None
        try:
            found = self._detect(numbers, problem, wanted, y.shape[:-1])
        except Unsolved:
            return None
        return found if tensors else {name: each_part(part, Tensor.numpy) for name, part in found.items()}

    def _is_built_in(self) -> bool:
        """Whether no subclass's code stands between the call and the core."""
        return type(self).__module__.startswith("l2box.")

    def _wants_gradient(self, problem: Problem, soft: bool, numbers: list[Tensor]) -> bool:
        if not torch.is_grad_enabled():
            return False
        inputs = (*problem[:2], problem.prior, problem.covariance, problem.n0 if soft or self.needs_n0 else None)
        learned = numbers if self.backend == "auto" else ()
        return True in [each is not None and each.requires_grad for each in (*inputs, *learned)]

    def _takes_core(self, problem: Problem, wants_gradient: bool) -> bool:
        if self.backend == "kernel" and not problem.y.is_cpu:
            raise ValueError(f"backend='kernel' runs on the CPU, but the input is on {problem.y.device}")
        if self.backend == "kernel" and wants_gradient:
            raise ValueError("backend='kernel' has no gradients: detach y, h and n0, or use backend='torch'")
        needs_torch = wants_gradient or is_counting()
        return problem.y.is_cpu and not needs_torch and self.runs_in_core(*problem.h.shape[-2:])

    def _detect(self, numbers: list[Tensor], problem: Problem, wanted: tuple[str, ...], lead: Any) -> dict[str, Any]:
        loaded, size = self._load(numbers), problem.h.shape[-2:]
        if size not in loaded.bounds:
            self.check_size(*size)
            loaded.bounds[size] = self.most_work(*size)
        return loaded.model.detect(problem, wanted, lead, loaded.bounds[size])

    def _numbers(self) -> list[Tensor]:
        """As `parameters()`, which takes longer than detecting one vector does."""
        modules: list[Any] = [self]
        numbers = []
        for module in modules:
            modules += [each for each in module._modules.values() if each is not None]
            numbers += module._parameters.values()
        return [each for each in numbers if each is not None]

    def _load(self, numbers: list[Tensor]) -> _Loaded:
        """Loaded again after any change. The values are compared, since torch misses a change through `.data`."""
        known, attributes, addresses = _loaded.get(self), vars(self).values(), [each.data_ptr() for each in numbers]
        is_same = known is not None and known.addresses == addresses and len(known.attributes) == len(attributes)
        if known and is_same and all(map(is_, attributes, known.attributes)) and b"".join(known.views) == known.values:
            return known
        with torch.no_grad():
            described = self.describe()
        model = native.Model(encode(described), self.qam, counts_work=described.kind != "mmse")
        views: list[Any] = [each.detach().cpu().reshape(-1).view(torch.uint8).numpy() for each in numbers]
        loaded = _Loaded(model, {}, list(attributes), addresses, views, b"".join(views))
        if all(each.is_cpu and each.is_contiguous() for each in numbers):  # or else the views are copies
            _loaded[self] = loaded
        return loaded


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
