"""What every command does about warnings and memory."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

# torch reports a failed allocation on the CPU as a plain RuntimeError.
_NO_MEMORY = re.compile(r"can't allocate memory|not enough memory|out of memory|bad_alloc")


@contextmanager
def notices_as_lines(prefix: str) -> Iterator[None]:
    """Print each warning, and each note that the library logs, once and as one line on stderr."""

    @cache  # so that it says nothing twice
    def say(text: str) -> None:
        print(prefix, *text.splitlines(), file=sys.stderr)

    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())

    logger, notes = logging.getLogger("l2box"), Notes()
    level = logger.level
    with warnings.catch_warnings():
        if not sys.warnoptions:  # which are the user's own choice
            warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *place: say(f"warning: {message}")
        logger.addHandler(notes)
        logger.setLevel(logging.INFO)
        try:
            yield
        finally:
            logger.removeHandler(notes)
            logger.setLevel(level)


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether `error`, or what caused it, is a failure to allocate."""
    if isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error))):
        return True
    return error is not None and is_out_of_memory(error.__cause__)
