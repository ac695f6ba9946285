"""What a detector is asked, and what it answers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box.tensors import SAFE_POWER, complex_type, extremes, rescaling, sums_to_finite
from l2box.whitening import whiten

CHUNK_BYTES = 2**26
MAX_N0 = 1e20


class NotFinite(ValueError):
    """A chunk holds a NaN or an infinity. Only the caller's arrays can say where."""


class Immoderate(Exception):
    """An `unchecked` problem turned out to need rescaling, or to hold a NaN."""


class Detection(NamedTuple):
    """The answers of one solve, with the leading axes of the question."""

    estimate: Any  # (..., U) unit-energy symbols, before slicing
    llr: Any = None  # (..., U, bits per symbol) ln P(1)/P(0), if asked for; extrinsic where there is a prior
    layers: Any = None  # (..., U, layers, branches) the estimate after each layer, if asked for
    layer_llr: Any = None  # with `layers`: the LLRs of the layers alone, where `llr` combines them with others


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
    fused: bool = False  # whether the kernel is to run it
    normal: tuple[Tensor, Tensor] | None = None  # (H^H H)^T (C, U, U) and H^H y (C, M, U), from an earlier fused stage
    unchecked: bool = False  # h is only presumed finite and moderate, which saves a pass over it: see `confirm_power`

    def chunks(self, per_channel: int, per_vector: int) -> Iterator[tuple[tuple[slice, slice], "Problem"]]:
        """Parts that fit in memory, each with its place, for a solver that holds so many complex numbers."""
        channels, vectors, antennas = self.y.shape
        dtype = complex_type(self.y, self.h)
        if self.h.dtype != dtype or not self.h.is_contiguous() or self.h.is_conj() or self.covariance is not None:
            per_channel += antennas * self.h.shape[-1]
        if self.covariance is not None and self.covariance.ndim == 3:
            per_channel += 3 * antennas**2
        budget = CHUNK_BYTES // dtype.itemsize
        rows, columns = (
            _whole_groups(budget // (per_channel + vectors * per_vector)),
            _whole_groups(budget // per_vector),
        )
        for first in range(0, channels, rows):
            for start in range(0, vectors, columns):
                where = slice(first, first + rows), slice(start, start + columns)
                whole = channels <= rows and vectors <= columns
                yield where, (self if whole else self._part(where))._normalised(dtype)

    def confirm_power(self, energies: Any) -> None:
        """For the first kernel that reads an `unchecked` h, with the squared norms that it found for the channels."""
        entries = self.h.shape[-2] * self.h.shape[-1]
        if self.unchecked and not SAFE_POWER[0] * entries < energies.min() <= energies.max() < SAFE_POWER[1] * entries:
            raise Immoderate

    def pick(self, channel: Tensor, vector: Tensor) -> "Problem":
        """The vectors with these indices, each with its own copy of its channel."""
        n0, prior = (None if part is None else part[channel, vector, None] for part in (self.n0, self.prior))
        y, h = self.y[channel, vector, None], self.h[channel]
        return self._replace(y=y, h=h, n0=n0, prior=prior, factors=(), normal=None, unchecked=False)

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

    def _normalised(self, dtype: torch.dtype) -> "Problem":
        y, h, n0 = self.y.to(dtype), self.h.to(dtype), self.n0
        if self.covariance is not None:
            if not sums_to_finite(self.covariance) and not self.covariance.isfinite().all():
                raise NotFinite("the covariance holds a NaN or infinity")
            y, h = whiten(y, h[:, None], self.covariance[:, None] if self.covariance.ndim == 3 else self.covariance)
            h, n0 = h[:, 0], y.real.new_ones(y.shape[:2])
        y, h = y.resolve_conj().contiguous(), h.resolve_conj().contiguous()
        power, factor = rescaling(h[:1] if self.unchecked else h)
        if self.unchecked and (factor is not None or not (n0 is None or _is_moderate(n0, power))):
            raise Immoderate
        finite = (factor is None or sums_to_finite(power)) and (sums_to_finite(y) or y.isfinite().all())
        if not finite or (self.prior is not None and not self.prior.isfinite().all()):
            raise NotFinite("the input overflowed: check that y, h and the noise are in the same units")
        if factor is not None:
            y, h = y * factor[:, None, None], h * factor[:, None, None]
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
