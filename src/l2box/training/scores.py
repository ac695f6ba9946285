"""Error counts on the validation draws, in the forms that the curves and figures need."""

from collections import defaultdict
from collections.abc import Iterable

import torch

from l2box.detector import Detector
from l2box.evaluation.counts import Counts, count_errors, wrong_bits
from l2box.evaluation.layers import count_by_layer
from l2box.problem import Detection
from l2box.qam import Qam
from l2box.receiver import Receiver
from l2box.training.data import Example, snr_of

RIVALS = ("mmse", "ep")  # that every run is compared with
SNR_BINS = 6
_RATES = ("ber", "ser", "information")


class Scores:
    """One detector's counts: in all, and by kind of link, by layer and by SNR between `snr` dB."""

    def __init__(self, snr: tuple[float, float] = (0.0, 0.0)) -> None:
        self.snr, self.loss = snr, 0.0
        self.by_kind: dict[str, Counts] = defaultdict(Counts)
        self.by_layer: dict[int, Counts] = defaultdict(Counts)
        self._snr_errors, self._snr_bits = torch.zeros(2, SNR_BINS, dtype=torch.int64)

    @property
    def counts(self) -> Counts:
        return sum(self.by_kind.values(), Counts())

    def add(self, found: Detection, example: Example) -> None:
        batch, qam = example.batch, Qam(example.qam)
        self.by_kind[example.kind] += count_errors(found.estimate, batch, qam, found.llr)
        for layer, counts in enumerate([] if found.layers is None else count_by_layer(found.layers, batch, qam), 1):
            self.by_layer[layer] += counts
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


@torch.no_grad()
def score(detector: Detector | Receiver, examples: Iterable[Example], snr: tuple[float, float]) -> Scores:
    """The scores of a detector that is not in training."""
    scores = Scores(snr)
    for example in examples:
        scores.add(
            example.detect(detector, soft=isinstance(detector, Receiver) or detector.has_llr, by_layer=True), example
        )
    return scores
