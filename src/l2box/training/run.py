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
from l2box.training.config import Config, merge, read_config
from l2box.training.start import copy_schedule

CONFIG = "config.yaml"
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
_NOT_INHERITED = ("trainer", "freeze", "init")


def train(
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str],
    resume: bool = False,
    progress: bool = True,
    **settings: Any,
) -> Path:
    """Train a schedule in the folder `out`, and return the path of its best checkpoint.

    `config` is a shipped config's name, a YAML file or a dict, and `settings` override it. With `init` and no
    config, the run takes its other settings from that checkpoint. `resume` continues the run in `out`.
    """
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise ValueError(f"out must be a folder's path, got {out!r}")
    folder = Path(out)
    given = [settings] if config is None else [read_config(config), settings]
    if checks.flag("resume", resume) and (folder / CONFIG).exists():
        resolved = _same_run(folder, given)
    else:
        if resume and not any(given):
            raise ValueError(f"there is no run to resume in {folder}")
        resolved = merge(_inherited(settings.get("init")) if config is None else {}, *given)
        for name in (CONFIG, BEST, LAST) if is_first_process() else ():
            refuse_existing(folder / name, "pass --resume to continue that run")

    start, first_step = resolved.detector(), 0
    if resume and (folder / LAST).exists():
        last = read_checkpoint(folder / LAST)
        _refuse_changes(folder / LAST, merge(last.config), resolved)
        first_step = last.step
    if resolved.init is not None and not first_step:
        copy_schedule(restore(read_checkpoint(resolved.init)), start)
    if first_step < resolved.steps:
        from l2box.training.fit import fit  # Lightning takes seconds to import, so mistakes are refused first

        fit(resolved, folder, start, first_step, lambda: _write_config(folder, resolved), progress)
    return folder / BEST


def is_first_process() -> bool:
    """False in the further processes of a distributed run, which must not touch the folder."""
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def _inherited(init: Any) -> dict[str, Any]:
    if not isinstance(init, str | os.PathLike):
        return {}
    return {name: value for name, value in read_checkpoint(init).config.items() if name not in _NOT_INHERITED}


def _same_run(folder: Path, given: list[dict[str, Any]]) -> Config:
    stored = read_config(folder / CONFIG)
    resolved = merge(stored, *given)
    _refuse_changes(folder, merge(stored), resolved)
    return resolved


def _refuse_changes(where: Path, old: Config, new: Config) -> None:
    for name, value in old.plain().items():
        if name != "trainer" and value != getattr(new, name):
            raise ValueError(
                f"{where} was started with {name} {value}, not {getattr(new, name)}: "
                "resume it unchanged, or start another run from it with --init"
            )


def _write_config(folder: Path, config: Config) -> None:
    if is_first_process():
        with atomic_path(folder / CONFIG) as scratch:
            scratch.write_text(yaml.safe_dump(config.plain(), sort_keys=False, default_flow_style=None), "utf-8")
