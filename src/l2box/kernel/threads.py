"""Share tasks among as many threads as torch is allowed."""

import ctypes
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

import torch

from l2box.kernel.jit import EntryPoint

MIN_SHARE = 1e6  # operations that repay another thread
MAX_SLICE = 1e8  # and that a thread takes at once, so that Ctrl-C is heard

_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def run_tasks(
    entry: EntryPoint, precision: str, tasks: int, each: float, workspace: Callable[[], Any], *shared: Any
) -> None:
    """Call `entry(start, stop, workspace(), *shared)` over range(tasks). `each` is one task's operations."""
    caller, first = threading.get_ident(), workspace()
    loop = entry.ready(precision, first, *shared)
    threads = max(1, min(torch.get_num_threads(), tasks, int(tasks * each / MIN_SHARE)))
    slices: deque[tuple[int, int]] = deque()
    start = 0
    while start < tasks:  # the slices shrink, so that the threads finish together
        stop = start + max(1, min((tasks - start) // (2 * threads - 1), int(MAX_SLICE / each)))
        slices.append((start, stop))
        start = stop
    failures: list[BaseException] = []

    def work(_: object = None) -> None:
        try:
            own = first if threading.get_ident() == caller else workspace()
            while (taken := _take(slices)) is not None:
                loop(*taken, own, *shared)
        except BaseException as failure:  # Ctrl-C too: nothing can be raised through a C callback
            failures.append(failure)
            slices.clear()

    if threads > 1 and (parallel := _torch_team()) is not None:
        parallel(_Body(work), None, threads, 0)
    elif threads > 1:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(work)
            work()
    if slices:
        work()
    if failures:
        raise failures[0]


@cache
def _torch_team() -> Any:
    """The call that runs a function on torch's own OpenMP threads, where torch has them and exports it.

    Those threads spin for milliseconds after each torch operation, and would compete with any others.
    """
    with suppress(OSError, AttributeError):
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
        parallel.argtypes, parallel.restype = (_Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
        return parallel
    return None


def _take(waiting: deque[Any]) -> Any:
    with suppress(IndexError):
        return waiting.popleft()
    return None
