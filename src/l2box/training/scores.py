"""Error counts on the validation draws, in the forms that the curves and figures need."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from l2box.admm.factor import System, make_system
from l2box.admm.model import Unfolded
from l2box.admm.solver import best_candidate, iterate
from l2box.evaluation.counts import Counts, tally, wrong_bits
from l2box.link.link import Batch
from l2box.qam import Qam

SNR_BINS = 6


@dataclass
class Scores:
    snr: list[float]  # the lowest and highest, in dB
    loss: float = 0.0
    counts: Counts = field(default_factory=Counts)
    layer_errors: Tensor = field(default_factory=lambda: torch.zeros(1))  # bit errors after each layer
    snr_errors: Tensor = field(default_factory=lambda: torch.zeros(SNR_BINS))
    snr_bits: Tensor = field(default_factory=lambda: torch.zeros(SNR_BINS))

    def add(self, estimates: Iterable[Tensor], batch: Batch, qam: Qam) -> None:
        """Count a batch, from the (C, M, U) estimates after each layer."""
        errors = []
        for estimate in estimates:
            wrong = wrong_bits(estimate, batch, qam)
            errors.append(int(wrong.sum()))
        self.counts += tally(wrong)
        self.layer_errors = self.layer_errors + torch.tensor(errors)
        low, high = self.snr
        snr = 10 * (batch.symbols.shape[-1] / batch.n0.flatten().cpu()).log10()
        share = (snr - low) / (high - low) if high > low else torch.zeros_like(snr)
        bins = (share * SNR_BINS).long().clamp(0, SNR_BINS - 1)
        self.snr_errors.index_add_(0, bins, wrong.sum((-2, -1)).flatten().to(self.snr_errors))
        self.snr_bits += bins.bincount(minlength=SNR_BINS) * wrong[0, 0].numel()

    def add_layers(self, system: System, planes: list[Tensor], guard: bool, batch: Batch) -> None:
        """Count what the detector would return if it stopped after each layer."""
        self.add((best_candidate(system, x, guard) for x in planes), batch, system.qam)

    def ber_by_layer(self) -> list[float]:
        return (self.layer_errors / self.counts.bits).tolist()

    def ber_by_snr(self) -> tuple[list[float], list[float]]:
        """The centres of the bins, and their rates. An empty bin gives NaN."""
        low, high = self.snr
        centres = low + (high - low) * (torch.arange(SNR_BINS) + 0.5) / SNR_BINS
        return centres.tolist(), (self.snr_errors / self.snr_bits).tolist()


def run_layers(detector: Unfolded, batch: Batch) -> tuple[System, list[Tensor]]:
    """The problem, and its bit planes after each layer."""
    system = make_system(batch.y, batch.h[:, 0], detector.qam, detector.equilibrate)
    return system, [state.x for state in iterate(system, detector.schedule(batch.y))]
