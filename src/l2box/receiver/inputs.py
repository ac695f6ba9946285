"""Check a caller's grid and pilots, and bring them into one shape."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from l2box import checks
from l2box.detector import Array
from l2box.detector.tensors import as_tensor, complex_type, require_finite, widest, without_repeats
from l2box.receiver.allocations import BLOCK, alike, by_block, widened

MAX_USERS = 128  # in one resource block, since they share one regression
EMPTY = 0.4  # places with less than this share of the power around them hold no data
MAX_BOOST = 30  # dB either way. A pilot that takes the power of 128 silent places has 21.
DEPENDENT = 1e-6  # an eigenvalue of the pilots' correlation matrix that is zero but for rounding in single precision


class Grid(NamedTuple):
    """The caller's leading axes are flattened into one of slots."""

    y: Tensor  # (slots, symbols, subcarriers, B)
    pilots: Tensor  # (slots, symbols, subcarriers, U), perhaps a broadcast view
    data: Tensor | None  # (symbols, subcarriers), or (symbols, subcarriers, U)
    n0: Tensor  # (slots,) the least that the noise can be
    lead: tuple[int, ...]


def checked_grid(y: Array, pilots: Array, data: Array, n0: Array, fading: str) -> Grid:
    received = as_tensor("y", y)
    known = as_tensor("pilots", pilots).to(received.device)
    lead = _leading_shape(received, known)
    (*grid, antennas), users, distinct = received.shape[-3:], known.shape[-1], without_repeats(known, 3)
    checks.size(antennas, users)
    checks.entries("the estimated channel", (*lead, *grid, max(antennas, users), users))
    checks.entries("the noise's covariance", (*lead, 1 if fading == "block" else grid[1], antennas, antennas))
    for name, array in (("y", received), ("pilots", distinct)):
        if not array.sum().isfinite():  # which is far quicker to test
            require_finite(name, array)
    _check_pilots(distinct)
    dtype = complex_type(received)

    def flat(part: Tensor) -> Tensor:
        return part.to(dtype).resolve_conj().expand(*lead, *part.shape[-3:]).reshape(-1, *part.shape[-3:])

    noise = _noise(as_tensor("n0", 0 if n0 is None else n0), lead).to(received.device, dtype.to_real())
    return Grid(flat(received), flat(known), None if data is None else _checked_mask(data, distinct), noise, lead)


def data_mask(y: Tensor, has_pilot: Tensor, given: Tensor | None, fading: str) -> Tensor:
    """(symbols, subcarriers, U) where each user sends data in one slot."""
    present = by_block(has_pilot) | (fading == "block")
    checks.integer("the number of users in one resource block", int(present.sum(1).max()), 1, MAX_USERS)
    if given is not None and given.ndim == 3:
        return given
    present = (present if present.all() else widened(present, has_pilot)).repeat_interleave(BLOCK, 0)[: y.shape[1]]
    if given is not None:
        return given[..., None] & present
    taken, power = has_pilot.any(2), torch.view_as_real(y).double().square().sum((2, 3))
    free = ~taken
    # The places beside the pilots may be empty, as an unused comb is. Each allocation has its own choice.
    for band in alike(present.T):
        own, known = power[:, band], taken[:, band]
        beside = ~known & known.any(1, keepdim=True)
        if own[beside].mean() < EMPTY * own[known].mean().minimum(own[~known].mean()):
            free[:, band] &= ~beside
        # So may the subcarriers without any pilot, as Wi-Fi's guards are.
        is_free, is_bare = free[:, band], ~known.any(0)
        if own[is_free & is_bare].mean() < EMPTY * own[is_free & ~is_bare].mean():
            free[:, band[is_bare]] = False
    return free[..., None] & present


def warn_of_lost(mask: Tensor, received: Tensor, given: Tensor | None) -> None:
    """Of data that `data_mask` or the caller has marked, and for which no pilot gives a channel."""
    lost = (mask & ~received).amax(2)
    if given is not None and given.ndim == 2:
        lost |= given & ~mask.amax(2)
    if lost.any():
        warnings.warn(
            f"{lost.sum()} places of data, first on subcarrier {lost.any(0).nonzero()[0, 0]}, cannot be received, "
            "since their user has no pilot near them: check the mask data and the pilots",
            stacklevel=1,
        )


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
    """Refuse pilots from which not even a constant channel could be found, or whose scale cannot be meant."""
    columns = pilots.detach().flatten(-3, -2)
    columns = widest(columns[..., (columns != 0).any(-1).reshape(-1, columns.shape[-2]).any(0), :])
    norms = torch.linalg.vector_norm(columns, dim=-2, keepdim=True)
    if not norms.all():
        *slot, _, user = (norms == 0).nonzero()[0].tolist()
        raise ValueError(f"user {user} has no pilot{_in_slot(slot)}: its column of pilots is all zero")
    boost = 20 * norms.log10() - 10 * (columns != 0).sum(-2, keepdim=True).log10()
    if (absurd := boost.abs() > MAX_BOOST).any():
        *slot, _, user = absurd.nonzero()[0].tolist()
        raise ValueError(
            f"the pilots of user {user}{_in_slot(slot)} are {boost[absurd][0]:+.0f} dB from the data's power: check "
            "their scale. It must be that of unit-energy data, whatever the scale of y"
        )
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


def _checked_mask(data: Array, pilots: Tensor) -> Tensor:
    mask, shape = torch.tensor(np.array(data)) if not isinstance(data, Tensor) else data, tuple(pilots.shape[-3:])
    if mask.shape not in (shape, shape[:2]):
        raise ValueError(
            f"the mask data must have the shape (symbols, subcarriers) = {shape[:2]}, or (symbols, subcarriers, "
            f"users) = {shape}, got {tuple(mask.shape)}"
        )
    if (mask != mask.bool()).any():
        raise ValueError("the mask data must hold only true and false, or 1 and 0")
    mask = mask.to(pilots.device, torch.bool)
    if (both := mask.reshape(*shape[:2], -1) & pilots.bool()).any():
        *_, symbol, subcarrier, user = both.nonzero()[0].tolist()
        raise ValueError(
            f"the mask data overlaps the pilots, first at symbol {symbol}, subcarrier {subcarrier}, of user {user}. "
            "If only other users send data there, give a mask for each user"
        )
    return mask


def _noise(n0: Tensor, lead: tuple[int, ...]) -> Tensor:
    require_finite("n0", n0)
    if n0.is_complex() or (n0 < 0).any():
        raise ValueError("n0 is a variance, and must be real and not negative")
    fits = n0.ndim == len(lead) and all(have in (1, want) for have, want in zip(n0.shape, lead, strict=True))
    if n0.numel() != 1 and not fits:
        raise ValueError(f"n0 must be a scalar or one value for each slot, {lead}, got {tuple(n0.shape)}")
    return (n0 if fits else n0.reshape(())).expand(lead).reshape(math.prod(lead))
