"""From a checkpoint to its detector, and back."""

from pathlib import Path
from typing import Any

from l2box import checks
from l2box.catalog.kinds import DETECTORS, FREE_AFTER_TRAINING, kind_of
from l2box.catalog.own import as_detector, import_attribute, is_detector_class, names_code
from l2box.checks import Record
from l2box.detector import Detector
from l2box.evaluation.settings import plain
from l2box.files import migrations
from l2box.files.atomic import File
from l2box.files.checkpoints import Checkpoint, write_checkpoint
from l2box.general.building import build, changed, option_names
from l2box.general.model import STAGES
from l2box.qam import Orders, Qam
from l2box.receiver import Receiver


def save(detector: Detector | Receiver, path: File, *, overwrite: bool = False) -> Path:
    """Write a detector's options and weights as a checkpoint, for `load` and for training's `init`.

    Args:
        detector: any detector with parameters. One of your own class is read with `load(path, into=Mine())`.
            A receiver is saved without the detector inside it.
        overwrite: replace an existing file.

    >>> import l2box, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     l2box.load(save(l2box.load("unfolded", layers=3), f"{folder}/mine.ckpt")).layers
    3
    """
    if not isinstance(detector, Detector | Receiver):
        raise ValueError(f"save takes a detector and then a path, got {detector!r:.60} for the detector")
    weights = detector.state_dict()
    if not (list(detector.parameters()) or (kind_of(detector) == "custom" and weights)):
        raise ValueError(f"{detector.title} has no parameters to save: its options alone make it")
    link = getattr(detector, "trained_on", None) or {"qam": detector.qam.plain}
    options = {**detector.options, "qam": detector.qam.plain}
    return write_checkpoint(
        path, kind=kind_of(detector), detector=options, weights=weights, link=link, overwrite=overwrite
    )


def restore(checkpoint: Checkpoint, into: Any = None, qam: "Orders | None" = None, **changes: Any) -> Any:
    """The frozen detector that a checkpoint holds. The arguments are those of `load`."""
    if checkpoint.kind == "receiver":
        raise ValueError(f"{checkpoint.path} holds a receiver, where a detector's checkpoint is needed")
    trained = trained_orders(checkpoint)
    wanted = trained if qam is None else Qam(qam)
    _require_same_highest(checkpoint, trained, "qam is", wanted)
    orders = {"qam": wanted.plain}
    if into is None:
        detector = _built_in(checkpoint, changes | orders)
    else:
        detector = _own(checkpoint, into, changes, changed(checkpoint.detector, changes) | orders)
        _require_same_highest(checkpoint, trained, f"{detector.title} has qam", detector.qam)
    return load_weights(checkpoint, detector, given=into is not None)


def load_weights(checkpoint: Checkpoint, detector: Detector | Receiver, *, given: bool) -> Any:
    """`detector`, frozen, with a checkpoint's weights. It was `given` by the caller, or else built as the file says."""
    weights = migrations.weights(checkpoint.weights, detector.state_dict())
    if checkpoint.detector.get("blend") and not detector.options.get("search"):  # only the layers are wanted
        weights = {name: value for name, value in weights.items() if name.partition(".")[0] not in STAGES}
    if misfit := _misfit(weights, detector.state_dict()):
        if not given:
            raise ValueError(f"{checkpoint.path} is damaged: its weights do not fit its options")
        if checkpoint.kind == "custom":
            misfit += (
                ". Give it the options it was trained with, as in Mine(layers=4) or my_module:Mine:layers=4, "
                "and any parametrisation"
            )
        raise ValueError(f"the weights in {checkpoint.path} do not fit {detector.title}: {misfit}")
    detector.load_state_dict(weights)
    vars(detector).update(trained_on=checkpoint.link, checkpoint_hash=checkpoint.sha256)
    return detector.requires_grad_(False).eval()


def trained_orders(checkpoint: Checkpoint) -> Qam:
    try:
        return Qam(({"qam": 16} | checkpoint.link | checkpoint.detector)["qam"])
    except ValueError as error:
        raise ValueError(f"{checkpoint.path} is damaged: {error}") from error


def _require_same_highest(checkpoint: Checkpoint, trained: Qam, subject: str, wanted: Qam) -> None:
    if wanted.order != trained.order:
        rule = ": the highest of a list must be the checkpoint's order" if wanted.orders else ""
        raise ValueError(f"{checkpoint.path} was trained for {trained.order}-QAM, but {subject} {wanted.plain}{rule}")


def _built_in(checkpoint: Checkpoint, changes: Record) -> Detector:
    if checkpoint.kind not in DETECTORS:
        raise ValueError(
            f"{checkpoint.path} holds the weights of a detector of your own, and no code: name its class, "
            f"as load(path, into=Mine()) or {checkpoint.path}:into=my_module:Mine"
        )
    kind = DETECTORS[checkpoint.kind]
    names = option_names(kind)
    checks.known("checkpoint option", changes, ["qam", *(name for name in FREE_AFTER_TRAINING if name in names)])
    try:
        checks.known("option", checkpoint.detector, ["qam", *names])
        build(kind, **changed(checkpoint.detector, {}))
    except ValueError as error:
        raise ValueError(f"{checkpoint.path} is damaged: {error}") from error
    return build(kind, **changed(checkpoint.detector, changes))


def _own(checkpoint: Checkpoint, into: Any, changes: Record, stored: Record) -> Detector:
    """`into` as a detector. A class is built with the stored options, and a built detector must have them."""
    found = import_attribute(into) if isinstance(into, str) and names_code(into) else into
    if not isinstance(found, Detector) and not is_detector_class(found):
        raise ValueError(f"into must be an l2box.Detector, a subclass of it or my_module:Mine, got {into!r:.60}")
    detector = as_detector(into if isinstance(into, str) else "into", found, changes, stored)
    # The state_dict brings the first few. Of a built-in detector's checkpoint, the caller may want only a part.
    free = ["qam", "rho_box", "rho_sphere", "equilibrate", "by_precision", "backend", *changes]
    free += FREE_AFTER_TRAINING if checkpoint.kind != "custom" else ()
    for name, value in plain({"search": 0} | detector.options).items():
        if name not in free and plain(stored.get(name, value)) != value:
            raise ValueError(
                f"{checkpoint.path} was saved with {name} {stored[name]}, but {detector.title} has {value}: "
                "build it with the same options, or pass its class as into"
            )
    return detector


def _misfit(saved: Record, wanted: Record) -> str | None:
    """Found before anything is copied, so that a refusal leaves the caller's detector as it was."""
    for name in saved | wanted:
        if name not in saved or name not in wanted:
            return f"only the {'file' if name in saved else 'detector'} has {name}"
        if saved[name].shape != wanted[name].shape:
            return f"{name} is {tuple(saved[name].shape)} in the file and {tuple(wanted[name].shape)} in the detector"
        if saved[name].is_complex() and not wanted[name].is_complex():
            return f"{name} is complex in the file and real in the detector"
    return None
