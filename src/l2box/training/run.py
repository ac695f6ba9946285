"""A training run and its folder."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

from l2box import checks
from l2box.catalog import load
from l2box.checks.syntax import parse_spec
from l2box.detector import Detector
from l2box.files import migrations
from l2box.files.atomic import File, check_output
from l2box.files.checkpoints import BEST, LAST, Checkpoint, read_checkpoint
from l2box.files.yaml_text import write_yaml
from l2box.general.building import layers_of, schedule_of
from l2box.link.seeds import seeded
from l2box.training.config import BUILT_IN, FOR_PENALTIES, Config, merge, read_config
from l2box.training.data import Examples
from l2box.training.settings import CUSTOM
from l2box.training.start import check_trainable, inherited, start_from

CONFIG = "config.yaml"
Source = File | Mapping[str, Any] | None
Layers = list[dict[str, Any]]  # of settings, each of which overrides those before it


def train(
    config: Source = None,
    *,
    out: File,
    resume: bool = False,
    progress: bool = True,
    callbacks: Sequence[Any] = (),
    logger: Any = None,
    **settings: Any,
) -> Path:
    """Train a detector in the folder `out`, and return the path of its best checkpoint.

    Ctrl-C saves the run, and then raises `KeyboardInterrupt`.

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

    def __init__(self, config: Source, out: File, resume: bool, settings: dict[str, Any]) -> None:
        self.folder = checks.path("out", out)
        self.step = 0  # the steps done so far
        self.detector: Any = None
        self.loss: Any = None
        given = _given(config, settings)
        present = [self.folder / name for name in (LAST, BEST, CONFIG) if os.path.lexists(self.folder / name)]
        self.resumes = checks.flag("resume", resume) and bool(present)
        if resume and not present and not any(given):
            raise ValueError(f"there is no run to resume in {self.folder}")

        saved = read_checkpoint(present[0]) if self.resumes and present[0].name != CONFIG else None
        self.config = self._resumed_config(given, saved) if self.resumes else self._new_config(given)
        if present and not self.resumes and self.config.is_first_process():
            check_output(present[0], overwrite=False, remedy="pass --resume to go on with it")
        if self.config.loss == CUSTOM and self.loss is None:
            raise ValueError("this run has a loss of your own: give it, as in l2box.train(..., loss=my_loss)")

        self.detector = self.config.untrained() if self.detector is None else self.detector
        check_trainable(self.detector, self.config)
        self.untrained = deepcopy(self.detector).requires_grad_(False).eval()
        self.examples = Examples(self.config, self.detector)
        if saved is not None and (saved.step or not saved.config):  # a file that no run wrote is refused there
            self._continue_from(saved)
        elif self.config.init is not None:
            start_from(read_checkpoint(self.config.init), self.detector, self.examples)
            if self.config.shared and (schedule := schedule_of(self.detector)):
                schedule.tie_layers()  # or the starting point, which may stay the best, would not be shared

    def execute(self, progress: bool, callbacks: Sequence[Any] = (), logger: Any = None) -> Path:
        if self.step < self.config.steps:
            check_output(self.folder / LAST, overwrite=True)
            _ = self.examples.validation  # a link that cannot be drawn from must fail before the folder is made
            from l2box.training.fit import fit  # Lightning takes seconds to import, so mistakes are refused first

            self.step = fit(self, progress, callbacks, logger)
        return self.folder / (BEST if (self.folder / BEST).exists() or not self.resumes else LAST)

    def claim(self) -> None:
        """Write the config, once and for all. Of two new runs in one folder, the second fails here."""
        if self.config.is_first_process() and not (self.resumes and (self.folder / CONFIG).exists()):
            write_yaml(self.folder / CONFIG, self.config.plain())

    def _new_config(self, given: Layers) -> Config:
        """Without a config, the starting checkpoint fills in what the settings leave out."""
        settings = given[-1]
        if len(given) > 1 or not isinstance(settings.get("init"), str | os.PathLike):
            return self._merged(given)
        start = inherited(read_checkpoint(settings["init"]), settings)
        try:
            return self._merged([start, settings])
        except ValueError as error:
            unstated = [f"--{name}" for name in ("antennas", "users") if name not in settings]
            if unstated and re.search(r"\d antennas and", str(error)):
                origin = "the starting checkpoint filled in what was left out"
                raise ValueError(f"give {' and '.join(unstated)} for this channel: {origin}, and {error}") from error
            raise

    def _resumed_config(self, given: Layers, saved: Checkpoint | None) -> Config:
        """Only the trainer options of a resumed run may change."""
        on_disk = read_config(self.folder / CONFIG) if (self.folder / CONFIG).exists() else {}
        started = migrations.run_settings(saved.config | {"trainer": {}} if saved else on_disk)
        config = self._merged([started, migrations.without_idle_options(on_disk), *given])
        with suppress(ValueError):  # for a channel that was given in Python; a run wrote that config, so it is plain
            started = merge(started).plain()
        for name, value in config.plain().items():
            if name != "trainer" and value != started.get(name, value):
                raise ValueError(
                    f"{self.folder} was started with {name} {started[name]}, not {value}: "
                    "resume it unchanged, or start another run from it with --init"
                )
        return config

    def _merged(self, layers: Layers) -> Config:
        """The caller's detector and loss are taken out of the last layer, and leave a mark there."""
        settings, named = layers[-1], {name: value for layer in layers for name, value in layer.items()}
        detector = settings.get("detector")
        if isinstance(detector, str) and parse_spec(detector)[0] not in (*BUILT_IN, CUSTOM):
            with seeded(checks.integer("seed", named.get("seed", 0), 0, checks.MAX_SEED)):
                detector = load(detector, named.get("qam"))
        if isinstance(detector, Detector):
            self.detector = detector
            settings |= {"detector": CUSTOM} | ({} if "qam" in named else {"qam": detector.qam.plain})
            if getattr(layers_of(detector), "learn", None) == "penalties":  # a variant trains as the original does
                settings |= {name: value for name, value in FOR_PENALTIES.items() if name not in named}
        elif not isinstance(detector, str | None):
            raise ValueError(f"detector must be a name or an instance of l2box.Detector, got {detector!r}")
        if callable(settings.get("loss")):
            self.loss, settings["loss"] = settings["loss"], CUSTOM
        return merge(*layers)

    def _continue_from(self, saved: Checkpoint) -> None:
        if saved.path.name != LAST or not saved.resumable:
            raise ValueError(f"{self.folder} has no whole {LAST} to resume: start another run with --init {saved.path}")
        today = self.config.trained_on().get("channel_sha256")
        if saved.link.get("channel_sha256", today) != today:
            channel = self.config.plain()["channel"]
            raise ValueError(f"the channels in {channel}, or their split, have changed since {self.folder} began")
        self.step = saved.step
        start_from(saved, self.detector, self.examples)


def _given(config: Source, settings: dict[str, Any]) -> Layers:
    """The config, if there is one, and then the settings. Only those may hold code, so a dict's moves there."""
    layers = [] if config is None else [read_config(config)]
    # Where a config states the defaults for the penalties alone, they give way to those of whatever is learned.
    if layers and FOR_PENALTIES.items() <= layers[0].items() and layers[0].get("learn") == "penalties":
        layers = [{name: value for name, value in layers[0].items() if name not in FOR_PENALTIES}]
    for name in ("detector", "loss"):
        if isinstance(config, Mapping) and name in config:
            settings = {name: layers[0].pop(name)} | settings
    return [
        *layers,
        {name: value for name, value in settings.items() if value is not None or name not in ("detector", "loss")},
    ]
