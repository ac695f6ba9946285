"""From names and checkpoints to detectors."""

import inspect
import os
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

from l2box import checks
from l2box.admm.model import AdmmDetector, Analytical, Unfolded
from l2box.detector import Detector
from l2box.files.checkpoints import Checkpoint, read_checkpoint
from l2box.files.shipped import checkpoint_names
from l2box.qam import Qam
from l2box.rivals import RIVALS

DETECTORS: dict[str, type[Detector]] = {"l2box": Analytical, "unfolded": Unfolded, **RIVALS}
PEERS = ("sionna-lmmse", "sionna-ep", "sionna-kbest")
_FREE_AFTER_TRAINING = ("backend", "guard", "tolerance")


def load(source: str | os.PathLike[str], /, qam: int | str | None = None, **options: Any) -> Detector:
    """A detector by name with its options, a shipped checkpoint by name, or a checkpoint file.

    `qam` is 16 by default, or a checkpoint's own. A checkpoint's parameters come frozen, and of its options
    only `backend`, `guard` and `tolerance` can be changed.
    """
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"a detector is given by a name or a checkpoint's path, got {source!r}")
    name = os.fspath(source)
    order = 16 if qam is None else qam
    if source in DETECTORS:
        checks.known(f"{name} option", options, option_names(DETECTORS[name]))
        return DETECTORS[name](order, **options)
    if source in PEERS:
        peer: Callable[..., Detector] = partial(import_module("l2box.sionna").Peer, name.removeprefix("sionna-"))
        return peer(order, **options)
    if not os.path.exists(name) and not os.path.dirname(name) and not name.endswith(".ckpt"):
        checks.known("detector or checkpoint", [name], [*DETECTORS, *PEERS, *checkpoint_names()])
    checks.known("checkpoint option", options, _FREE_AFTER_TRAINING)
    detector = restore(read_checkpoint(name), **options)
    if qam is not None and Qam(qam) != detector.qam:
        raise ValueError(f"{name} was trained for {detector.qam.order}-QAM, but qam is {Qam(qam).order}")
    return detector


def restore(checkpoint: Checkpoint, **changes: Any) -> Unfolded:
    """The frozen detector that a checkpoint holds."""
    try:
        checks.known("option", checkpoint.detector, ["qam", *option_names(Unfolded)])
        stored = Unfolded(**checkpoint.detector).options
    except ValueError as error:
        raise ValueError(f"{checkpoint.path} is damaged: {error}") from error
    detector = Unfolded(**(stored | changes))
    try:
        detector.load_state_dict(checkpoint.weights)
    except RuntimeError as error:
        raise ValueError(f"{checkpoint.path} is damaged: its weights do not fit its options") from error
    detector.trained_on, detector.checkpoint_hash = checkpoint.link, checkpoint.sha256
    return detector.requires_grad_(False).eval()


def option_names(kind: type[Detector]) -> list[str]:
    """The keywords that a detector takes, beside `qam`."""
    owners = (kind, AdmmDetector) if issubclass(kind, AdmmDetector) else (kind,)
    parameters = (each for owner in owners for each in inspect.signature(owner).parameters.values())
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
