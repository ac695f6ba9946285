"""What a detector is asked, and what it answers."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box.tensors import SAFE_POWER, complex_type, extremes, rescaling, sums_to_finite
from l2box.whitening import whiten

CHUNK_BYTES = 2**26
DEVICE_CHUNK_BYTES = 2**30  # a GPU needs thousands of vectors at a time, and has the memory for them
MAX_N0 = 1e20
MAX_ENERGY = {torch.complex64: 1e35, torch.complex128: 1e288}  # of y, on a channel of moderate power


class Unsolved(ValueError):
    """A chunk holds a NaN, or numbers that overflow. Only the caller's own arrays can say which, and where."""

    def __init__(self) -> None:
        super().__init__("the detector overflowed: check its options, and that y and h are in the same units")


class Work(NamedTuple):
    """What was spent on each vector. Each is an array of whole numbers, with the leading axes of the question."""

    layers: Any  # run, over all branches and restarts
    nodes: Any  # of the tree: the paths kept, summed over its levels and over all searches
    restarts: Any


class Detection(NamedTuple):
    """The answers of one solve, with the leading axes of the question."""

    estimate: Any  # (..., U) unit-energy symbols, before slicing
    llr: Any = None  # (..., U, bits per symbol) ln P(1)/P(0), if asked for; extrinsic where there is a prior
    layers: Any = None  # (..., U, layers, branches) the estimate after each layer, if asked for
    layer_llr: Any = None  # with `layers`: the LLRs of the layers alone, where `llr` combines them with others
    work: Any = None  # a `Work`, from the detectors that have layers or a tree


def each_part(detection: Any, change: Callable[..., Any], *others: Any) -> Any:
    """Nested named tuples, with `change(array)` for each array. The same arrays of `others` are further arguments."""
    if not isinstance(detection, tuple):
        return None if detection is None else change(detection, *others)
    return detection._make(  # type: ignore[attr-defined]
        each_part(own, change, *rest) for own, *rest in zip(detection, *others, strict=True)
    )


class Problem(NamedTuple):
    """M vectors on each of C channels.

    A detector gets it from `chunks`: finite, contiguous, of one precision and in white noise. `y` and `h` are
    scaled together so that `h` is zero or of moderate power, and `n0` is above zero.
    """

    y: Tensor  # (C, M, B)
    h: Tensor  # (C, B, U)
    n0: Tensor | None = None  # (C, M)
    prior: Tensor | None = None  # (C, M, U, bits per symbol) LLRs
    factors: tuple[Tensor, ...] = ()  # each (C, ...): what `prepare` computed from h
    by_layer: bool = False  # whether `Detection.layers` is wanted
    covariance: Tensor | None = None  # (B,), (B, B) or (C, B, B); None in a chunk

    def chunks(self, per_channel: int, per_vector: int, raw: bool) -> Iterator[tuple[tuple[slice, slice], "Problem"]]:
        """Parts that fit in memory, each with its place, for a solver that holds so many complex numbers.

        `raw` parts are the caller's own arrays: unchecked, unscaled and not whitened.
        """
        channels, vectors, antennas = self.y.shape
        dtype = complex_type(self.y, self.h)
        is_copied = not raw and (not self.h.is_contiguous() or self.covariance is not None)
        if is_copied or self.h.dtype != dtype or self.h.is_conj():
            per_channel += antennas * self.h.shape[-1]
        if self.covariance is not None and self.covariance.ndim == 3:
            per_channel += 3 * antennas**2
        budget = (CHUNK_BYTES if self.y.is_cpu else DEVICE_CHUNK_BYTES) // dtype.itemsize
        rows, columns = (
            _whole_groups(budget // (per_channel + vectors * per_vector)),
            _whole_groups(budget // per_vector),
        )
        for first in range(0, channels, rows):
            for start in range(0, vectors, columns):
                where = slice(first, first + rows), slice(start, start + columns)
                whole = channels <= rows and vectors <= columns
                part = self if whole else self._part(where)
                yield where, part if raw else part.normalised()

    def pick(self, channel: Tensor, vector: Tensor) -> "Problem":
        """The vectors with these indices, each with its own copy of its channel."""
        n0, prior = (None if part is None else part[channel, vector, None] for part in (self.n0, self.prior))
        factors = tuple(part[channel] for part in self.factors)
        return Problem(self.y[channel, vector, None], self.h[channel], n0, prior, factors)

    def _part(self, where: tuple[slice, slice]) -> "Problem":
        n0, prior = (None if part is None else part[where] for part in (self.n0, self.prior))
        covariance, rows = self.covariance, where[0]
        return self._replace(
            y=self.y[where],
            h=self.h[rows],
            n0=n0,
            prior=prior,
            factors=tuple(part[rows] for part in self.factors),
            covariance=covariance[rows] if covariance is not None and covariance.ndim == 3 else covariance,
        )

    def normalised(self) -> "Problem":
        """As the class's description promises it."""
        dtype = complex_type(self.y, self.h)
        y, h, n0 = self.y.to(dtype), self.h.to(dtype), self.n0
        if self.covariance is not None:
            if not sums_to_finite(self.covariance) and not self.covariance.isfinite().all():
                raise Unsolved
            y, h = whiten(y, h[:, None], self.covariance[:, None] if self.covariance.ndim == 3 else self.covariance)
            h, n0 = h[:, 0], y.real.new_ones(y.shape[:2])
        y, h = y.resolve_conj().contiguous(), h.resolve_conj().contiguous()
        power, factor = rescaling(h)
        if factor is not None:
            y, h = y * factor[:, None, None], h * factor[:, None, None]
        is_moderate = torch.view_as_real(y.detach()).square().sum((-2, -1)).amax() < MAX_ENERGY[dtype]
        if not (is_moderate and sums_to_finite(power) and (self.prior is None or self.prior.isfinite().all())):
            raise Unsolved
        return self._replace(
            y=y,
            h=h,
            n0=None if n0 is None else _rescaled_noise(n0, power, factor),
            prior=None if self.prior is None else self.prior.clamp(-1e30, 1e30).to(power).contiguous(),
            factors=self.factors if self.covariance is None else (),
            covariance=None,
        )


def _whole_groups(count: int) -> int:
    """At least 1, and where possible a number that fills vector registers and divides among threads."""
    return count - count % 64 or max(1, count)


def _is_moderate(n0: Tensor, like: Tensor) -> bool:
    low, high = extremes(n0)
    return low >= torch.finfo(like.dtype).eps ** 2 * SAFE_POWER[1] and high <= MAX_N0


def _rescaled_noise(n0: Tensor, power: Tensor, factor: Tensor | None) -> Tensor:
    """n0 to match the rescaled channel, and no less than the rounding noise of the arithmetic."""
    if factor is not None:
        wide = factor.to(n0.device)[:, None]
        n0 = n0 * wide * wide
    if _is_moderate(n0, power):
        return n0.to(power, copy=True, memory_format=torch.contiguous_format)
    floor = torch.finfo(power.dtype).eps ** 2 * power.clamp_min(SAFE_POWER[0])
    return torch.maximum(n0.clamp_max(MAX_N0).to(power), floor[:, None])
