"""The real multiplications that a detector spends on a vector."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from l2box.baselines.base import Baseline
from l2box.detector import Array, Detector
from l2box.detector.counting import MultiplicationCounter
from l2box.detector.tensors import as_tensor


def multiplications(detector: Detector, y: Array, h: Array, n0: Array = None, *, soft: bool = False) -> float | None:
    """Detect, and return the real multiplications for one vector, as a mean. `soft` counts the LLRs too.

    Work on a channel is shared among its vectors. A detector that has a compiled core is counted on its torch path,
    which is the same algorithm. The result is None for code that leaves torch, or whose operations have no count.

    >>> import l2box
    >>> y, h, n0, *_ = l2box.Link(64, 32).draw(4, snr_db=20)
    >>> multiplications(l2box.load("mmse"), y, h, n0) < multiplications(l2box.load("ep"), y, h, n0)
    True
    """
    if not isinstance(detector, Detector):
        raise ValueError(f"multiplications are counted for an l2box.Detector, got {type(detector).__name__}")
    y = as_tensor("y", y)
    if not y.numel():
        raise ValueError("y holds no vectors, so there is no mean to take")
    call = detector.llr if soft else detector
    return count_call(lambda: call(y, h, n0), y.shape[:-1].numel(), detector)


def count_call(call: Callable[[], Any], vectors: int, detector: Detector | None) -> float | None:
    """The multiplications in a call of `detector`, divided among its vectors."""
    exits = _Exits()
    # A rival that leaves torch counts that part for itself.
    with torch.no_grad(), nullcontext() if isinstance(detector, Baseline) else exits, MultiplicationCounter() as tally:
        call()
    return None if tally.unknown or exits.taken else tally.total / vectors


class _Exits(TorchFunctionMode):
    """Notices a tensor on its way to NumPy, where nothing is counted."""

    taken = False

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.taken |= function in (Tensor.numpy, Tensor.__array__)
        return function(*args, **kwargs or {})
