"""The one place that handles Ctrl-C and SIGTERM, so that neither leaves a partial file or loses a result."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager

NEVER = 0
INSISTENT = 3  # this many presses of Ctrl-C end even a save, which may be hanging


def terminate_as_interrupt() -> AbstractContextManager[None]:
    """A scheduler ends a job with SIGTERM, which should keep counts and remove partial files as Ctrl-C does.

    Only the first one counts: a launcher passes on its own, which would cut the saving short.
    """
    return _handled({signal.SIGTERM: 1}, pass_on=False)


def cleaned_up() -> AbstractContextManager[None]:
    """Run the block's `finally` clauses before SIGTERM ends the process, which its default action does not."""
    fatal = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    return _handled({signal.SIGTERM: 1} if fatal else {}, pass_on=True)


def postponed() -> AbstractContextManager[None]:
    """Let a save finish before a signal takes effect."""
    return _handled({signal.SIGTERM: NEVER, signal.SIGINT: INSISTENT}, pass_on=True)


@contextmanager
def restored(*numbers: int) -> Iterator[list[int]]:
    """Put back the handlers of these signals after the block. Yields those that this thread is able to change."""
    main = threading.current_thread() is threading.main_thread()
    before = {number: handler for number in numbers if main and (handler := signal.getsignal(number)) is not None}
    try:
        yield list(before)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _handled(interrupt_at: Mapping[int, int], pass_on: bool) -> Iterator[None]:
    """Count each signal, and interrupt the block at the given count. The earlier handler may get the first later."""
    received: list[int] = []

    def handle(number: int, frame: object) -> None:
        received.append(number)
        if received.count(number) == interrupt_at[number]:
            raise KeyboardInterrupt

    try:
        with restored(*interrupt_at) as numbers:
            for number in numbers:
                signal.signal(number, handle)
            yield
    except Exception:
        pass_on = False  # the signal would hide what went wrong
        raise
    finally:
        if pass_on and received:
            signal.raise_signal(received[0])
