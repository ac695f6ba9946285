"""Share tasks among as many threads as torch is allowed."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import torch

MIN_SHARE = 4e6  # multiply-adds of packs that repay starting a thread
MAX_SLICE = 1e8  # and that a thread takes at once, so that Ctrl-C is heard


def run_tasks(loop: Callable[..., None], tasks: int, each: float, workspace: Callable[[], Any], *shared: Any) -> None:
    """Call `loop(start, stop, workspace(), *shared)` over range(tasks). `each` is one task's multiply-adds."""
    threads = max(1, min(torch.get_num_threads(), tasks, int(tasks * each / MIN_SHARE)))
    slices: deque[tuple[int, int]] = deque()
    start = 0
    while start < tasks:  # the slices shrink, so that the threads finish together
        stop = start + max(1, min((tasks - start) // (2 * threads - 1), int(MAX_SLICE / each)))
        slices.append((start, stop))
        start = stop

    def work() -> None:
        own = workspace()
        try:
            while (taken := _take(slices)) is not None:
                loop(*taken, own, *shared)
        finally:
            slices.clear()

    if threads == 1:
        return work()
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(work) for _ in range(threads - 1)]
        work()
        for other in others:
            other.result()


def _take(slices: deque[tuple[int, int]]) -> tuple[int, int] | None:
    with suppress(IndexError):
        return slices.popleft()
    return None
