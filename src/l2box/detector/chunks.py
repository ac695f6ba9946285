"""Run a detector in torch: chunk by chunk, so that the memory stays bounded, and on values that are safe."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from l2box.constants import LEAST_POWER, MOST_NOISE
from l2box.detector.precision import in_double
from l2box.detector.tensors import complex_type, full_precision, is_known, is_precision_reduced, rescaling
from l2box.detector.whitening import whiten
from l2box.problem import Detection, Problem, Unsolved, each_part

CHUNK_BYTES = 2**26
DEVICE_CHUNK_BYTES = 2**30  # a GPU needs thousands of vectors at a time, and has the memory for them
MAX_ENERGY = {torch.complex64: 1e35, torch.complex128: 1e288}  # of y, on a channel of moderate power


def solve_in_chunks(
    detector: Any, run: Callable[..., Detection], problem: Problem, wanted: tuple[str, ...]
) -> Detection:
    """The `wanted` answers of `run`. A compiled call is one chunk, and checks no values."""
    soft, is_compiling = "llr" in wanted, torch.compiler.is_compiling()
    if not problem.y.numel():  # one stand-in vector shows the shapes of the answers
        h = torch.eye(*problem.h.shape[1:], dtype=complex_type(problem.y, problem.h), device=problem.y.device)[None]
        stand_in = Problem(0 * h.mT[:, :1], h, h.real[:, :1, 0], by_layer=problem.by_layer)
        found = solve_in_chunks(detector, run, stand_in, wanted)
        return each_part(found, lambda part: part.new_empty(*problem.y.shape[:2], *part.shape[2:]))

    whole = None
    with full_precision():
        for place, part in [(None, problem)] if is_compiling else _chunks(detector, problem, soft):
            chunk = normalised(part)
            if is_compiling and is_precision_reduced():  # a compiled call cannot switch TF32 off
                found = in_double(lambda wide: run(wide, soft=soft), chunk)
            else:
                found = run(chunk, soft=soft)
            found = _wanted_of(found, wanted, chunk, detector.qam)
            if part is problem:
                return found
            whole = whole or each_part(found, lambda own: own.new_empty(*problem.y.shape[:2], *own.shape[2:]))
            each_part(whole, lambda target, own, place=place: target.__setitem__(place, own), found)
    assert whole is not None
    return whole


def normalised(problem: Problem) -> Problem:
    """As the description of `Problem` promises it."""
    y, h, n0, prior, factors, by_layer, covariance = problem
    dtype = complex_type(y, h)
    y, h = y.to(dtype), h.to(dtype)
    if covariance is not None:
        try:
            y, h = whiten(y, h[:, None], covariance[:, None] if covariance.ndim == 3 else covariance)
        except ValueError:
            raise Unsolved from None
        h, n0, factors = h[:, 0], y.real.new_ones(y.shape[:2]), ()
    y, h = y.resolve_conj().contiguous(), h.resolve_conj().contiguous()
    power, factor = rescaling(h)
    if factor is not None:
        y, h = y * factor[:, None, None], h * factor[:, None, None]
    _require(torch.view_as_real(y.detach()).square().sum((-2, -1)) < MAX_ENERGY[dtype], power.isfinite())
    if n0 is not None:
        _require((n0 >= 0) & n0.isfinite())
        n0 = n0.to(y.device) if factor is None else n0.to(y.device) * factor[:, None] * factor[:, None]
        rounding = torch.finfo(power.dtype).eps ** 2 * power.clamp_min(LEAST_POWER)
        n0 = n0.clamp_max(MOST_NOISE).to(power).maximum(rounding[:, None]).contiguous()
    if prior is not None:
        _require(prior.isfinite())
        prior = prior.clamp(-1e30, 1e30).to(power).contiguous()
    return Problem(y, h, n0, prior, factors, by_layer)


def _chunks(detector: Any, problem: Problem, soft: bool) -> Iterator[tuple[Any, Problem]]:
    """Parts that fit in memory, each with its place among the channels and vectors."""
    y, h, n0, prior, factors, by_layer, covariance = problem
    (channels, vectors, antennas), users, qam = y.shape, h.shape[-1], detector.qam
    per_channel, per_vector = detector.memory_cost(antennas, users)
    per_channel += antennas * users  # h may have to be copied
    if prior is not None:  # each vector has its own variances, and so its own matrices
        per_vector += 12 * users * users
    if soft or prior is not None:
        per_vector += 4 * users * qam.side * qam.planes
    is_own = covariance is not None and covariance.ndim == 3
    per_channel += 3 * antennas**2 * is_own

    budget = (CHUNK_BYTES if y.is_cpu else DEVICE_CHUNK_BYTES) // complex_type(y, h).itemsize
    rows, columns = _whole_groups(budget // (per_channel + vectors * per_vector)), _whole_groups(budget // per_vector)
    if channels <= rows and vectors <= columns:
        yield None, problem
    for row in (slice(first, first + rows) for first in range(0, channels, rows)):
        own_factors = tuple(part[row] for part in factors)
        own_covariance = covariance[row] if covariance is not None and is_own else covariance
        for place in ((row, slice(first, first + columns)) for first in range(0, vectors, columns)):
            own_n0, own_prior = (None if part is None else part[place] for part in (n0, prior))
            yield place, Problem(y[place], h[row], own_n0, own_prior, own_factors, by_layer, own_covariance)


def _whole_groups(count: int) -> int:
    """At least 1, and where possible a number that fills vector registers and divides among threads."""
    return count - count % 64 or max(1, count)


def _wanted_of(found: Detection, wanted: tuple[str, ...], chunk: Problem, qam: Any) -> Detection:
    """What the caller asked for, if it is finite and of the chunk's shape."""
    vectors, kept = (*chunk.y.shape[:2], chunk.h.shape[-1]), {}
    for name in wanted:
        field = "estimate" if name in ("symbols", "variance") else name
        part = getattr(found, field)
        if name != "work" and not (name == "layers" and part is None):
            shape = (*vectors, qam.bits_per_symbol) if name == "llr" else vectors
            if not isinstance(part, Tensor) or part.shape[: 3 if name == "layers" else None] != shape:
                got = tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__
                raise ValueError(
                    f"the detector must return a tensor (channels, vectors, users, ...) = {shape}, got {got}"
                )
            _require(part.detach().sum().isfinite())
        kept[field] = qam.slice(part) if name == "symbols" else part
    return Detection(**kept)


def _require(*conditions: Tensor) -> None:
    if any(is_known(~each.all()) for each in conditions):
        raise Unsolved
