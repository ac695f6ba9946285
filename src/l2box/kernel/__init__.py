"""The fused CPU kernel: code compiled by Numba, with one problem in each lane of a vector register.

Numba is imported only once the kernel is worth its loading time.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

is_repeatable = ContextVar("repeatable", default=False)


@contextmanager
def repeatable() -> Iterator[None]:
    """Choose the backend from each call's shape alone, so that earlier calls cannot change how a result is rounded."""
    token = is_repeatable.set(True)
    try:
        yield
    finally:
        is_repeatable.reset(token)
