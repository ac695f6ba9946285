"""Check a caller's grid and pilots, and bring them into one shape."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from l2box import checks
from l2box.detector import Array
from l2box.detector.tensors import as_tensor, complex_type, require_finite, widest, without_repeats

MAX_SYMBOLS = 56  # four slots; a longer grid would need windows in time too
MAX_USERS = 128  # in a slot, since each has up to 32 terms in one regression
DEPENDENT = 1e-6  # an eigenvalue of the pilots' correlation matrix that is zero but for rounding in single precision


class Grid(NamedTuple):
    """The caller's leading axes are flattened into one of slots."""

    y: Tensor  # (slots, symbols, subcarriers, B)
    pilots: Tensor  # (slots, symbols, subcarriers, U), perhaps a broadcast view
    data: Tensor  # (symbols, subcarriers)
    n0: Tensor | None  # (slots,)
    lead: tuple[int, ...]


def checked_grid(y: Array, pilots: Array, data: Array, n0: Array, fading: str) -> Grid:
    received = as_tensor("y", y)
    known = as_tensor("pilots", pilots).to(received.device)
    lead = _leading_shape(received, known)
    *grid, antennas = received.shape[-3:]
    checks.size(antennas, known.shape[-1])
    checks.entries("the estimated channel", (*lead, *grid, max(antennas, known.shape[-1]), known.shape[-1]))
    if fading == "slot" and grid[0] > MAX_SYMBOLS:
        raise ValueError(
            f"y has {grid[0]} symbols, and a slot may have {MAX_SYMBOLS}: check that its axes are (..., symbols, "
            "subcarriers, antennas), cut it into slots, or use fading='block' if the channel is constant"
        )
    if fading == "slot":
        checks.integer("the number of users, on the last axis of pilots,", known.shape[-1], 1, MAX_USERS)
    require_finite("y", received)
    require_finite("pilots", known)
    dtype = complex_type(received)
    _check_pilots(without_repeats(known, 3))
    mask = _data_mask(data, (without_repeats(known, 3) != 0).any(-1).reshape(-1, *grid))

    def flat(part: Tensor) -> Tensor:
        return part.to(dtype).resolve_conj().expand(*lead, *part.shape[-3:]).reshape(-1, *part.shape[-3:])

    noise = None if n0 is None else _noise(as_tensor("n0", n0), lead).to(received.device, dtype.to_real())
    return Grid(flat(received), flat(known), mask, noise, lead)


def _leading_shape(y: Tensor, pilots: Tensor) -> tuple[int, ...]:
    shapes = f"y is {tuple(y.shape)} and pilots is {tuple(pilots.shape)}"
    if min(y.ndim, pilots.ndim) < 3 or y.shape[-3:-1] != pilots.shape[-3:-1]:
        raise ValueError(
            "y must have the shape (..., symbols, subcarriers, antennas) and pilots (..., symbols, subcarriers, "
            f"users), but {shapes}. With one subcarrier, keep its axis"
        )
    try:
        lead = np.broadcast_shapes(y.shape[:-3], pilots.shape[:-3])
    except ValueError:
        raise ValueError(f"the leading axes of y and pilots do not broadcast: {shapes}") from None
    if not y.numel() or not pilots.numel():
        raise ValueError(f"there is nothing to receive: {shapes}")
    return lead


def _check_pilots(pilots: Tensor) -> None:
    """Refuse pilots from which not even a constant channel could be found."""
    columns = pilots.detach().flatten(-3, -2)
    columns = widest(columns[..., (columns != 0).any(-1).reshape(-1, columns.shape[-2]).any(0), :])
    norms = torch.linalg.vector_norm(columns, dim=-2, keepdim=True)
    if not norms.all():
        *slot, _, user = (norms == 0).nonzero()[0].tolist()
        raise ValueError(f"user {user} has no pilot{_in_slot(slot)}: its column of pilots is all zero")
    correlation = (columns / norms).mH @ (columns / norms)
    if (alike := correlation.abs().triu(1) > 1 - DEPENDENT).any():
        *slot, first, second = alike.nonzero()[0].tolist()
        raise ValueError(
            f"users {first} and {second} have the same pilots{_in_slot(slot)}, up to a factor, so their channels "
            "cannot be told apart: give each its own port or sequence"
        )
    if (singular := torch.linalg.eigvalsh(correlation.cpu())[..., :1] < DEPENDENT).any():
        raise ValueError(
            f"the users' pilots are linearly dependent{_in_slot(singular.nonzero()[0, :-1].tolist())}, so their "
            f"channels cannot be told apart: there are {columns.shape[-2]} pilots for {columns.shape[-1]} users"
        )


def _in_slot(index: list[int]) -> str:
    return f" at index {tuple(index)}" if index else ""


def _data_mask(data: Array, has_pilot: Tensor) -> Tensor:
    """For `has_pilot` of (slots, symbols, subcarriers)."""
    taken = has_pilot.any(0)
    if data is None:
        if not has_pilot.equal(taken.expand_as(has_pilot)):
            raise ValueError("the pilots lie in other places from one slot to the next: give the mask data")
        mask = ~taken
    else:
        mask = (data if isinstance(data, Tensor) else torch.from_numpy(np.array(data))).to(taken.device)
        if mask.shape != taken.shape:
            raise ValueError(
                f"the mask data must have the shape (symbols, subcarriers) = {tuple(taken.shape)}, "
                f"got {tuple(mask.shape)}"
            )
        if not ((mask == 0) | (mask == 1)).all():
            raise ValueError("the mask data must hold only true and false, or 1 and 0")
        mask = mask == 1
    if (both := mask & taken).any():
        symbol, subcarrier = both.nonzero()[0].tolist()
        raise ValueError(f"the mask data overlaps the pilots, first at symbol {symbol}, subcarrier {subcarrier}")
    return mask


def _noise(n0: Tensor, lead: tuple[int, ...]) -> Tensor:
    require_finite("n0", n0)
    if n0.is_complex() or (n0 < 0).any():
        raise ValueError("n0 is a variance, and must be real and not negative")
    fits = n0.ndim == len(lead) and all(have in (1, want) for have, want in zip(n0.shape, lead, strict=True))
    if n0.numel() != 1 and not fits:
        raise ValueError(f"n0 must be a scalar or one value for each slot, {lead}, got {tuple(n0.shape)}")
    return (n0 if fits else n0.reshape(())).expand(lead).reshape(math.prod(lead))
