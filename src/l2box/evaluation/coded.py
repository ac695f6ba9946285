"""Send codewords through a link, and count block errors after the detector and the decoder.

Every SNR sees the same codewords, channels and noise samples. So a channel that is slow to draw is drawn once, and
the gaps between curves are more precise than the rates themselves.
"""

from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from l2box.checks import Record
from l2box.evaluation.counts import count_flags, information_per_bit
from l2box.evaluation.framing import Framing
from l2box.evaluation.options import SweepOptions
from l2box.evaluation.scoring import Counter, Scorer
from l2box.evaluation.trial import Draws, timed
from l2box.link.draws import Batch
from l2box.link.link import Link
from l2box.link.seeds import generator_for
from l2box.qam import Qam
from l2box.receiver import MAX_DECODED, Receiver

KEPT_BYTES = 2**28  # of channels; any later ones are drawn again at each SNR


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
        words = self.latest.posterior if whole else self.latest.extrinsic
        return self.framing.to_vectors(words).view_as(self.first)


class CodedScorer(Scorer):
    """Scores detectors with a decoder behind them, which hands its LLRs back between passes."""

    def __init__(self, detectors: Record, link: Link, options: SweepOptions, framing: Framing) -> None:
        super().__init__(detectors, link, options, framing.vectors)
        self.framing, self._analogue = framing, link.analogue()
        self._kept: dict[int, Any] = {}

    def draw(self, snr_db: float, index: int, channels: int) -> tuple[Draws, Counter]:
        framing, link = self.framing, self.link
        generator = generator_for(self.options.seed, "test", index, "codewords")
        each = framing.vectors // link.vectors_per_draw  # channels in a frame
        frames = self.size // framing.vectors
        messages = torch.randint(2, (frames, len(framing.places), framing.k), generator=generator)
        bits = framing.to_vectors(framing.code.encode(messages.flatten(0, 1))).unflatten(0, (frames * each, -1))

        kept = self._kept.get(index) or self._draw_once(index, bits)
        n0 = torch.tensor(link.users * 10 ** (-snr_db / 10), dtype=torch.float32)
        sent = kept.with_noise(n0) if link.slot else self._vectors(bits.squeeze(1), kept, n0, generator)
        draws = Draws.of(link, link.converted(sent)).part(slice(channels))

        def count(name: str, start: int) -> Record:
            return self._count(name, draws.part(slice(start, None)), messages[start // each : channels // each])

        return draws, count

    def _draw_once(self, index: int, bits: Tensor) -> Any:
        """What a batch has at every SNR: its whole slots, or else its `h` and `true_h`."""
        generator = generator_for(self.options.seed, "test", index, "coded channels")
        if self.link.slot:
            parts: Any = self._analogue.draw_slots(len(bits), 0, generator, bits=bits)
        else:
            drawn = self._analogue.draw(self.size, 0, generator)
            parts = drawn.h, drawn.true_h
        sizes = {part.data_ptr(): part.nbytes for part in parts}  # h may be true_h itself
        if (len(self._kept) + 1) * sum(sizes.values()) <= KEPT_BYTES:
            self._kept[index] = parts
        return parts

    def _vectors(self, bits: Tensor, channels: Any, n0: Tensor, generator: torch.Generator) -> Batch:
        h, true_h = channels
        symbols, lead = Qam(self.link.qam).modulate(bits), bits.shape[:-2]
        noise = torch.randn(*lead, self.link.antennas, dtype=torch.complex64, generator=generator)
        y = torch.einsum("...bu,...u->...b", true_h, symbols) + n0.sqrt() * noise
        return Batch(y, h, n0.expand(lead), symbols, bits, true_h)

    def _count(self, name: str, draws: Draws, messages: Tensor) -> Record:
        batch, decoder, detector = draws.batch, _Decoder(self.framing), self.detectors[name]
        passes = self._receive if isinstance(detector, Receiver) else self._detect
        seconds = passes(detector, draws, decoder)
        first, wrong = decoder.first, decoder.latest.messages.reshape_as(messages) != messages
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
        for index in range(self.options.passes):
            if index == 0 or detector.takes_prior:
                prior = decoder.prior(detector.prefers_posterior).clamp(-MAX_DECODED, MAX_DECODED) if index else None
                llr, taken = timed(partial(detector.llr, *draws.inputs(), prior=prior))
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

        found, seconds = timed(draws.call(receiver, soft=True, decode=decode, passes=self.options.passes))
        seconds -= decoder.seconds
        decoder.run(found.llr)
        return seconds
