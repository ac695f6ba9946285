"""What a detector is asked, and what it answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Problem(NamedTuple):
    """M vectors on each of C channels.

    A detector gets it finite, contiguous, of one precision and in white noise. `y` and `h` are scaled together so
    that `h` is zero or of moderate power, and `n0` is above zero.
    """

    y: Tensor  # (C, M, B)
    h: Tensor  # (C, B, U)
    n0: Any = None  # (C, M), or None if the caller gave none
    prior: Tensor | None = None  # (C, M, U, bits per symbol) LLRs
    factors: tuple[Tensor, ...] = ()  # each (C, ...): what `prepare` computed from h
    by_layer: bool = False  # whether `Detection.layers` is wanted
    covariance: Tensor | None = None  # (B,), (B, B) or (C, B, B); None by the time that a detector gets it

    def pick(self, channel: Tensor, vector: Tensor) -> "Problem":
        """The vectors with these indices, each with its own copy of its channel."""
        n0, prior = (None if part is None else part[channel, vector, None] for part in (self.n0, self.prior))
        factors = tuple(part[channel] for part in self.factors)
        return Problem(self.y[channel, vector, None], self.h[channel], n0, prior, factors)


class Detection(NamedTuple):
    """The answers of one solve, with the leading axes of the question."""

    estimate: Any = None  # (..., U) unit-energy symbols, before slicing
    llr: Any = None  # (..., U, bits per symbol) ln P(1)/P(0), if asked for; extrinsic where there is a prior
    layers: Any = None  # (..., U, layers, branches) the estimate after each layer, if asked for
    work: Any = None  # a `Work`, from the detectors that have layers or a tree


class Work(NamedTuple):
    """What was spent on each vector. Each is an array of whole numbers, with the leading axes of the question."""

    layers: Any  # run, over all branches and restarts
    nodes: Any  # of the tree: the paths kept, summed over its levels and over all searches
    restarts: Any


class Unsolved(ValueError):
    """A chunk holds a NaN, or numbers that overflow. Only the caller's own arrays can say which, and where."""

    def __init__(self) -> None:
        super().__init__("the detector overflowed: check its options, and that y and h are in the same units")


def each_part(nested: Any, change: Callable[..., Any], *others: Any) -> Any:
    """Nested named tuples, with `change(array)` for each array. The same arrays of `others` are further arguments."""
    if not isinstance(nested, tuple):
        return None if nested is None else change(nested, *others)
    parts = zip(nested, *others, strict=True)
    kind: Any = type(nested)
    return kind(*[None if each[0] is None else each_part(each[0], change, *each[1:]) for each in parts])
