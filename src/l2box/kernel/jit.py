"""How the kernel's functions are compiled and cached."""

import hashlib
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

from numba import njit
from numpy.typing import NDArray

from l2box.kernel import KernelUnavailable

Array = NDArray[Any]

# Python owns every array, so compiled code needs no reference counts.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SHARED = ("cholesky", "demap", "functions", "jit", "lanes", "packs", "products", "rows", "tridiagonal")
_compiling = threading.Lock()

compiled = njit(no_cpython_wrapper=True, **_OPTIONS)  # for functions that only compiled code calls
inlined = njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


class EntryPoint:
    """A loop `(start, stop, ...)` that Python calls, compiled with all that it calls in turn, and kept on disk.

    Numba caches beside the sources, or in the user's cache folder if they are read-only. It checks only the
    function's own file for changes, so the name of the cache file covers its folder and the shared files.
    Compiled code therefore takes no constant from outside the kernel, except as an argument.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        sources = sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
        sources += [Path(__file__).with_name(f"{name}.py") for name in _SHARED]
        self._digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
        self._function = function
        self.dispatchers = {precision: self._dispatcher(precision, True) for precision in ("float32", "float64")}

    def ready(self, precision: str, *arguments: Any) -> Callable[..., None]:
        """The loop, compiled for these arguments. A cache that is damaged or cannot be written is done without."""
        with _compiling:
            if not self.dispatchers[precision].overloads:
                try:
                    self.dispatchers[precision](0, 0, *arguments)
                except Exception:  # a damaged pickle can raise nearly anything
                    self._compile_uncached(precision, arguments)
        return self.dispatchers[precision]

    def is_compiled(self, precision: str) -> bool:
        """Whether a call would find the code in memory or on disk."""
        return bool(self.dispatchers[precision].overloads) or any(p.suffix == ".nbc" for p in self._files(precision))

    def _compile_uncached(self, precision: str, arguments: tuple[Any, ...]) -> None:
        for path in self._files(precision):  # so that the next process starts afresh
            with suppress(OSError):
                path.unlink()
        dispatcher = self._dispatcher(precision, False)
        try:
            dispatcher(0, 0, *arguments)
        except Exception as error:
            reason = str(error).strip().partition("\n")[0]
            raise KernelUnavailable(f"Numba cannot compile the kernel: {type(error).__name__}: {reason}") from error
        self.dispatchers[precision] = dispatcher

    def _dispatcher(self, precision: str, cached: bool) -> Any:
        copy = FunctionType(self._function.__code__, self._function.__globals__)
        copy.__qualname__ = f"{self._function.__name__}_{precision}_{self._digest}"
        dispatcher = njit(copy, nogil=True, **_OPTIONS)
        if cached:
            with suppress(RuntimeError):  # no folder is writable, so each process compiles for itself
                dispatcher.enable_caching()
        return dispatcher

    def _files(self, precision: str) -> list[Path]:
        dispatcher = self.dispatchers[precision]
        folder = dispatcher.stats.cache_path
        return [] if folder is None else list(Path(folder).glob(f"*{dispatcher.py_func.__qualname__}*.nb[ci]"))
