"""Error counts on the validation draws, in the forms that the curves and figures need."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch

from l2box.evaluation.counts import Counts, wrong_bits
from l2box.problem import Detection
from l2box.training.data import Example, snr_of

BASELINES = ("mmse", "ep")  # that every run is compared with
SNR_BINS = 6
_RATES = ("ber", "ser", "information")


class Scores:
    """One detector's counts: by kind of link, and by SNR between `snr` dB."""

    def __init__(self, snr: tuple[float, float] = (0.0, 0.0)) -> None:
        self.snr, self.loss = snr, 0.0
        self.by_kind: dict[str, Counts] = defaultdict(Counts)
        self._snr_errors, self._snr_bits = torch.zeros(2, SNR_BINS, dtype=torch.int64)

    @property
    def counts(self) -> Counts:
        return sum(self.by_kind.values(), Counts())

    def add(self, example: Example, found: Detection, counts: Counts) -> None:
        batch, qam = example.batch, example.qam
        self.by_kind[example.kind] += counts
        (low, high), snr = self.snr, snr_of(batch).flatten().cpu()
        share = (snr - low) / (high - low) if high > low else torch.zeros_like(snr)
        bins = (share * SNR_BINS).long().clamp(0, SNR_BINS - 1)
        self._snr_errors.index_add_(0, bins, wrong_bits(found.estimate, batch, qam).sum((-2, -1)).flatten().cpu())
        self._snr_bits += bins.bincount(minlength=SNR_BINS) * int(qam.used(batch.symbols.shape[-1]).sum())

    def metrics(self) -> dict[str, float]:
        """The values of the curves, by tag."""
        parts = {"validation/": self.counts}
        if len(self.by_kind) > 1:
            parts |= {f"validation_by_link/{name}/": counts for name, counts in self.by_kind.items()}
        rates = {prefix + name: getattr(counts, name) for prefix, counts in parts.items() for name in _RATES}
        return {tag: value for tag, value in rates.items() if value is not None}

    def ber_by_snr(self) -> tuple[list[float], list[float]]:
        """The centres of the bins, and their rates. An empty bin gives NaN."""
        low, high = self.snr
        centres = low + (high - low) * (torch.arange(SNR_BINS) + 0.5) / SNR_BINS
        return centres.tolist(), (self._snr_errors / self._snr_bits).tolist()


def score(detector: Any, examples: Iterable[Example], snr: tuple[float, float]) -> Scores:
    """The scores of a detector that is not in training."""
    scores = Scores(snr)
    for example in examples:
        scores.add(example, *example.trial(detector, soft=True, by_layer=True))
    return scores
