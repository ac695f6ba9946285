"""Draw, detect and count. Sweeps, tuning, timing and validation all go through here."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from l2box.admm.candidates import best_fit
from l2box.checks import Record
from l2box.evaluation.counts import Counts, count_errors
from l2box.general.building import layers_of
from l2box.link.draws import Batch, Slots, with_true_channel
from l2box.link.link import Link
from l2box.problem import Detection, each_part
from l2box.qam import Qam
from l2box.receiver import Receiver


@dataclass
class Draws:
    """Vectors, with all that a detector is told of them."""

    batch: Batch
    n0: Tensor  # as a receiver would assume it
    qam: Qam
    slots: Slots | None = None  # those whose data vectors `batch` holds, with the true channel. A receiver gets these.
    prior: Tensor | None = None

    @classmethod
    def of(cls, link: Link, drawn: Batch | Slots) -> Self:
        batch, slots = (with_true_channel(drawn), drawn) if isinstance(drawn, Slots) else (drawn, None)
        return cls(batch, link.assumed_noise(batch), Qam(link.qam), slots)

    def part(self, *where: slice) -> Self:
        """Some of the channels, and perhaps only some of their vectors."""
        batch, slots = each_part(self.batch, lambda part: part[where]), self.slots and self.slots.part(where[0])
        return replace(self, batch=batch, n0=self.n0[where], slots=slots)

    def inputs(self) -> list[Tensor]:
        """`y`, `h` and `n0`: copies, since a user's code may work in place, on draws that others are yet to see."""
        return [self.batch.y.clone(), self.batch.h.clone(), self.n0.clone()]

    def detect(self, detector: Any, *, soft: bool = False, by_layer: bool = False) -> Detection:
        """The answer, with the LLRs and the layers where they are wanted and the detector has them."""
        return self.call(detector, soft=soft, by_layer=by_layer)()

    def call(self, detector: Any, *, soft: bool = False, by_layer: bool = False, **decoding: Any) -> Callable[[], Any]:
        """`detect` with its inputs made ready, so that it can be timed."""
        if isinstance(detector, Receiver):
            return lambda: self._receive(detector, soft, decoding)
        inputs, prior = self.inputs(), self.prior if detector.takes_prior else None
        detector = detector.varied(qam=self.qam) if detector.qam != self.qam else detector
        asked = {"soft": soft and detector.has_llr, "by_layer": by_layer and detector.has_layers}
        return lambda: detector.detection(*inputs, prior=prior, **asked)

    def count(self, found: Detection) -> Counts:
        counts = count_errors(found.estimate, self.batch, self.qam, found.llr)
        return counts if found.layers is None else self.with_layers(counts, found.layers)

    def with_layers(self, counts: Counts, layers: Tensor) -> Counts:
        """With the errors that the detector would make if it stopped after each layer, in its best branch."""
        stops = layers.detach().movedim((-2, -1), (0, 1))
        each = [count_errors(best_fit(self.qam, branches, *self.batch[:2]), self.batch, self.qam) for branches in stops]
        symbols, bits = zip(*((own.symbol_errors, own.bit_errors) for own in each), strict=True)
        return replace(counts, layer_symbol_errors=symbols, layer_bit_errors=bits)

    @torch.no_grad()
    def trial(self, detector: Any, *, soft: bool = False, by_layer: bool = False) -> tuple[Detection, Counts]:
        """The answer, and its counts and time. The layers come from a call of their own, which changes neither."""
        found, seconds = timed(self.call(detector, soft=soft))
        counts = replace(self.count(found), seconds=seconds)
        if by_layer and getattr(detector, "has_layers", False):
            if (layers := self.detect(layers_of(detector), by_layer=True).layers) is None:
                raise ValueError("it declares has_layers, but its detection holds none")
            counts = self.with_layers(counts, layers)
        return found, counts

    def _receive(self, receiver: Receiver, soft: bool, decoding: Record) -> Detection:
        """The answers for the data vectors. The receiver is not told the noise."""
        assert self.slots is not None
        got = receiver(*self.slots[:3], warn=False, **decoding)
        return Detection(got.symbols[:, self.slots.data], got.llr[:, self.slots.data] if soft else None)


def count(detectors: Record, batches: Iterable[Draws]) -> dict[str, Counts]:
    """Each detector's errors on the same batches, which are drawn only once."""
    counts: dict[str, Counts] = defaultdict(Counts)
    for draws in batches:
        for name, detector in detectors.items():
            counts[name] += draws.trial(detector)[1]
    return counts


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return call(), time.perf_counter() - began
