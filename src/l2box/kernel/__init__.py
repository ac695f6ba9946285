"""The fused CPU kernel: code compiled by Numba, with a problem or a coordinate in each lane of a vector register.

This package holds what all fused code shares, and each subpackage restates one torch module. Numba is imported
only once a subpackage is used.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import Any

is_repeatable = ContextVar("repeatable", default=False)


class KernelUnavailable(ValueError):
    """Numba cannot be imported, is switched off, or cannot compile."""


@contextmanager
def repeatable() -> Iterator[None]:
    """Choose the backend from each call's shape alone, so that earlier calls cannot change how a result is rounded."""
    token = is_repeatable.set(True)
    try:
        yield
    finally:
        is_repeatable.reset(token)


@cache
def launcher(part: str) -> Any:
    """The module that takes tensors to the compiled loops of "admm", "linear", "search" or "blend"."""
    try:
        if not import_module("numba").config.DISABLE_JIT:
            return import_module(f"l2box.kernel.{part}.launch")
    except (ImportError, OSError) as error:
        raise KernelUnavailable(f"the kernel needs Numba, which cannot be imported: {error}") from error
    raise KernelUnavailable("the kernel needs Numba's compiler, which NUMBA_DISABLE_JIT has switched off")
