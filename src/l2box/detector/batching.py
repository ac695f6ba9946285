"""From a caller's arrays to M vectors on each of C channels, and from the answers back to the caller's shape."""

import math
from typing import Any

import torch
from torch import Tensor

from l2box import checks
from l2box.detector.tensors import as_tensor, check_channel, require_finite
from l2box.detector.whitening import check_covariance, whiten
from l2box.problem import Problem
from l2box.qam import Qam


class Layout:
    """One call's arrays, with their shapes checked. Their values are left to whatever solves them.

    The axes along which the channel and the covariance stay the same go last, and become the M axis.
    """

    def __init__(
        self,
        qam: Qam,
        y: Any,
        given_h: Any,
        h: Tensor,
        factors: tuple[Tensor, ...],
        n0: Any,
        prior: Any,
        covariance: Any,
    ) -> None:
        self.is_torch = isinstance(y, Tensor) or isinstance(given_h, Tensor)
        self.y, self.h = as_tensor("y", y), h
        if not (self.y.is_cpu and h.is_cpu):  # an array that is no tensor goes to the device of one that is
            self.y = self.y if isinstance(y, Tensor) else self.y.to(h.device)
            self.h = h if isinstance(given_h, Tensor) else h.to(self.y.device)
            if self.y.device != self.h.device:
                raise ValueError(f"y is on {self.y.device} but h is on {self.h.device}")
        self.factors = factors
        self.n0 = None if n0 is None else _real("n0", n0)
        self.prior = None if prior is None else _real("prior", prior)
        self.covariance = None if covariance is None else as_tensor("covariance", covariance)

        check_channel(h)
        self.shape = shape = _leading_shape(tuple(self.y.shape), tuple(h.shape))
        self._check_the_rest(qam)
        self.own: list[int] = []
        shared: list[int] = []
        for axis, length in enumerate(shape):
            is_own = length == 1 or _varies(self.h, axis) or _varies(self.covariance, axis)
            (self.own if is_own else shared).append(axis)
        if self.y.stride(0) == 1:  # in Fortran's order, the axes merge only from last to first
            self.own.reverse()
        self.order = self.own + shared
        self.is_in_order = self.order == sorted(self.order)
        self.lengths = [shape[axis] for axis in self.order]
        self.size = math.prod(self.lengths[: len(self.own)]), math.prod(self.lengths[len(self.own) :])

    def problem(self, by_layer: bool) -> Problem:
        """With the caller's own values, which are copied only where no view has the right shape."""
        n0, prior, covariance = self.n0, self.prior, self.covariance
        if n0 is not None:
            n0 = self._by_vector(n0) if n0.ndim > 0 else n0.expand(*self.size)
        if covariance is not None and covariance.ndim > 2:
            covariance = self._by_channel(covariance, len(self.shape))
        y, h, leading = self._by_vector(self.y), self.h, self.h.ndim - 2
        factors = self.factors and tuple(self._by_channel(part.to(y.device), leading) for part in self.factors)
        prior = None if prior is None else self._by_vector(prior)
        return Problem(y, self._by_channel(h, leading), n0, prior, factors, by_layer, covariance)

    def restore(self, answer: Tensor) -> Any:
        """From (C, M, ...) to the caller's leading axes and kind of array."""
        _, _, *tail = answer.shape
        answer = answer.view(*self.lengths, *tail) if self.lengths or tail else answer[0, 0]
        if not self.is_in_order:
            answer = answer.movedim(tuple(range(len(self.order))), tuple(self.order))
        return answer.contiguous() if self.is_torch else answer.contiguous().numpy(force=True)

    def name_the_fault(self) -> None:
        """Raise for the first bad value. A chunk knows its own indices, and not the caller's."""
        for name in ("h", "y", "n0", "prior", "covariance"):
            if (part := getattr(self, name)) is not None:
                require_finite(name, part)
        if self.n0 is not None and (self.n0 < 0).any():
            raise ValueError(f"n0 is a variance and cannot be negative, got {self.n0.min():g}")
        if self.covariance is not None:
            whiten(self.y.new_zeros(self.y.shape[-1]), self.h, self.covariance)

    def _by_vector(self, part: Tensor) -> Tensor:
        shape, leading = tuple(part.shape), len(self.shape)
        lead, tail = shape[:leading], shape[leading:]
        if lead != self.shape:
            part = part.expand(*self.shape, *tail)
        return self._in_order(part, leading).reshape(*self.size, *tail)

    def _by_channel(self, part: Tensor, leading: int) -> Tensor:
        shape = tuple(part.shape)
        if leading == 1 and shape[0] == self.size[0]:
            return part
        lead, tail = shape[:leading], shape[leading:]
        if math.prod(lead) != self.size[0]:
            first_of_shared = [slice(None if axis in self.own else 1) for axis in range(len(self.shape))]
            part = part.expand(*self.shape, *tail)[tuple(first_of_shared)]
        return self._in_order(part, leading).reshape(self.size[0], *tail)

    def _in_order(self, part: Tensor, leading: int) -> Tensor:
        return part if self.is_in_order or not leading else part.permute(*self.order, *range(leading, part.ndim))

    def _check_the_rest(self, qam: Qam) -> None:
        shape, (*_, antennas, users) = self.shape, self.h.shape
        qam.for_users(users)
        checks.entries("the result", (*shape, users))
        if self.n0 is not None and not _fits(self.n0.shape, shape):
            if self.n0.numel() != 1:
                raise ValueError(f"n0 must be a scalar or one value per vector, {shape}, got {tuple(self.n0.shape)}")
            self.n0 = self.n0.reshape(())
        if self.prior is not None and self.prior.shape != (wanted := (*shape, users, qam.bits_per_symbol)):
            found = tuple(self.prior.shape)
            raise ValueError(f"prior must have the LLRs' shape (..., users, bits) = {wanted}, got {found}")
        if self.covariance is not None:
            check_covariance(self.covariance, antennas)
            if not _fits(self.covariance.shape[:-2], shape):
                raise ValueError(
                    f"covariance must be one matrix, or have the vectors' leading axes {shape}, with 1 where they "
                    f"share it; got {tuple(self.covariance.shape)}"
                )


