"""A finished run beside its baselines, on draws that neither training nor tuning has seen."""

from typing import NamedTuple

from l2box.catalog import load, restore
from l2box.evaluation.counts import Counts, count_errors
from l2box.evaluation.tuning import tune
from l2box.files.checkpoints import Checkpoint
from l2box.link.seeds import generator_for
from l2box.syntax import format_spec
from l2box.training.config import merge

BATCHES = 32  # each as large as an eighth of the validation set


class Comparison(NamedTuple):
    counts: dict[str, Counts]
    best_constants: str  # as `l2box ber` takes it


def compare_run(saved: Checkpoint) -> Comparison:
    """The best constants get as many iterations as the model has layers, and its `equilibrate` and `guard`."""
    config = merge(saved.config)
    link, snr = config.link(), (config.snr[0], config.snr[1])
    fixed = {"iterations": config.layers} | {name: True for name in ("equilibrate", "guard") if getattr(config, name)}
    constants = load("l2box", config.qam, rho_box=config.rho_box, rho_sphere=config.rho_sphere, **fixed)
    tuned = tune(constants, link, snr, seed=config.seed, vectors=config.validation_channels * link.vectors_per_channel)
    detectors = {
        "trained": restore(saved),
        "untrained": config.detector().requires_grad_(False),
        "best constants": tuned.detector,
        "mmse": load("mmse", config.qam),
    }
    counts = dict.fromkeys(detectors, Counts())
    vectors = link.vectors_per_channel * max(1, config.validation_channels // 8)
    for index in range(BATCHES):
        batch = link.draw(vectors, snr, generator_for(config.seed, "test", index, "comparison"))
        for name, detector in detectors.items():
            counts[name] += count_errors(detector(batch.y, batch.h, batch.n0), batch, config.qam)
    return Comparison(counts, format_spec("l2box", fixed | tuned.options))
