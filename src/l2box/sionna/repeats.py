"""Find the channels that a resource grid repeats, so that each is whitened and factorised once."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

MAX_RUNS = 8  # each is a call of its own; a slot has at most four groups of pilot symbols

Detect = Callable[[Tensor, Tensor, Tensor, Tensor | None], Tensor]


def detect_by_runs(detect: Detect, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None) -> Tensor:
    """`detect(y, h, s, prior)`, with `h` and `s` cut to length 1 along the leading axes on which both repeat.

    An axis may hold several runs of repeats, as when each OFDM symbol takes the estimate of the nearest pilot.
    One such axis is split, and the results are joined. All four arrays have equally many leading axes.
    """
    if torch.is_grad_enabled() and (h.requires_grad or s.requires_grad):  # each copy is owed its own gradient
        return detect(y, h, s, prior)
    split = None
    for axis in range(h.ndim - 2):
        edges = _run_edges(axis, h, s)
        if len(edges) == 2:
            h, s = h.narrow(axis, 0, 1), s.narrow(axis, 0, 1)
        elif edges and split is None:
            split = axis, edges
    if split is None:
        return detect(y, h, s, prior)
    axis, edges = split
    parts = []
    for start, end in pairwise(edges):
        own_prior = None if prior is None else _run(prior, axis, start, end)
        channel, covariance = (_run(part, axis, start, start + 1) for part in (h, s))
        parts.append(detect(_run(y, axis, start, end), channel, covariance, own_prior))
    return torch.cat(parts, axis)


def _run_edges(axis: int, h: Tensor, s: Tensor) -> list[int]:
    """Where the runs of equal slices along `axis` begin and end, or nothing if they are too short to be worth it."""
    varying = [part.detach().movedim(axis, 0) for part in (h, s) if part.shape[axis] > 1]
    if not varying or not all(part.numel() for part in varying):
        return []
    # One entry of each matrix proposes the runs, so input without repeats is hardly read.
    probe = torch.cat([part[..., 0, 0].reshape(len(part), -1).to(h.device) for part in varying], 1)
    starts = (probe[1:] != probe[:-1]).any(1).nonzero()[:, 0] + 1
    if len(starts) >= min(MAX_RUNS, len(probe) // 2):
        return []
    edges = [0, *starts.tolist(), len(probe)]
    runs = (part[start:end] for part in varying for start, end in pairwise(edges))
    return edges if all(torch.equal(run[1:], run[:1].expand_as(run[1:])) for run in runs) else []


def _run(part: Tensor, axis: int, start: int, end: int) -> Tensor:
    return part if part.shape[axis] == 1 else part.narrow(axis, start, end - start)
