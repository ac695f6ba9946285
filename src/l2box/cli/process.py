"""What every command does about signals, warnings and memory."""

import logging
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# torch reports a failed allocation on the CPU as a plain RuntimeError.
_NO_MEMORY = re.compile(r"can't allocate memory|not enough memory|out of memory|bad_alloc")


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    """A scheduler ends a job with SIGTERM, which should keep counts and remove partial files as Ctrl-C does.

    Only the first one counts: a launcher passes on its own, which would cut the saving short.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    stopping = False

    def interrupt(number: int, frame: object) -> None:
        nonlocal stopping
        if not stopping:
            stopping = True
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)


@contextmanager
def notices_as_lines(prefix: str) -> Iterator[None]:
    """Print each warning, and each note that the library logs, once and as one line on stderr."""
    seen: set[str] = set()

    def say(text: str) -> None:
        if text not in seen:
            seen.add(text)
            print(prefix, *text.splitlines(), file=sys.stderr)

    def show(message: Warning | str, *place: Any, **more: Any) -> None:
        say(f"warning: {message}")

    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())

    logger, notes = logging.getLogger("l2box"), Notes()
    level = logger.level
    with warnings.catch_warnings():
        if not sys.warnoptions:  # which are the user's own choice
            warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        logger.addHandler(notes)
        logger.setLevel(logging.INFO)
        try:
            yield
        finally:
            logger.removeHandler(notes)
            logger.setLevel(level)


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether `error`, or what caused it, is a failure to allocate."""
    while error is not None:
        if isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error))):
            return True
        error = error.__cause__
    return False