def _varies(matrices: Tensor | None, axis: int) -> bool:
    return matrices is not None and matrices.ndim > 2 and matrices.shape[axis] != 1 and matrices.stride(axis) != 0


def _leading_shape(y: tuple[int, ...], h: tuple[int, ...]) -> tuple[int, ...]:
    shape, lead = y[:-1], h[:-2]
    if y[-1:] != h[-2:-1]:
        fault = "y must be (..., antennas) and h (..., antennas, users)"
    elif len(lead) not in (0, len(shape)):
        fault = (
            "h must be (antennas, users) or have as many leading axes as y, of length 1 where vectors share a channel"
        )
    elif _fits(lead, shape):
        return shape
    elif _fits(lead, wider := tuple([theirs if own == 1 else own for own, theirs in zip(shape, lead, strict=True)])):
        return wider
    else:
        fault = "the leading axes of y and h do not broadcast"
    raise ValueError(f"{fault}, but y is {y} and h is {h}")


def _fits(lengths: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether these leading axes are none, or broadcast to `shape` without gaining any."""
    if not lengths or lengths == shape:
        return True
    return len(lengths) == len(shape) and all(own in (1, theirs) for own, theirs in zip(lengths, shape, strict=True))


def _real(name: str, value: Any) -> Tensor:
    array = as_tensor(name, value)
    if array.dtype in (torch.float32, torch.float64):
        return array
    if array.is_complex():
        if name == "prior" or array.imag.any():
            raise ValueError(f"{name} must be real")
        array = array.real
    return array if array.dtype == torch.float64 else array.float()
