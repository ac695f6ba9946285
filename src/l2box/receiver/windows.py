"""Cut a band into segments, a segment into windows, and a window into resource blocks.

A segment shares what is learned about each user, a window has one regression, and a block has one noise covariance.
"""

from itertools import pairwise

import torch
from torch import Tensor

BLOCK = 12  # subcarriers
SEGMENT_BLOCKS = 32  # bounds the working memory; a wider segment would teach little more about its users
# A wider window estimates better, but its work for each vector grows with the square of its width times the users.
WINDOW_BLOCKS, FEW_USERS = 4, 4


def segments(subcarriers: int) -> list[slice]:
    """Nearly equal parts of the band."""
    blocks = _parts(subcarriers, BLOCK)
    count = _parts(blocks, SEGMENT_BLOCKS)
    edges = [min(BLOCK * (blocks * index // count), subcarriers) for index in range(count + 1)]
    return [slice(*ends) for ends in pairwise(edges)]


class Windows:
    """Windows of one width that cover a grid. Where they cannot tile it, neighbours overlap.

    Arrays over the grid are (slots, symbols, subcarriers, ...). Over the windows they are
    (slots, windows, blocks, symbols, subcarriers of a block, ...).
    """

    def __init__(self, symbols: int, subcarriers: int, users: int, device: torch.device, *, whole: bool) -> None:
        """With `whole`, the grid is one window of one block."""
        blocks = _parts(subcarriers, BLOCK)
        count = 1 if whole else _parts(blocks, WINDOW_BLOCKS * (2 if users <= FEW_USERS else 1))
        self.width = min(BLOCK * _parts(blocks, count), subcarriers)
        self.blocks = 1 if whole or self.width % BLOCK else self.width // BLOCK
        self.overlap = count * self.width / subcarriers  # how often the mean subcarrier is counted
        starts = BLOCK * (blocks * torch.arange(count, device=device) // count)
        starts = starts.clamp_max(subcarriers - self.width)
        own = (starts[:, None] + torch.arange(self.width, device=device)).view(count, self.blocks, 1, -1)
        self._symbol = torch.arange(symbols, device=device)[:, None]
        self._subcarrier = own

        # Each subcarrier is answered by the window in which it is furthest from an edge.
        band = torch.arange(subcarriers, device=device)
        window = (band[:, None] - starts - (self.width - 1) / 2).abs().argmin(1)
        inside, each = band - starts[window], own.shape[-1]
        self._places = torch.broadcast_tensors(window, inside // each, self._symbol, inside % each)

    def cut(self, grid: Tensor) -> Tensor:
        return grid[:, self._symbol, self._subcarrier]

    def join(self, windows: Tensor, mask: Tensor | None = None) -> Tensor:
        """The grid, or the (slots, places, ...) that a mask picks from it. What is constant stays of length 1."""
        if windows.shape[1:5] == (1, 1, 1, 1):
            return windows[:, 0, 0] if mask is None else windows[:, 0, 0, 0]
        places = self._places if mask is None else [index[mask] for index in self._places]
        return windows[:, *(index % length for index, length in zip(places, windows.shape[1:5], strict=True))]


def _parts(whole: int, part: int) -> int:
    return -(-whole // part)
