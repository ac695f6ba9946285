"""Small helpers for the arrays that callers give."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2box import checks
from l2box.constants import LEAST_POWER, MOST_POWER

_PRODUCTS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
NO_APPLE_GPU = "those lack double precision and complex factorisations, so use the CPU"


def as_tensor(name: str, value: Any) -> Tensor:
    """A floating or complex tensor, sharing memory with `value` where it can."""
    if isinstance(value, Tensor):
        if value.is_mps:
            raise ValueError(f"{name} is on an Apple GPU: {NO_APPLE_GPU}")
        return value if value.dtype.is_complex or value.dtype.is_floating_point else value.float()
    if type(value) is float:
        return torch.scalar_tensor(value, dtype=torch.float64, device="cpu")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must hold numbers, got {type(value).__name__} of dtype {array.dtype}")
    if array.dtype not in (np.float32, np.float64, np.complex64, np.complex128):
        array = array.astype(
            {"e": "f", "f": "f", "F": "F"}.get(array.dtype.char, "D" if array.dtype.kind == "c" else "d")
        )
    if not array.flags.writeable or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        # torch takes neither; copy one slice of each broadcast axis, so that a shared channel stays shared
        core = array[tuple(slice(None, 1 if stride == 0 else None) for stride in array.strides)]
        return torch.from_numpy(np.array(core, order="C")).expand(array.shape)
    return torch.from_numpy(array)


def complex_type(*arrays: Tensor) -> torch.dtype:
    double = any(array.dtype in (torch.float64, torch.complex128) for array in arrays)
    return torch.complex128 if double else torch.complex64


def require_finite(name: str, array: Tensor) -> None:
    if is_known((faulty := ~array.isfinite()).any()):
        index = tuple(faulty.nonzero()[0].tolist())
        raise ValueError(f"{name} holds a NaN or infinity" + (f" at index {index}" if index else ""))


def check_channel(h: Tensor) -> None:
    if len(shape := tuple(h.shape)) < 2:
        raise ValueError(f"h must have shape (..., antennas, users), got {shape}")
    checks.size(*shape[-2:])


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
    safe = (power > LEAST_POWER) & (power < MOST_POWER)
    if is_known(safe.all()):
        return power, None
    exponent = torch.frexp(flat.abs().amax(1)).exponent
    largest = math.frexp(torch.finfo(flat.dtype).max)[1] - 2
    factor = torch.exp2(-exponent.clamp(-largest, largest).to(flat.dtype)).masked_fill(safe, 1)
    return torch.linalg.vector_norm(flat * factor[:, None], dim=1).square() / count, factor


def is_known(condition: Tensor) -> bool:
    """Whether it is true. A compiled call never looks, so that it neither waits for a device nor branches on data."""
    return not torch.compiler.is_compiling() and bool(condition)


def without_repeats(array: Tensor, trailing: int) -> Tensor:
    """With length 1 on each broadcast axis before the last `trailing`, so that what is shared stays shared."""
    return array[tuple(slice(None if stride else 1) for stride in array.stride()[: array.ndim - trailing])]


def widest(x: Tensor) -> Tensor:
    """A real or complex tensor in double precision."""
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def is_precision_reduced() -> bool:
    """Whether torch may round the factors of a single-precision product to TF32 or bfloat16."""
    return not {each.fp32_precision for each in _PRODUCTS} <= {"none", "ieee"}


# What torch.compiler.assume_constant_result does, without its import of the compiler, which takes a second.
vars(is_precision_reduced)["_dynamo_marked_constant"] = True


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch that rounding off for a while. It keeps three digits, where 256-QAM needs five."""
    if torch.compiler.is_compiling() or not is_precision_reduced():
        yield
        return
    # torch has an older setting for the same thing, and refuses to read that while the two disagree.
    before, older = [each.fp32_precision for each in _PRODUCTS], "highest"
    with suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for each, precision in zip(_PRODUCTS, before, strict=True):
            each.fp32_precision = precision


def squash(x: Tensor, scale: float) -> Tensor:
    """Into the range from -1 to 1, and halfway there at `scale`."""
    return x / (scale + x.abs())


def real_form(matrix: Tensor) -> Tensor:
    """(..., 2U, 2U) for vectors whose real and imaginary parts alternate."""
    rows = torch.stack([torch.view_as_real(matrix.conj().resolve_conj()), torch.view_as_real(matrix).flip(-1)], dim=-3)
    return rows.flatten(-2).flatten(-3, -2)
