"""Turn a caller's arrays into one checked `Problem`, and put the answers back in the caller's shape."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2box import checks
from l2box.problem import Detection, Problem, Unsolved, each_part
from l2box.qam import Qam
from l2box.tensors import as_tensor, check_channel, complex_type, extremes, require_finite, sums_to_finite
from l2box.whitening import NotPositiveDefinite, check_covariance, whiten


def plain_problem(y: Any, h: Any, n0: Any, prior: Any, qam: Qam) -> Problem | None:
    """The call as a problem with its values unchecked, if its arrays already have the layout of one. Otherwise None."""
    if n0 is None or type(y) is not type(h) or type(y) not in (Tensor, np.ndarray):
        return None
    if type(y) is np.ndarray:
        y, h = as_tensor("y", y), as_tensor("h", h)
    if not (y.dtype == h.dtype and y.dtype in (torch.complex64, torch.complex128) and y.is_cpu and h.is_cpu):
        return None
    if not (1 <= y.ndim <= 3 and h.ndim >= 2 and y.shape[-1] == h.shape[-2] and y.numel() and h.numel()):
        return None
    lead, channels, (antennas, users) = y.shape[:-1], h.shape[:-2], h.shape[-2:]
    if not channels and y.ndim < 3:
        shape = (1, math.prod(lead))
    elif y.ndim > 1 and channels == (lead[0], 1)[: len(lead)] and (lead[0] == 1 or h.stride(0)):
        shape = (lead[0], math.prod(lead[1:]))
    else:
        return None
    if shape[0] * shape[1] * users > checks.MAX_ENTRIES or len(qam.orders or range(users)) != users:
        return None

    n0 = torch.scalar_tensor(n0, dtype=torch.float64, device="cpu") if type(n0) is float else as_tensor("n0", n0)
    if not (_is_real_on_cpu(n0) and n0.shape in (lead, ())):
        return None
    if prior is not None:
        prior = as_tensor("prior", prior)
        if not (_is_real_on_cpu(prior) and prior.shape == (*lead, users, qam.bits_per_symbol)):
            return None
        prior = prior.view(*shape, users, -1)
    n0 = n0.view(shape) if n0.ndim else n0.expand(shape)
    return Problem(y.view(*shape, antennas), h.view(shape[0], antennas, users), n0, prior)


def _is_real_on_cpu(array: Tensor) -> bool:
    return array.dtype in (torch.float32, torch.float64) and array.is_cpu


def solve_batch(solve: Callable[[Problem], Detection], given: Problem, bits: int) -> Detection:
    """Solve `given`, whose arrays have the caller's leading axes, as M vectors on each of C channels."""
    y, h, covariance = given.y, given.h, given.covariance
    shape = _batch_shape(y, h, covariance)
    antennas, users = h.shape[-2:]
    checks.entries("the result", (*shape, users))
    n0 = None if given.n0 is None else _noise(given.n0, shape)
    prior = None if given.prior is None else _prior(given.prior, (*shape, users, bits))
    if 0 in shape:
        stand_in = torch.eye(antennas, users, dtype=complex_type(y, h), device=y.device)[None]
        probe = solve(Problem(stand_in[None, :, :, 0] * 0, stand_in, stand_in.real[:, :1, 0], by_layer=given.by_layer))
        return each_part(probe, lambda part: part.new_empty(*shape, *part.shape[2:]))

    # Axes along which the channel and the covariance stay the same go last, and become the M axis.
    matrices = [part for part in (h, covariance) if part is not None and part.ndim > 2]
    own = [axis for axis in range(len(shape)) if any(m.shape[axis] != 1 and m.stride(axis) for m in matrices)]
    order = own + [axis for axis in range(len(shape)) if axis not in own]
    channels, in_order = math.prod(shape[axis] for axis in own), order == sorted(order)

    def by_vector(part: Tensor) -> Tensor:
        tail = part.shape[len(shape) :]
        part = part if in_order else part.permute((*order, *range(len(shape), part.ndim)))
        return part.reshape(channels, -1, *tail)

    def by_channel(part: Tensor, lead: int) -> Tensor:
        tail = part.shape[lead:]
        if math.prod(part.shape[:lead]) == channels:
            return part.reshape(channels, *tail)
        one_each = tuple(slice(None) if axis in own else slice(1) for axis in range(len(shape)))
        return part.expand(*shape, *tail)[one_each].reshape(channels, *tail)

    def restored(part: Tensor) -> Tensor:
        part = part.reshape((*(shape[axis] for axis in order), *part.shape[2:]))
        return (part if in_order else part.movedim(tuple(range(len(order))), tuple(order))).contiguous()

    problem = given._replace(
        y=by_vector(y if y.shape[:-1] == shape else y.expand(*shape, antennas)),
        h=by_channel(h, h.ndim - 2),
        n0=None if n0 is None else by_vector(n0),
        prior=None if prior is None else by_vector(prior),
        factors=tuple(by_channel(part, h.ndim - 2) for part in given.factors),
        covariance=covariance if covariance is None or covariance.ndim < 3 else by_channel(covariance, len(shape)),
    )
    try:
        return each_part(solve(problem), restored)
    except (Unsolved, NotPositiveDefinite):  # a chunk knows its own indices, and not the caller's
        for name in ("h", "y", "prior", "covariance"):
            if (part := getattr(given, name)) is not None:
                require_finite(name, part)
        if covariance is not None:
            whiten(y.new_zeros(antennas), h, covariance)
        raise


