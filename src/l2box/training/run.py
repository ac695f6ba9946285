"""A training run and its folder."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from l2box import checks
from l2box.catalog import load
from l2box.detector import Detector
from l2box.files.atomic import check_output
from l2box.files.checkpoints import BEST, LAST, Checkpoint, read_checkpoint
from l2box.files.yaml_text import write_yaml
from l2box.syntax import parse_spec
from l2box.training.config import BUILT_IN, CUSTOM, merge, read_config
from l2box.training.job import Job, seeded
from l2box.training.losses import Loss
from l2box.training.start import inherited, start_from

CONFIG = "config.yaml"
_CODE = ("detector", "loss")
Source = str | os.PathLike[str] | Mapping[str, Any] | None


def train(
    config: Source = None,
    *,
    out: str | os.PathLike[str],
    resume: bool = False,
    progress: bool = True,
    callbacks: Sequence[Any] = (),
    logger: Any = None,
    **settings: Any,
) -> Path:
    """Train a detector in the folder `out`, and return the path of its best checkpoint.

    Args:
        config: a shipped config's name, a YAML file or a dict. With `init` and no config, the run takes its other
            settings from that checkpoint.
        resume: continue the run in `out`. Whatever was given as code or as arrays must be given again.
        progress: show a progress bar.
        callbacks: Lightning callbacks, beside the run's own.
        logger: a Lightning logger or a list of them, beside TensorBoard's.
        **settings: override the config. Three of them also take objects. `detector` may be any `Detector` with
            parameters, and is trained in place. `loss` may be a function `(detection, batch) -> scalar`. `channel`
            may be whatever `Link` takes.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     load(train(antennas=4, users=2, layers=3, steps=2, out=folder, progress=False)).layers
    3
    """
    return Run(config, out, resume, settings).execute(progress, callbacks, logger)


class Run:
    """Settles what is to be trained, and from which step. Nothing is written until `execute`."""

    def __init__(self, config: Source, out: str | os.PathLike[str], resume: bool, settings: dict[str, Any]) -> None:
        self.folder = checks.path("out", out)
        self.step = 0  # the steps done so far
        self.init: Checkpoint | None = None
        if isinstance(config, Mapping):  # it comes from Python too, so it may hold code
            settings = {name: config[name] for name in _CODE if name in config} | settings
            config = {name: value for name, value in config.items() if name not in _CODE}
        settings = {name: value for name, value in settings.items() if value is not None or name not in _CODE}
        given = [settings] if config is None else [read_config(config), settings]
        present = [self.folder / name for name in (LAST, BEST, CONFIG) if os.path.lexists(self.folder / name)]
        self.resumes = checks.flag("resume", resume) and bool(present)
        if resume and not present and not any(given):
            raise ValueError(f"there is no run to resume in {self.folder}")
        saved = read_checkpoint(present[0]) if self.resumes and present[0].name != CONFIG else None
        on_disk = read_config(self.folder / CONFIG) if self.resumes and (self.folder / CONFIG).exists() else {}
        if self.resumes:
            before = [_as_started(saved) | {"trainer": {}} if saved else {}, on_disk]
        elif config is None and isinstance(settings.get("init"), str | os.PathLike):
            self.init = read_checkpoint(settings["init"])
            before = [inherited(self.init, settings)]
        else:
            before = []
        detector, loss = _take_code(settings, [*before, *given])
        with _asking_for_sizes(settings if self.init else None):
            self.config = merge(*before, *given)
        if self.resumes:
            self._check_unchanged(_as_started(saved) if saved else on_disk, saved)
        elif present and self.config.is_first_process():
            check_output(present[0], overwrite=False, remedy="pass --resume to go on with it")
        self.job = Job(self.config, detector, loss)
        if saved is not None and saved.step:
            start_from(saved, self.job.detector)

    def execute(self, progress: bool, callbacks: Sequence[Any] = (), logger: Any = None) -> Path:
        if self.config.init is not None and not self.step:
            start_from(self.init or read_checkpoint(self.config.init), self.job.detector)
        if self.step < self.config.steps:
            check_output(self.folder / LAST, overwrite=True)
            _ = self.job.examples.validation  # a link that cannot be drawn from must fail before the folder is made
            if CUSTOM in (self.config.detector, self.config.loss):
                self.job.check_gradient()
            from l2box.training.fit import fit  # Lightning takes seconds to import, so mistakes are refused first

            # Lightning would take a relative path with a colon for a URL.
            self.step = fit(self.job, self.folder.absolute(), self.step, self._claim, progress, callbacks, logger)
        return self.folder / BEST

    def _check_unchanged(self, started: dict[str, Any], saved: Checkpoint | None) -> None:
        """Only the trainer options of a resumed run may change."""
        new = self.config.plain()
        with suppress(ValueError):  # for a channel that was given in Python; a run wrote that config, so it is plain
            started = merge(started).plain()
        for name, value in started.items():
            if name != "trainer" and value != new.get(name):
                raise ValueError(
                    f"{self.folder} was started with {name} {value}, not {new.get(name)}: "
                    "resume it unchanged, or start another run from it with --init"
                )
        if saved is not None and saved.step:
            if saved.path.name != LAST or not saved.resumable:
                advice = f"start another run with --init {saved.path}"
                raise ValueError(f"{self.folder} has no whole {LAST} to resume: {advice}")
            if saved.link.get("channel_sha256") != self.config.trained_on().get("channel_sha256"):
                raise ValueError(
                    f"the channels in {new['channel']}, or their split, have changed since {self.folder} began"
                )
            self.step = saved.step

    def _claim(self) -> None:
        """Write the config, once and for all. Of two new runs in one folder, the second fails here."""
        if self.config.is_first_process() and not (self.resumes and (self.folder / CONFIG).exists()):
            write_yaml(self.folder / CONFIG, self.config.plain())


@contextmanager
def _asking_for_sizes(settings: Mapping[str, Any] | None) -> Iterator[None]:
    """Where a new channel does not fit the sizes that a run took from `init`, say whose they are."""
    try:
        yield
    except ValueError as error:
        unstated = [f"--{name}" for name in ("antennas", "users") if settings and name not in settings]
        if unstated and re.search(r"\d antennas and", str(error)):
            origin = "the starting checkpoint filled in what was left out"
            raise ValueError(f"give {' and '.join(unstated)} for this channel: {origin}, and {error}") from error
        raise


def _as_started(saved: Checkpoint) -> dict[str, Any]:
    """A run's settings.

    Those of format version 1 never told the detector of an estimation error. Those without a `validation_seed`
    validated on the draws of their own seed.
    """
    untold = saved.format_version == 1 and saved.config.get("estimation_error") is not None
    own_draws = {"validation_seed": saved.config["seed"]} if "seed" in saved.config else {}
    return own_draws | saved.config | ({"unstated_error": 1.0} if untold else {})


def _take_code(settings: dict[str, Any], layers: list[dict[str, Any]]) -> tuple[Detector | None, Loss | None]:
    """Take the caller's detector and loss out of `settings`, the last of `layers`, and leave a mark for each."""
    detector, loss = settings.get("detector"), settings.get("loss")
    named = {name: value for layer in layers for name, value in layer.items()}
    if isinstance(detector, str) and parse_spec(detector)[0] not in (*BUILT_IN, CUSTOM):
        with seeded(checks.integer("seed", named.get("seed", 0), 0, checks.MAX_SEED)):
            detector = load(detector, named.get("qam"))
    if isinstance(detector, Detector):
        settings |= {"detector": CUSTOM} | ({} if "qam" in named else {"qam": detector.qam.plain})
    elif not isinstance(detector, str | None):
        raise ValueError(f"detector must be a name or an instance of l2box.Detector, got {detector!r}")
    if callable(loss):
        settings["loss"] = CUSTOM
    return detector if isinstance(detector, Detector) else None, loss if callable(loss) else None
