"""What a sweep over slots adds: a receiver gets the grid and its pilots, and a detector the true channel."""

import time
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from l2box.link.draws import Slots, with_true_channel
from l2box.link.link import Batch
from l2box.problem import Detection
from l2box.receiver import Receiver


class Draws(NamedTuple):
    """A batch, and on a link with slots the slots whose data vectors it holds."""

    batch: Batch
    slots: Slots | None = None

    @classmethod
    def of(cls, drawn: Batch | Slots) -> "Draws":
        return cls(with_true_channel(drawn), drawn) if isinstance(drawn, Slots) else cls(drawn)

    def part(self, start: int | None, end: int | None) -> "Draws":
        """The channels from `start` up to `end`, with their vectors."""
        batch = Batch(*(part[start:end] for part in self.batch))
        return Draws(batch, None if self.slots is None else self.slots.part(start, end))


def receive(
    receiver: Receiver, slots: Slots, decode: Callable[[Tensor], Tensor] | None = None, passes: int = 1
) -> tuple[Detection, float]:
    """The answers for the data vectors, and the seconds outside `decode`, which works on their LLRs alone.

    The receiver is not told the noise.
    """
    decoding = 0.0

    def decode_grid(llr: Tensor) -> Tensor:
        nonlocal decoding
        assert decode is not None
        began = time.perf_counter()
        llr[:, slots.data] = decode(llr[:, slots.data])
        decoding += time.perf_counter() - began
        return llr

    began = time.perf_counter()
    got = receiver(slots.y, slots.pilots, slots.data, decode=decode_grid, passes=passes)
    seconds = time.perf_counter() - began - decoding
    return Detection(got.symbols[:, slots.data], got.llr[:, slots.data]), seconds
