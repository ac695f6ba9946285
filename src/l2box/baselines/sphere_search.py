"""The sphere decoder's search: depth first, with a block of nodes at each step so that torch can batch it."""

from typing import NamedTuple

import torch
from torch import Tensor

FIRST_PATHS = 32  # of the breadth-first pass that gives the first radius. Like the next, it changes only the time.
BLOCK_ENTRIES = 2**17  # 1 MB of paths at each level


class Nodes(NamedTuple):
    """N nodes at one level, of any vectors."""

    vector: Tensor  # (N,)
    path: Tensor  # (N, n): what is left of the target up to this level, and the decided values above it
    distance: Tensor  # (N,)


class SphereSearch:
    """For each target, finds the x of `values` with the least ||target - r x||.

    `r` is (C, n, n) and upper triangular, and `targets` is (C, M, n).
    """

    def __init__(self, r: Tensor, targets: Tensor, values: Tensor, max_nodes: int) -> None:
        channels, each, self.size = targets.shape
        self.columns, self.values, self.max_nodes = r.permute(2, 0, 1).contiguous(), values, max_nodes
        self.channel = torch.arange(channels).repeat_interleave(each)
        count = len(self.channel)
        self.roots = Nodes(torch.arange(count), targets.flatten(0, 1), targets.new_zeros(count))
        self.visited = torch.zeros(count, dtype=torch.long)
        # All the values of a silent user tie, so only one is tried. It is the least positive one.
        self.images = r.diagonal(dim1=1, dim2=2).T[..., None] * values  # (n, C, values)
        silent = (self.columns == 0).all(-1, keepdim=True)
        self.images.masked_fill_(silent & (torch.arange(len(values)) != len(values) // 2), torch.inf)
        self.best, self.radius = self._first_guess()

    def nearest_points(self) -> Tensor:
        """(C M, n)"""
        self._descend(self.roots, self.size - 1)
        return self.best

    def _first_guess(self) -> tuple[Tensor, Tensor]:
        nodes, count = self.roots, len(self.channel)
        for level in reversed(range(self.size)):
            reach = self._reach(nodes, level).view(count, -1)
            kept = reach.topk(min(FIRST_PATHS, reach.shape[1]) if level else 1, largest=False).indices
            kept += reach.shape[1] * self.roots.vector[:, None]
            nodes = self._children(nodes, level, reach, kept.flatten())
        return nodes.path, nodes.distance

    def _descend(self, nodes: Nodes, level: int) -> None:
        reach = self._reach(nodes, level)
        inside = (reach < self.radius[nodes.vector, None]).flatten().nonzero()[:, 0]
        vector, distance = nodes.vector[inside // len(self.values)], reach.take(inside)
        block = BLOCK_ENTRIES // self.size
        if len(inside) > block or level == 0:
            # Nearest first shrinks the radius soonest. One vector after another finds a hopeless one soonest.
            order = distance.argsort(stable=True)
            order = order[vector[order].argsort(stable=True)]
            inside, vector, distance = inside[order], vector[order], distance[order]
        if level == 0:
            leaves = self._children(nodes, level, reach, inside[vector.diff(prepend=torch.tensor([-1])) > 0])
            self.best[leaves.vector], self.radius[leaves.vector] = leaves.path, leaves.distance
            return
        for start in range(0, len(inside), block):
            part = slice(start, start + block)
            children = self._children(nodes, level, reach, inside[part][distance[part] < self.radius[vector[part]]])
            self.visited += children.vector.bincount(minlength=len(self.visited))
            if self.visited.max() > self.max_nodes:
                raise ValueError(
                    f"sphere gave up on a vector after max_nodes={self.max_nodes:,} nodes: "
                    "raise max_nodes or the SNR, or use kbest"
                )
            self._descend(children, level - 1)

    def _reach(self, nodes: Nodes, level: int) -> Tensor:
        """(N, values) the distance of each child."""
        error = nodes.path[:, level, None] - self.images[level].index_select(0, self.channel[nodes.vector])
        return torch.addcmul(nodes.distance[:, None], error, error)

    def _children(self, nodes: Nodes, level: int, reach: Tensor, chosen: Tensor) -> Nodes:
        """`chosen` indexes the flattened `reach`."""
        parent, value = chosen // len(self.values), self.values[chosen % len(self.values)]
        vector, path = nodes.vector[parent], nodes.path.index_select(0, parent)
        column = self.columns[level, :, :level].index_select(0, self.channel[vector])
        path[:, :level].addcmul_(column, value[:, None], value=-1)
        path[:, level] = value
        return Nodes(vector, path, reach.take(chosen))
