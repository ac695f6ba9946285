"""A finished run beside its baselines, on draws that neither training nor tuning has seen."""

import warnings
from copy import deepcopy
from typing import NamedTuple

import torch

from l2box.catalog import load, restore
from l2box.detector import Detector
from l2box.evaluation.counts import Counts, count_errors
from l2box.evaluation.tuning import Tuned, tune
from l2box.files.checkpoints import Checkpoint, read_checkpoint
from l2box.receiver import Receiver
from l2box.syntax import format_spec
from l2box.training.config import Config
from l2box.training.job import Job
from l2box.training.scores import RIVALS
from l2box.training.start import start_from

BATCHES = 32  # each as large as an eighth of the validation set, and shared among the kinds of link


class Comparison(NamedTuple):
    counts: dict[str, Counts]
    best_constants: str | None  # as `l2box ber` takes it; only the unfolded detector on one link has any


def compare_run(job: Job, saved: Checkpoint) -> Comparison:
    """Count the errors of the job's checkpoint `saved`, where it started from, the best constants and the rivals."""
    config, constants = job.config, None
    detectors = {"trained": deepcopy(job.untrained), **_starting_checkpoint(job), "untrained": job.untrained}
    detectors["trained"].load_state_dict(saved.weights)
    if config.detector == "unfolded" and not config.varies:
        constants, tuned = _best_constants(config, job.examples.snr_range)
        detectors["best constants"] = tuned.detector
    slots = config.kinds[0].links.slot is not None
    detectors |= {f"{name}, told the channel" if slots else name: load(name, config.qam) for name in RIVALS}
    channels = max(1, config.validation_channels // (BATCHES if slots else 8))  # a slot holds hundreds of vectors
    counts = dict.fromkeys(detectors, Counts())
    with torch.no_grad():
        for index in range(max(BATCHES, len(config.kinds))):
            kind = config.kinds[index % len(config.kinds)]
            example = job.examples.draw(kind, channels, "test", index, "comparison")
            for name, detector in detectors.items():
                counts[name] += count_errors(example.detect(detector, soft=False).estimate, example.batch, example.qam)
    return Comparison(counts, constants)


def _starting_checkpoint(job: Job) -> dict[str, Detector | Receiver]:
    """The row for `init`, as that file holds it: the run may have other layers or options."""
    if job.config.init is None:
        return {}
    try:
        saved, detector = read_checkpoint(job.config.init), deepcopy(job.untrained)
        if saved.kind == "unfolded":
            detector = restore(saved)
        else:
            start_from(saved, detector)
    except ValueError as error:  # a resumed run no longer needs the file
        warnings.warn(f"the table has no row for the starting checkpoint: {error}", stacklevel=1)
        return {}
    return {"starting checkpoint": detector}


def _best_constants(config: Config, snr: tuple[float, float]) -> tuple[str, Tuned]:
    """They get as many iterations as the model has layers, and its other options."""
    link, options = config.link(), ("equilibrate", "guard", "search", "restarts")
    fixed = {"iterations": config.layers} | {name: value for name in options if (value := getattr(config, name))}
    start = load("l2box", config.qam, rho_box=config.rho_box, rho_sphere=config.rho_sphere, **fixed)
    vectors = config.validation_channels * link.vectors_per_channel
    tuned = tune(start, link, snr, seed=config.validation_seed, vectors=vectors)
    return format_spec("l2box", fixed | tuned.options), tuned
