"""The memory that a call needs, and the arithmetic that this machine can do."""

import os
import time
import tracemalloc
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

PRODUCT_SIZE = 1024


def working_bytes(call: Callable[[], Tensor]) -> int:
    """The peak of torch's allocations during `call`, less its result, plus the peak of NumPy's and Python's.

    The resident size of the process would not do: the allocator keeps freed memory and hides later peaks.
    """
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or the profiler announces each start and stop on stderr
    was_tracing = tracemalloc.is_tracing()
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        tracemalloc.start()
        tracemalloc.reset_peak()
        before = tracemalloc.get_traced_memory()[0]
        try:
            result = call()
            outside = tracemalloc.get_traced_memory()[1] - before
        finally:
            if not was_tracing:
                tracemalloc.stop()
    recorded: Any = profile.kineto_results
    changes = sorted((event.start_ns(), event.nbytes()) for event in recorded.events() if event.name() == "[memory]")
    peak = max(accumulate(change for _, change in changes), default=0)
    return max(0, peak + outside - result.nbytes)


def matrix_product_rate(repeats: int = 5) -> float:
    """FLOP/s of the fastest single-precision matrix product: torch's or NumPy's, real or complex."""
    rates = []
    for dtype, flops in ((torch.float32, 2), (torch.complex64, 8)):
        tensor = torch.ones(2, PRODUCT_SIZE, PRODUCT_SIZE, dtype=dtype)
        for left, right in (tensor, tensor.numpy()):
            for _ in range(repeats):
                began = time.perf_counter()
                left @ right
                rates.append(flops * PRODUCT_SIZE**3 / (time.perf_counter() - began))
    return max(rates)
