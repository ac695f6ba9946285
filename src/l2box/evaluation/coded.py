"""Send codewords through a link, and count block errors after the detector and the decoder.

Every SNR sees the same codewords, channels and noise samples. So a channel that is slow to draw is drawn once, and
the gaps between curves are more precise than the rates themselves.
"""

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from l2box.evaluation.counts import count_flags, information_per_bit
from l2box.evaluation.framing import Framing
from l2box.evaluation.scoring import Counter, Scorer, batch_vectors
from l2box.evaluation.trial import Draws, timed
from l2box.link.draws import Batch, Slots
from l2box.link.link import Link
from l2box.link.seeds import generator_for
from l2box.qam import Qam
from l2box.receiver import MAX_DECODED, Receiver

KEPT_BYTES = 2**28  # of channels; any later ones are drawn again at each SNR


def coded_batch_vectors(link: Link, framing: Framing) -> int:
    """The whole frames that come nearest to an uncoded batch."""
    return framing.vectors * max(1, round(batch_vectors(link) / framing.vectors))


class _Decoder:
    """It keeps its state from pass to pass, so every detector gets the same number of its iterations."""

    def __init__(self, framing: Framing) -> None:
        self.framing = framing
        self.first: Any = None  # the LLRs of the first pass
        self.latest: Any = None  # what the latest pass decoded
        self.seconds = 0.0

    def run(self, llr: Tensor) -> None:
        self.first, state = (llr, None) if self.first is None else (self.first, self.latest.state)
        framing = self.framing
        self.latest, seconds = timed(lambda: framing.code.decode(framing.to_words(llr), framing.iterations, state))
        self.seconds += seconds

    def prior(self, whole: bool) -> Tensor:
        """The latest pass's posterior LLRs, or their extrinsic part, in the detector's shape."""
        return self.framing.to_vectors(self.latest.posterior if whole else self.latest.extrinsic).reshape(
            self.first.shape
        )


class CodedScorer(Scorer):
    """Scores detectors with a decoder behind them, which hands its LLRs back between passes."""

    def __init__(self, detectors: Mapping[str, Any], link: Link, settings: Mapping[str, Any], framing: Framing) -> None:
        super().__init__(detectors, link, settings)
        self.framing, self._analogue = framing, link.analogue()
        self._kept: dict[int, Any] = {}

    def draw(self, snr_db: float, index: int, channels: int) -> tuple[Draws, Counter]:
        framing, generator = self.framing, generator_for(self.settings["seed"], "test", index, "codewords")
        frames, count = self.size // framing.vectors, self.size // self.link.vectors_per_draw
        messages = torch.randint(2, (frames, len(framing.places), framing.k), generator=generator)
        bits = framing.to_vectors(framing.code.encode(messages.flatten(0, 1))).unflatten(0, (count, -1))
        n0 = self.link.users * 10 ** (-snr_db / 10)
        sent = self._vectors(index, bits, n0, generator) if self.link.slot is None else self._slots(index, bits, n0)
        draws, each = (
            Draws.of(self.link, self.link.converted(sent)).part(slice(channels)),
            count // frames,
        )  # channels in a frame

        def counted(name: str, start: int) -> dict[str, Any]:
            return self._count(name, draws.part(slice(start, None)), messages[start // each : channels // each])

        return draws, counted

    def _vectors(self, index: int, bits: Tensor, variance: float, generator: torch.Generator) -> Batch:
        (h, true_h), bits = self._channels(index), bits.squeeze(1)
        symbols, lead = Qam(self.link.qam).modulate(bits), bits.shape[:-2]
        n0 = torch.full(lead, variance, dtype=torch.float32)
        noise = torch.randn(*lead, self.link.antennas, dtype=torch.complex64, generator=generator)
        y = torch.einsum("...bu,...u->...b", true_h, symbols) + n0.sqrt()[..., None] * noise
        return Batch(y, h, n0, symbols, bits, true_h)

    def _slots(self, index: int, bits: Tensor, variance: float) -> Slots:
        slots = self._kept.get(index)
        if slots is None:
            generator = generator_for(self.settings["seed"], "test", index, "coded channels")
            slots = self._analogue.draw_slots(len(bits), 0, generator, bits=bits)
            if (len(self._kept) + 1) * sum(part.nbytes for part in slots) <= KEPT_BYTES:
                self._kept[index] = slots
        return slots.with_noise(torch.tensor(variance))

    def _channels(self, index: int) -> tuple[Tensor, Tensor]:
        """`h` and `true_h` of a batch."""
        if index in self._kept:
            return self._kept[index]
        generator = generator_for(self.settings["seed"], "test", index, "coded channels")
        drawn = self._analogue.draw(self.size, 0, generator)
        h = drawn.true_h if torch.equal(drawn.h, drawn.true_h) else drawn.h
        if (len(self._kept) + 1) * h.nbytes * (1 if h is drawn.true_h else 2) <= KEPT_BYTES:
            self._kept[index] = h, drawn.true_h
        return h, drawn.true_h

    def _count(self, name: str, draws: Draws, messages: Tensor) -> dict[str, Any]:
        batch, decoder, detector = draws.batch, _Decoder(self.framing), self.detectors[name]
        passes = self._receive if isinstance(detector, Receiver) else self._detect
        seconds = passes(detector, draws, decoder)
        first, decoded = decoder.first, decoder.latest
        wrong = decoded.messages.reshape(messages.shape) != messages
        failed = wrong.any(-1).sum(-1)  # blocks in each frame
        return asdict(count_flags((first > 0) != batch.bits, draws.qam)) | {
            "information": information_per_bit(first, batch.bits, draws.qam),
            "seconds": seconds,
            "frames": len(failed),
            "frame_errors": int(failed.count_nonzero()),
            "blocks": messages[..., 0].numel(),
            "block_errors": int(failed.sum()),
            "block_error_squares": int(failed.square().sum()),
            "message_bits": wrong.numel(),
            "message_bit_errors": int(wrong.sum()),
        }

    def _detect(self, detector: Any, draws: Draws, decoder: _Decoder) -> float:
        """Run the passes, and return the detector's seconds."""
        seconds = 0.0
        for index in range(self.settings["passes"]):
            if index == 0 or detector.takes_prior:
                prior = decoder.prior(detector.prefers_posterior).clamp(-MAX_DECODED, MAX_DECODED) if index else None
                y, h, n0 = draws.inputs()
                llr, taken = timed(partial(detector.llr, y, h, n0, prior=prior))
                seconds += taken
            decoder.run(llr.float())
        return seconds

    def _receive(self, receiver: Receiver, draws: Draws, decoder: _Decoder) -> float:
        """The same for a receiver, which calls the decoder between its passes."""
        assert draws.slots is not None
        data = draws.slots.data

        def decode(llr: Tensor) -> Tensor:
            decoder.run(llr[:, data])
            llr[:, data] = decoder.prior(whole=True)
            return llr

        found, seconds = timed(draws.call(receiver, soft=True, decode=decode, passes=self.settings["passes"]))
        seconds -= decoder.seconds
        decoder.run(found.llr)
        return seconds
