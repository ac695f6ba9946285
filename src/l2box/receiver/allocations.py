"""Cut a cell's slot into regions that are received one by one, each with the users who send there."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

BLOCK = 12  # subcarriers
# Choices of budget
WINDOW = 5  # resource blocks. A wider one estimates better, but its work grows with the square of its width.
ENTRIES, LEAST_BLOCKS = 2**22, 30  # a band is cut where its channel has more entries, but no finer than this
SYMBOLS = 56  # a longer frame is cut, if each piece has pilots of its own

Region = tuple[slice, slice, Any]  # an index of the symbols, the subcarriers and the users


def regions(has_pilot: Tensor, data: Tensor, antennas: int) -> Iterator[Region]:
    """For masks of (symbols, subcarriers, users). A region without any pilot is left out."""
    # A pilot under another user's data tells little. Then longer runs, which reach clear ones, are worth their cost.
    growth = 4 if (has_pilot.amax(2) & data.amax(2)).any() else 2
    for start, end, users in _runs(has_pilot | data, growth):
        index = users if len(users) < data.shape[2] else slice(None)
        most = max(LEAST_BLOCKS, ENTRIES // (len(data) * BLOCK * antennas * len(users)))
        for band in _pieces(start, end, most, BLOCK):
            own, length = has_pilot[:, band, index], SYMBOLS
            while not all(own[piece].any(0).equal(own.any(0)) for piece in _pieces(0, len(data), length)):
                length *= 2
            yield from ((piece, band, index) for piece in _pieces(0, len(data), length) if own.any())


def by_block(mask: Tensor) -> Tensor:
    """(resource blocks, users) where a mask of (symbols, subcarriers, users) is true anywhere."""
    return pad(mask.amax(0), (0, 0, 0, -mask.shape[1] % BLOCK)).unflatten(0, (-1, BLOCK)).any(1)


def widened(present: Tensor, has_pilot: Tensor) -> Tensor:
    """`by_block(has_pilot)`, with the blocks that are too narrow to be sure of holding one of a user's pilots."""
    wider, subcarriers = present.clone(), has_pilot.amax(0).T
    if subcarriers.shape[1] % BLOCK and not present[-1].any():
        wider[-1] = present[-2]
    for user, own in enumerate(subcarriers):
        gaps = own.nonzero()[:, 0].diff().float()
        # The widest quarter of the gaps may lie between allocations.
        spacing = int(gaps.quantile(0.75, interpolation="lower")) if len(gaps) else 1
        is_far = max_pool1d(own[None].float(), 2 * spacing - 1, 1, spacing - 1) == 0
        wider[:, user] |= ~by_block(is_far[..., None])[:, 0]
    return wider


def comb_of(has_pilot: Tensor, data: Tensor) -> Tensor:
    """(users,) the n such that delays 1/n turn apart look alike, or 0 where every subcarrier of data has a pilot."""
    known, sent = (each.amax(0).T.cpu().numpy() for each in (has_pilot, data))
    lags = (np.arange(known.shape[1]) - known.argmax(1)[:, None]) * known
    return torch.as_tensor(np.gcd.reduce(lags, 1) * (sent > known).any(1), device=data.device)


def _runs(sends: Tensor, growth: int) -> Iterator[tuple[int, int, list[int]]]:
    """The first and the end of each run of resource blocks, and its users.

    A run goes on while its allocations overlap, so that a user's channel is smoothed across the edge of another's.
    It ends before it would have over `growth` times the users of its emptiest block, and where a user hops.
    """
    sends = pad(sends, (0, 0, 0, BLOCK + -sends.shape[1] % BLOCK)).unflatten(1, (-1, BLOCK)).amax(2)
    firsts, ends = sends.byte().argmax(0), sends.cumsum(0).argmax(0) + sends.amax(0)
    blocks, repeats = torch.stack([firsts, ends], 1).unique_consecutive(dim=0, return_counts=True)
    start, fewest, users = 0, 0, dict[int, range]()
    for end, block in zip((repeats.cumsum(0) - repeats).tolist(), blocks.tolist(), strict=True):
        own = {user: symbols for user, symbols in enumerate(map(range, *block)) if symbols}
        fewest, shared = min(fewest, len(own)), own.keys() & users
        hops = any(own[user][0] not in users[user] and users[user][0] not in own[user] for user in shared)
        if hops or not shared or len(own | users) > growth * fewest:
            if users:
                yield start, end, sorted(users)
            start, fewest, users = end, len(own), {}
        users |= own


def _pieces(start: int, end: int, most: int, unit: int = 1) -> list[slice]:
    """Nearly equal, and of at most `most` units each."""
    count = parts(end - start, most)
    edges = [unit * (start + (end - start) * index // count) for index in range(count + 1)]
    return [slice(*ends) for ends in pairwise(edges)]


def parts(whole: int, part: int) -> int:
    return -(-whole // part)


def alike(columns: Tensor) -> Iterator[Tensor]:
    """The indices of each set of equal columns that are not zero. Transcendental weights give each set its own key."""
    keys = (torch.linspace(0, 1, len(columns), dtype=torch.float64).exp().to(columns.device) @ columns.double()).abs()
    while keys.any():
        yield (own := (keys >= keys.max() * (1 - 1e-12)).nonzero()[:, 0])
        keys[own] = 0
