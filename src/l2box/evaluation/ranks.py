"""The processes that share a sweep. Only counts pass between them, so the backend is always gloo."""

import atexit
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """The default is one process on its own."""

    rank: int = 0
    count: int = 1
    group: Any = None

    def each(self, work: Callable[[], T]) -> list[T]:
        """Run `work` in every process and give all of them all the answers. If one is stopped, all are."""
        if self.count == 1:
            return [work()]
        try:
            answer: Any = work()
        except (ValueError, OSError) as error:
            answer = ValueError(f"process {self.rank}: {error}" if self.rank else str(error))
        except KeyboardInterrupt:
            answer = KeyboardInterrupt()
        answers: list[Any] = [None] * self.count
        try:
            dist.all_gather_object(answers, answer, group=self.group)
        except RuntimeError as error:
            if isinstance(answer, KeyboardInterrupt):  # the same Ctrl-C has already ended another process
                raise answer from None
            raise ConnectionError(f"lost another process of the sweep: {error}") from error
        for found in answers:
            if isinstance(found, BaseException):
                raise found
        return answers

    def first(self, work: Callable[[], T]) -> T:
        """Run `work` in the first process, and give all of them its answer."""
        answers: list[Any] = self.each(lambda: work() if self.rank == 0 else None)
        return answers[0]


def _is_launched() -> bool:
    """Whether torchrun, or a launcher that sets the same variables, started several processes."""
    return {"RANK", "MASTER_ADDR"} <= set(os.environ) and os.getenv("WORLD_SIZE", "1") != "1"


@contextmanager
def joined(distributed: bool) -> Iterator[Ranks]:
    """Join the other processes, if asked to and if there are any."""
    if not distributed or not dist.is_available() or not (dist.is_initialized() or _is_launched()):
        yield Ranks()
        return
    try:
        if not dist.is_initialized():
            # The group lasts until exit: one made again under torchrun can read the addresses that the last one left.
            dist.init_process_group("gloo")
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        group = None if dist.get_backend() == "gloo" else dist.new_group(backend="gloo")
    except RuntimeError as error:
        raise ConnectionError(f"cannot reach the other processes: {error}") from error
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size(), group)
    finally:
        if group is not None:
            dist.destroy_process_group(group)
