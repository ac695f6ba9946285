"""Turn a caller's arrays into checked chunks of whole channels, and put the answers back in shape."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2box import checks

CHUNK_BYTES = 2**26
SAFE_POWER = (1e-3, 1e3)  # channels of any other mean entry power are rescaled
MAX_N0 = 1e20

Cost = Callable[[int, int], tuple[int, int]]


def as_tensor(name: str, value: Any) -> Tensor:
    """A floating or complex tensor, sharing memory with `value` where it can."""
    if isinstance(value, Tensor):
        return value if value.is_floating_point() or value.is_complex() else value.float()
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must hold numbers, got {type(value).__name__} of dtype {array.dtype}")
    if array.dtype not in (np.float32, np.float64, np.complex64, np.complex128):
        array = array.astype(native_type(array.dtype))
    if not array.flags.writeable or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        # torch takes neither; copy one slice of each broadcast axis, so that a shared channel stays shared
        core = array[tuple(slice(None, 1 if stride == 0 else None) for stride in array.strides)]
        return torch.from_numpy(np.array(core, order="C")).expand(array.shape)
    return torch.from_numpy(array)


def native_type(dtype: np.dtype[Any]) -> type[np.inexact[Any]]:
    """Single precision for single and half, and double for any other numbers. Complex stays complex."""
    single, double = (np.complex64, np.complex128) if dtype.kind == "c" else (np.float32, np.float64)
    return single if dtype.char in "efF" else double


def complex_type(*arrays: Tensor) -> torch.dtype:
    double = any(array.dtype in (torch.float64, torch.complex128) for array in arrays)
    return torch.complex128 if double else torch.complex64


def require_finite(name: str, array: Tensor) -> None:
    finite = array.isfinite()
    if not finite.all():
        index = tuple((~finite).nonzero()[0].tolist())
        raise ValueError(f"{name} holds a NaN or infinity" + (f" at index {index}" if index else ""))


def check_channel(h: Tensor) -> None:
    if h.ndim < 2:
        raise ValueError(f"h must have shape (..., antennas, users), got {tuple(h.shape)}")
    checks.size(*h.shape[-2:])


def column_energy(h: Tensor) -> Tensor:
    """(..., users) the squared norms of the columns of (..., antennas, users)."""
    return torch.view_as_real(h).square().sum(-3).sum(-1)


def rescaling(h: Tensor) -> tuple[Tensor, Tensor | None]:
    """For contiguous (channels, B, U): the mean entry power once rescaled, and the factor, if any is needed.

    The factors are powers of two, so that rescaling rounds nothing. The power is not finite where h is not.
    """
    flat = torch.view_as_real(h.detach()).flatten(1)
    count = flat.shape[1] / 2
    power = torch.linalg.vector_norm(flat, dim=1).square() / count
    safe = (power > SAFE_POWER[0]) & (power < SAFE_POWER[1])
    if safe.all():
        return power, None
    exponent = torch.frexp(flat.abs().amax(1)).exponent
    largest = math.frexp(torch.finfo(flat.dtype).max)[1] - 2
    factor = torch.exp2(-exponent.clamp(-largest, largest).to(flat.dtype)).masked_fill(safe, 1)
    return torch.linalg.vector_norm(flat * factor[:, None], dim=1).square() / count, factor


def run_in_chunks(
    solve: Callable[..., Tensor],
    cost: Cost,
    y: Tensor,
    h: Tensor,
    n0: Tensor | None,
    extras: Sequence[Tensor] = (),
) -> Tensor:
    """Call `solve(y, h, n0, *extras)` on chunks (C, M, B), (C, B, U), (C, M): M vectors on each of C channels.

    `cost(B, U)` gives the complex numbers that `solve` holds for each channel and for each vector.
    `extras` have the leading axes of `h`, and are cut as it is.
    """
    shape = _batch_shape(y, h)
    antennas, users = h.shape[-2:]
    checks.entries("the result", (*shape, users))
    dtype = complex_type(y, h)
    noise = None if n0 is None else _noise(n0, shape)

    # Axes along which the channel stays the same go last, and become the M axis.
    lead = h.ndim - 2
    own = [axis for axis in range(lead) if h.shape[axis] != 1 and (h.stride(axis) != 0 or not h.numel())]
    order = own + [axis for axis in range(len(shape)) if axis not in own]
    channels = math.prod(shape[axis] for axis in own)
    vectors = math.prod(shape[axis] for axis in order[len(own) :])
    one_each = tuple(slice(None) if axis in own else slice(1) for axis in range(lead))
    if channels * vectors == 0:
        stand_in = torch.eye(antennas, users, dtype=dtype, device=y.device)[None]
        probe = solve(stand_in.new_zeros(1, 1, antennas), stand_in, stand_in.real[:, :1, 0])
        return probe.new_empty(*shape, *probe.shape[2:])
    all_y = y.expand(*shape, antennas).permute(*order, -1).reshape(channels, vectors, antennas)
    all_n0 = None if noise is None else noise.permute(order).reshape(channels, vectors)
    all_h, *all_extras = (part[one_each].reshape(channels, *part.shape[lead:]) for part in (h, *extras))

    per_channel, per_vector = cost(antennas, users)
    if all_h.dtype != dtype or not all_h.is_contiguous() or all_h.is_conj():
        per_channel += antennas * users
    budget = CHUNK_BYTES // dtype.itemsize
    rows = _whole_groups(budget // (per_channel + vectors * per_vector))
    columns = _whole_groups(budget // per_vector)

    result = None
    for first in range(0, channels, rows):
        these = slice(first, first + rows)
        chunk_h = all_h[these].to(dtype).resolve_conj().contiguous()
        power, factor = rescaling(chunk_h)
        if not power.sum().isfinite():
            require_finite("h", h)
        if factor is not None:
            chunk_h = chunk_h * factor[:, None, None]
        for start in range(0, vectors, columns):
            where = (these, slice(start, start + columns))
            chunk_y = all_y[where].to(dtype).resolve_conj().contiguous()
            if not _sums_to_finite(chunk_y):
                require_finite("y", y)
            if factor is not None:
                chunk_y = chunk_y * factor[:, None, None]
            chunk_n0 = None if all_n0 is None else _rescaled_noise(all_n0[where], power, factor)
            part = solve(chunk_y, chunk_h, chunk_n0, *(extra[these] for extra in all_extras))
            check_answer(part, (*chunk_y.shape[:2], users))
            if part.shape[:2] == (channels, vectors):
                result = part
                continue
            if result is None:
                result = part.new_empty(channels, vectors, *part.shape[2:])
            result[where] = part
    assert result is not None
    result = result.reshape(*(shape[axis] for axis in order), *result.shape[2:])
    return result.movedim(tuple(range(len(order))), tuple(order)).contiguous()


def _whole_groups(count: int) -> int:
    """At least 1, and where possible a number that fills vector registers and divides among threads."""
    return count - count % 64 or max(1, count)


def _batch_shape(y: Tensor, h: Tensor) -> tuple[int, ...]:
    check_channel(h)
    shapes = f"y is {tuple(y.shape)} and h is {tuple(h.shape)}"
    if y.ndim < 1 or y.shape[-1] != h.shape[-2]:
        raise ValueError(f"y must be (..., antennas) and h (..., antennas, users), but {shapes}")
    if h.ndim not in (2, y.ndim + 1):
        raise ValueError(
            f"h must be (antennas, users) or have as many leading axes as y, but {shapes}; "
            "give h an axis of length 1 where vectors share a channel"
        )
    if y.device != h.device:
        raise ValueError(f"y is on {y.device} but h is on {h.device}")
    try:
        return np.broadcast_shapes(tuple(y.shape[:-1]), tuple(h.shape[:-2]))
    except ValueError:
        raise ValueError(f"the leading axes of y and h do not broadcast: {shapes}") from None


def _noise(n0: Tensor, shape: tuple[int, ...]) -> Tensor:
    require_finite("n0", n0)
    if n0.is_complex() and n0.imag.any():
        raise ValueError("n0 is a variance and must be real")
    n0 = n0.real if n0.real.dtype == torch.float64 else n0.real.float()
    if (n0 < 0).any():
        raise ValueError(f"n0 is a variance and cannot be negative, got {n0.min().item():g}")
    if n0.numel() == 1:
        return n0.reshape(()).expand(shape)
    if n0.ndim != len(shape) or any(have not in (1, want) for have, want in zip(n0.shape, shape, strict=True)):
        raise ValueError(f"n0 must be a scalar or one value per vector, {shape}, got {tuple(n0.shape)}")
    return n0.expand(shape)


def _rescaled_noise(n0: Tensor, power: Tensor, factor: Tensor | None) -> Tensor:
    """n0 to match the rescaled channel, and no less than the rounding noise of the arithmetic."""
    if factor is not None:
        wide = factor.to(n0.device)[:, None]
        n0 = n0 * wide * wide
    floor = torch.finfo(power.dtype).eps ** 2 * power.clamp_min(SAFE_POWER[0])
    return torch.maximum(n0.clamp_max(MAX_N0).to(power), floor[:, None])


def _sums_to_finite(array: Tensor) -> bool:
    array = array.detach()
    return math.isfinite((torch.view_as_real(array.resolve_conj()) if array.is_complex() else array).sum())


def check_answer(part: Tensor, shape: tuple[int, ...]) -> None:
    if not isinstance(part, Tensor) or part.shape[:3] != shape:
        found = tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__
        raise ValueError(f"the detector must return a tensor (channels, vectors, users) = {shape}, got {found}")
    if not _sums_to_finite(part):
        raise ValueError("the detector overflowed: check its options, and that y and h are in the same units")
