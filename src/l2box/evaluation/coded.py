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

from l2box.detector import Detector
from l2box.evaluation.counts import information_per_bit, tally
from l2box.evaluation.framing import Framing
from l2box.evaluation.functions import checked_answer
from l2box.evaluation.scoring import Counter, Fields, Scorer, batch_vectors, cut
from l2box.link.link import Batch, Link
from l2box.link.seeds import generator_for

KEPT_BYTES = 2**28  # of channels; any later ones are drawn again at each SNR
MAX_PRIOR = 20.0  # a decoder's certainty counts its own input many times, and must not outweigh every observation


def coded_batch_vectors(link: Link, framing: Framing) -> int:
    """The whole frames that come nearest to an uncoded batch."""
    return framing.vectors * max(1, round(batch_vectors(link) / framing.vectors))


class CodedScorer(Scorer):
    """Scores detectors with a decoder behind them, which hands its LLRs back between passes."""

    def __init__(
        self, detectors: Mapping[str, Detector], link: Link, settings: Mapping[str, Any], framing: Framing
    ) -> None:
        super().__init__(detectors, link, settings)
        self.framing = framing
        self._kept: dict[int, tuple[Tensor, Tensor]] = {}

    def draw(self, snr_db: float, index: int, channels: int) -> tuple[Batch, Counter]:
        framing, generator = self.framing, generator_for(self.settings["seed"], "test", index, "codewords")
        h, true_h = self._channels(index)
        lead = (len(h),) if self.link.vectors_per_channel == 1 else (len(h), self.link.vectors_per_channel)
        frames = self.size // framing.vectors
        messages = torch.randint(2, (frames, len(framing.places), framing.k), generator=generator)
        bits = framing.to_vectors(framing.code.encode(messages.flatten(0, 1))).unflatten(0, lead)
        symbols = self.qam.modulate(bits)
        n0 = torch.full(lead, self.link.users * 10 ** (-snr_db / 10), dtype=torch.float32)
        noise = torch.randn(*lead, self.link.antennas, dtype=torch.complex64, generator=generator)
        y = torch.einsum("...bu,...u->...b", true_h, symbols) + n0.sqrt()[..., None] * noise
        batch = cut(Batch(y, h, n0, symbols, bits, true_h), None, channels)
        each = len(h) // frames  # channels in a frame

        def count(name: str, start: int) -> Fields:
            return self._receive(name, cut(batch, start, None), messages[start // each : channels // each])

        return batch, count

    def _channels(self, index: int) -> tuple[Tensor, Tensor]:
        """`h` and `true_h` of a batch."""
        if index in self._kept:
            return self._kept[index]
        drawn = self.link.draw(self.size, 0, generator_for(self.settings["seed"], "test", index, "coded channels"))
        h = drawn.true_h if torch.equal(drawn.h, drawn.true_h) else drawn.h
        if (len(self._kept) + 1) * h.nbytes * (1 if h is drawn.true_h else 2) <= KEPT_BYTES:
            self._kept[index] = h, drawn.true_h
        return h, drawn.true_h

    def _receive(self, name: str, batch: Batch, messages: Tensor) -> Fields:
        """The decoder keeps its state from pass to pass, so every detector gets the same number of its iterations."""
        detector, framing = self.detectors[name], self.framing
        first, seconds = self._llr(name, batch, None)
        decoded = framing.code.decode(framing.to_words(first), framing.iterations)
        llr = first
        for _ in range(self.settings["passes"] - 1):
            if detector.takes_prior:
                words = decoded.posterior if detector.prefers_posterior else decoded.extrinsic
                prior = framing.to_vectors(words.clamp(-MAX_PRIOR, MAX_PRIOR)).reshape(llr.shape)
                llr, taken = self._llr(name, batch, prior)
                seconds += taken
            decoded = framing.code.decode(framing.to_words(llr), framing.iterations, decoded.state)

        wrong = decoded.messages.reshape(messages.shape) != messages
        failed = wrong.any(-1).sum(-1)  # blocks in each frame
        return asdict(tally((first > 0) != batch.bits, self.qam)) | {
            "information": information_per_bit(first, batch.bits, self.qam),
            "seconds": seconds,
            "frames": len(failed),
            "frame_errors": int(failed.count_nonzero()),
            "blocks": messages[..., 0].numel(),
            "block_errors": int(failed.sum()),
            "block_error_squares": int(failed.square().sum()),
            "message_bits": wrong.numel(),
            "message_bit_errors": int(wrong.sum()),
        }

    def _llr(self, name: str, batch: Batch, prior: Tensor | None) -> tuple[Tensor, float]:
        call = self.detectors[name].llr if prior is None else partial(self.detectors[name].llr, prior=prior)
        llr, seconds = self.timed((name, prior is None), call, batch)
        return checked_answer("the LLRs", llr, tuple(batch.bits.shape)).cpu().float(), seconds
