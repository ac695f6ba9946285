"""The fused CPU kernel: the same iteration as the torch path, compiled by Numba, with one problem in each lane.

Numba is imported only once the kernel is worth its loading time.
"""

from collections import Counter

import torch
from torch import Tensor

from l2box.admm.factor import Factors
from l2box.admm.kernel import effort
from l2box.kernel import is_repeatable, repeatable  # noqa: F401

# Calls stay on the torch path until the kernel would have saved them this many seconds.
PATIENCE_CACHED = 0.05
PATIENCE_UNCOMPILED = 1.0
REPEATABLE_SAVING = 0.02  # the least that a call must save under `repeatable`
MAX_WORKSPACE = 2**28  # bytes for each thread

_forgone: Counter[tuple[torch.dtype, bool]] = Counter()  # microseconds, for each separately compiled variant


def detect(
    y: Tensor,
    h: Tensor,
    table: Tensor,
    *,
    equilibrate: bool,
    guard: bool,
    tolerance: float | None,
    factors: Factors | None = None,
    soft: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """(C, M, U) unit-energy estimates, for y (C, M, B), h (C, B, U) and a schedule's table.

    With `soft`, which is n0 (C, M) and the read-out's coefficients, the result is (C, M, U, bits per symbol) LLRs.
    """
    from l2box.admm.kernel.launch import launch

    return launch(y, h, table, equilibrate, guard, tolerance or 0.0, factors, soft)


def pays(channels: int, vectors: int, antennas: int, users: int, passes: int, dtype: torch.dtype) -> bool:
    """Whether to use the kernel for `vectors` on each of `channels`, through `passes` layers in all."""
    shape, lanes = (channels, vectors, antennas, users, passes), effort.nominal_lanes(dtype)
    saving = effort.torch_seconds(*shape) - effort.kernel_seconds(*shape, lanes)
    if saving <= 0 or (antennas + users) * users * lanes * dtype.itemsize > MAX_WORKSPACE:
        return False
    if is_repeatable.get():
        return saving > REPEATABLE_SAVING
    variant = dtype, effort.shares(channels, vectors, lanes)
    _forgone[variant] += round(1e6 * saving)
    if _forgone[variant] < 1e6 * PATIENCE_CACHED:
        return False
    from l2box.admm.kernel.launch import is_compiled

    return _forgone[variant] > 1e6 * PATIENCE_UNCOMPILED or is_compiled(*variant)


def cost(antennas: int, users: int) -> tuple[int, int]:
    """The complex numbers held for each channel and for each vector, beside each thread's fixed workspace."""
    return users * (users + 2) + antennas * users // 2, antennas + 8 * users
