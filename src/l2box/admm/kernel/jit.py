"""How the kernel's functions are compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

from numba import njit
from numpy.typing import NDArray

from l2box.admm.factor import MIN_COLUMN_ENERGY
from l2box.qam import MAX_LLR

Array = NDArray[Any]

# Python owns every array, so compiled code needs no reference counts.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))
_SOURCES.update(repr((MIN_COLUMN_ENERGY, MAX_LLR)).encode())  # the constants that are compiled in from elsewhere

compiled = njit(no_cpython_wrapper=True, **_OPTIONS)  # for functions that only compiled code calls
inlined = njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


class EntryPoint:
    """A function that Python calls, compiled with all that it calls in turn, and kept on disk.

    Numba caches beside the sources, or in the user's cache folder if they are read-only.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._dispatchers = {}
        for precision in ("float32", "float64"):
            copy = FunctionType(function.__code__, function.__globals__)
            # Numba checks only this function's own file for changes; the name of the cache file covers the rest.
            copy.__qualname__ = f"{function.__name__}_{precision}_{_SOURCES.hexdigest()[:12]}"
            dispatcher = njit(copy, nogil=True, **_OPTIONS)
            with suppress(RuntimeError):  # no folder is writable, so each process compiles for itself
                dispatcher.enable_caching()
            self._dispatchers[precision] = dispatcher

    def __getitem__(self, precision: str) -> Any:
        return self._dispatchers[precision]

    def is_compiled(self, precision: str) -> bool:
        """Whether a call would find the code in memory or on disk."""
        dispatcher = self[precision]
        if dispatcher.signatures:
            return True
        folder = dispatcher.stats.cache_path
        return folder is not None and any(Path(folder).glob(f"*{dispatcher.py_func.__qualname__}*.nbc"))