def solve_in_chunks(
    solve: Callable[[Problem], Detection], problem: Problem, cost: tuple[int, int], raw: bool = False
) -> Detection:
    """Join `solve` over the chunks. `cost` is the complex numbers that it holds for each channel and vector."""
    whole = None
    for where, chunk in problem.chunks(*cost, raw):
        found = solve(chunk)
        if chunk.y.shape == problem.y.shape:
            return found
        if whole is None:
            whole = each_part(found, lambda part: part.new_empty(*problem.y.shape[:2], *part.shape[2:]))
        each_part(whole, lambda target, part, where=where: target.__setitem__(where, part), found)
    assert whole is not None
    return whole


def check_answer(part: Tensor, problem: Problem) -> Tensor:
    """What a detector returned for a chunk, if it is finite and of the chunk's shape."""
    shape = (*problem.y.shape[:2], problem.h.shape[-1])
    if not isinstance(part, Tensor) or part.shape[:3] != shape:
        found = tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__
        raise ValueError(f"the detector must return a tensor (channels, vectors, users) = {shape}, got {found}")
    if not sums_to_finite(part):
        raise Unsolved
    return part


def _batch_shape(y: Tensor, h: Tensor, covariance: Tensor | None) -> tuple[int, ...]:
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
        shape, lead = tuple(y.shape[:-1]), tuple(h.shape[:-2])
        shape = shape if lead in (shape, ()) else np.broadcast_shapes(shape, lead)
    except ValueError:
        raise ValueError(f"the leading axes of y and h do not broadcast: {shapes}") from None
    if covariance is not None:
        check_covariance(covariance, h.shape[-2])
        if covariance.ndim > 2 and not _fits(covariance.shape[:-2], shape):
            raise ValueError(
                f"covariance must be one matrix, or have the vectors' leading axes {shape}, with 1 where they share "
                f"it; got {tuple(covariance.shape)}"
            )
    return shape


def _fits(lengths: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return len(lengths) == len(shape) and all(have in (1, want) for have, want in zip(lengths, shape, strict=True))


def _noise(n0: Tensor, shape: tuple[int, ...]) -> Tensor:
    if n0.is_complex():
        require_finite("n0", n0)
        if n0.imag.any():
            raise ValueError("n0 is a variance and must be real")
        n0 = n0.real
    n0 = n0 if n0.dtype == torch.float64 else n0.float()
    low, high = extremes(n0)
    if not (low >= 0 and high < math.inf):
        require_finite("n0", n0)
        raise ValueError(f"n0 is a variance and cannot be negative, got {low:g}")
    if n0.numel() == 1:
        return n0 if n0.shape == shape else n0.reshape(()).expand(shape)
    if not _fits(n0.shape, shape):
        raise ValueError(f"n0 must be a scalar or one value per vector, {shape}, got {tuple(n0.shape)}")
    return n0.expand(shape)


def _prior(prior: Tensor, shape: tuple[int, ...]) -> Tensor:
    if prior.shape != shape:
        raise ValueError(f"prior must have the LLRs' shape (..., users, bits) = {shape}, got {tuple(prior.shape)}")
    if prior.is_complex():
        raise ValueError("prior holds LLRs and must be real")
    return prior if prior.dtype == torch.float64 else prior.float()
