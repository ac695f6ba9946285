"""A training run and its folder."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from l2box import checks
from l2box.catalog import restore
from l2box.files.atomic import atomic_path, refuse_existing
from l2box.files.checkpoints import BEST, LAST, read_checkpoint
from l2box.link.link import CHANNEL_SETTINGS
from l2box.qam import Qam
from l2box.training.config import Config, merge, read_config
from l2box.training.start import copy_schedule, require_same_order

CONFIG = "config.yaml"
Source = str | os.PathLike[str] | Mapping[str, Any] | None


def train(
    config: Source = None, *, out: str | os.PathLike[str], resume: bool = False, progress: bool = True, **settings: Any
) -> Path:
    """Train a schedule in the folder `out`, and return the path of its best checkpoint.

    `config` is a shipped config's name, a YAML file or a dict, and `settings` override it. With `init` and no
    config, the run takes its other settings from that checkpoint. `resume` continues the run in `out`.
    """
    return Run(config, out, resume, settings).execute(progress)


class Run:
    """Settles what is to be trained, and from which step. Nothing is written until `execute`."""

    def __init__(self, config: Source, out: str | os.PathLike[str], resume: bool, settings: dict[str, Any]) -> None:
        if not isinstance(out, str | os.PathLike) or not os.fspath(out):
            raise ValueError(f"out must be a folder's path, got {out!r}")
        self.folder = Path(os.path.expanduser(out))
        self.first_step = 0
        given = [settings] if config is None else [read_config(config), settings]
        present = [self.folder / name for name in (LAST, BEST, CONFIG) if os.path.lexists(self.folder / name)]
        self.resumes = checks.flag("resume", resume) and bool(present)
        if self.resumes:
            self.config = self._continued(present[0], given)
            return
        if resume and not any(given):
            raise ValueError(f"there is no run to resume in {self.folder}")
        self.config = merge(_inherited(settings) if config is None else {}, *given)
        if present and self.config.is_first_process():
            refuse_existing(present[0], "pass --resume to go on with it")

    def execute(self, progress: bool) -> Path:
        start = self.config.detector()
        if self.config.init is not None and not self.first_step:
            copy_schedule(restore(read_checkpoint(self.config.init)), start)
        if self.first_step < self.config.steps:
            from l2box.training.fit import fit  # Lightning takes seconds to import, so mistakes are refused first

            # Lightning would take a relative path with a colon for a URL.
            fit(self.config, self.folder.absolute(), start, self.first_step, self._claim, progress)
        return self.folder / BEST

    def _continued(self, latest: Path, given: list[dict[str, Any]]) -> Config:
        """The config of the run that `latest` belongs to. Only its trainer options may change."""
        on_disk = read_config(self.folder / CONFIG) if (self.folder / CONFIG).exists() else {}
        saved = None if latest.name == CONFIG else read_checkpoint(latest)
        old = merge(on_disk if saved is None else saved.config)
        new = merge(old.plain() | {"trainer": {}}, on_disk, *given)
        for name, value in old.plain().items():
            if name != "trainer" and value != getattr(new, name):
                raise ValueError(
                    f"{self.folder} was started with {name} {value}, not {getattr(new, name)}: "
                    "resume it unchanged, or start another run from it with --init"
                )
        if saved is not None and saved.step:
            if latest.name != LAST or not saved.resumable:
                raise ValueError(f"{self.folder} has no whole {LAST} to resume: start another run with --init {latest}")
            if saved.link.get("channel_sha256") != new.trained_on().get("channel_sha256"):
                raise ValueError(f"the channels in {new.channel} have changed since {self.folder} was started")
            self.first_step = saved.step
        return new

    def _claim(self) -> None:
        """Write the config, once and for all. Of two new runs in one folder, the second fails here."""
        if self.config.is_first_process() and not (self.resumes and (self.folder / CONFIG).exists()):
            text = yaml.safe_dump(self.config.plain(), sort_keys=False, default_flow_style=None)
            with atomic_path(self.folder / CONFIG, replace=False) as scratch:
                scratch.write_text(text, "utf-8")


def _inherited(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of the `init` checkpoint that suit a new run."""
    if not isinstance(settings.get("init"), str | os.PathLike):
        return {}
    saved = read_checkpoint(settings["init"])
    order = restore(saved).qam
    require_same_order(order, Qam(settings.get("qam", order)))
    dropped = ["trainer", "freeze", "init", *(CHANNEL_SETTINGS if "channel" in settings else ())]
    dropped += ["lr"] if "learn" in settings else []
    # The same seed would replay the batches that the checkpoint has already learned from.
    seed = checks.integer("seed", saved.config.get("seed", 0), 0, checks.MAX_SEED) % checks.MAX_SEED + 1
    return {name: value for name, value in saved.config.items() if name not in dropped} | {"seed": seed}
