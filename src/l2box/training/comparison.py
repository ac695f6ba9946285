"""A finished run beside its baselines, on draws that neither training nor tuning has seen."""

import warnings
from copy import deepcopy
from typing import Any

from l2box.catalog import load
from l2box.catalog.saved import restore
from l2box.checks.syntax import format_spec
from l2box.evaluation.counts import Counts
from l2box.evaluation.trial import count
from l2box.evaluation.tuning import tune
from l2box.files.checkpoints import Checkpoint, read_checkpoint
from l2box.general.building import layers_of
from l2box.training.run import Run
from l2box.training.scores import BASELINES
from l2box.training.start import start_from

BATCHES = 32  # each as large as an eighth of the validation set, and shared among the kinds of link


def compare_run(run: Run, saved: Checkpoint) -> tuple[dict[str, Counts], str | None]:
    """The errors of the checkpoint `saved`, of where it started from, of the best constants and of the baselines.

    Beside them come those constants, as `l2box ber` takes them. Only the unfolded detector on one link has any.
    """
    config, constants = run.config, None
    detectors = {"trained": deepcopy(run.untrained), **_starting_checkpoint(run), "untrained": run.untrained}
    start_from(saved, detectors["trained"], run.examples)
    if config.detector == "unfolded" and not config.varies:
        constants, detectors["best constants"] = _best_constants(run)
    slots = config.kinds[0].slot is not None
    detectors |= {f"{name}, told the channel" if slots else name: load(name, config.qam) for name in BASELINES}
    channels = max(1, config.validation_channels // (BATCHES if slots else 8))  # a slot holds hundreds of vectors
    kinds = [config.kinds[index % len(config.kinds)] for index in range(max(BATCHES, len(config.kinds)))]
    batches = (run.examples.draw(kind, channels, "test", index, "comparison") for index, kind in enumerate(kinds))
    return count(detectors, batches), constants


def _starting_checkpoint(run: Run) -> dict[str, Any]:
    """The row for `init`, as that file holds it: the run may have other layers or options."""
    if run.config.init is None:
        return {}
    try:
        saved, detector = read_checkpoint(run.config.init), deepcopy(run.untrained)
        if saved.kind == "unfolded":
            detector = restore(saved)
        else:
            start_from(saved, detector, run.examples)
    except ValueError as error:  # a resumed run no longer needs the file
        warnings.warn(f"the table has no row for the starting checkpoint: {error}", stacklevel=1)
        return {}
    return {"starting checkpoint": detector}


def _best_constants(run: Run) -> tuple[str, Any]:
    """They get as many iterations as the model has layers, and its other options."""
    config, options = run.config, ("equilibrate", "by_precision", "guard", "search", "restarts")
    fixed = {"iterations": config.layers} | {name: value for name in options if (value := getattr(config, name))}
    rho_box, rho_sphere = (each[0] for each in layers_of(run.untrained).penalties())
    start = load("l2box", config.qam, rho_box=rho_box, rho_sphere=rho_sphere, **fixed)
    vectors = config.validation_channels * config.link().vectors_per_channel
    tuned = tune(start, config.link(), run.examples.snr_range, seed=config.validation_seed, vectors=vectors)
    return format_spec("l2box", fixed | tuned.options), tuned.detector
