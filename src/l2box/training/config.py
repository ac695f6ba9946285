"""The settings of a training run. This module does not import Lightning, so a bad setting is refused at once."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from l2box import checks
from l2box.admm.model import Unfolded
from l2box.admm.schedule import LEARNED
from l2box.files.shipped import config_names, config_path
from l2box.files.yaml_text import read_yaml
from l2box.link.link import Link, channel_hash
from l2box.syntax import parse_snr_ends

DEFAULT_LR = {"penalties": 0.05, "all": 0.02}  # with every scalar free, a high rate drifts into chaotic schedules
TRAINER_OPTIONS = ("accelerator", "devices", "num_nodes", "strategy", "max_time", "profiler", "log_every_n_steps")
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
_LINK = tuple(each.name for each in fields(Link))
_DETECTOR = ("qam", "layers", "learn", "rho_box", "rho_sphere", "equilibrate", "branches", "guard")


@dataclass
class Config:
    """Every value is checked and made plain on construction. docs/training.md explains each."""

    antennas: int = 64
    users: int = 32
    qam: int = 16
    channel: str = "rayleigh"
    vectors_per_channel: int = 16
    power_spread: float = 0.0
    power_control: bool = False
    estimation_error: float | None = None
    snr: Any = "17:23"  # becomes [lowest, highest]

    layers: int = 20
    learn: str = "penalties"
    rho_box: Any = None
    rho_sphere: Any = None
    equilibrate: bool = False
    branches: int = 1
    guard: bool = False

    steps: int = 1000
    seed: int = 0
    lr: Any = None  # becomes a number
    channels_per_step: int = 8
    loss_floor: float = 3e-3
    llr_weight: float = 0.0
    staircase: bool = True
    freeze: Any = ()
    init: str | None = None
    validate_every: int = 100
    validation_channels: int = 128
    trainer: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        link, detector = self.link(), self.detector()
        vars(self).update({name: getattr(link, name) for name in _LINK})
        vars(self).update({name: detector.options[name] for name in _DETECTOR})
        self.snr = list(parse_snr_ends(self.snr))
        self.steps = checks.integer("steps", self.steps, 1, 10**9)
        self.seed = checks.integer("seed", self.seed, 0, checks.MAX_SEED)
        self.lr = checks.positive("lr", DEFAULT_LR[self.learn] if self.lr is None else self.lr)
        self.channels_per_step = checks.integer("channels_per_step", self.channels_per_step)
        self.loss_floor = checks.positive("loss_floor", self.loss_floor)
        self.llr_weight = checks.number("llr_weight", self.llr_weight, 0, 1e6)
        self.staircase = checks.flag("staircase", self.staircase)
        self.freeze = _frozen(self.freeze, self.learn)
        if not isinstance(self.init, str | os.PathLike | None):
            raise ValueError(f"init must be a checkpoint's name or path, got {self.init!r}")
        self.init = None if self.init is None else str(os.fspath(self.init))
        self.validate_every = checks.integer("validate_every", self.validate_every)
        self.validation_channels = checks.integer("validation_channels", self.validation_channels)
        self.trainer = _trainer_options(self.trainer)
        # Backpropagation keeps some 16 states of each layer.
        state = (self.vectors_per_channel, self.users, detector.qam.planes, self.branches)
        checks.entries("a training step", (self.channels_per_step, 16, self.layers, *state))
        per_channel = self.antennas * self.users + self.vectors_per_channel * (self.antennas + 8 * self.users)
        checks.entries("the validation set", (max(self.validation_channels, self.channels_per_step), per_channel))

    def link(self) -> Link:
        return Link(**{name: getattr(self, name) for name in _LINK})

    def detector(self) -> Unfolded:
        """The untrained model."""
        return Unfolded(**{name: getattr(self, name) for name in _DETECTOR})

    def trained_on(self) -> dict[str, Any]:
        """The link that a checkpoint records. Sharing channels only saves training time, so it is left out."""
        link = {name: getattr(self, name) for name in (*_LINK, "snr") if name != "vectors_per_channel"}
        return link | ({"channel_sha256": digest} if (digest := channel_hash(self.link())) else {})

    def is_first_process(self) -> bool:
        """False in the further processes of a distributed run, which must leave the folder alone."""
        devices = self.trainer.get("devices", 1)
        alone = self.trainer.get("num_nodes", 1) == 1 and (len(devices) if isinstance(devices, list) else devices) == 1
        return alone or all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)

    def plain(self) -> dict[str, Any]:
        return asdict(self)


KEYS = tuple(each.name for each in fields(Config))


def read_config(source: str | os.PathLike[str] | Mapping[str, Any]) -> dict[str, Any]:
    """The settings in a shipped config, a YAML file or a mapping."""
    if isinstance(source, Mapping):
        return dict(source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"a config is a name, a YAML file's path or a dict, got {source!r}")
    path = config_path(os.fspath(source))
    if not os.path.exists(path) and not path.suffix and len(path.parts) == 1:
        checks.known("config", [str(path)], config_names())
    return read_yaml(path)


def merge(*layers: Mapping[str, Any]) -> Config:
    """The config in which each of `layers` overrides those before it."""
    settings: dict[str, Any] = {}
    trainer: dict[str, Any] = {}
    for layer in layers:
        checks.known("setting", layer, KEYS)
        settings |= layer
        trainer |= _trainer_options(layer.get("trainer"))
    settings["trainer"] = trainer
    return Config(**settings)


def _frozen(names: Any, learn: str) -> list[str]:
    names = names.split(",") if isinstance(names, str) else () if names is None else names
    if not isinstance(names, list | tuple):
        raise ValueError(f"freeze must be a list of names, got {names!r}")
    frozen = {checks.choice("freeze", str(name).strip(), LEARNED[learn]) for name in names}
    if len(frozen) == len(LEARNED[learn]):
        raise ValueError("freeze leaves nothing to learn")
    return sorted(frozen)


def _trainer_options(options: Any) -> dict[str, Any]:
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise ValueError(f"trainer must hold `option: value` pairs, got {options!r}")
    checks.known("trainer option", options, TRAINER_OPTIONS)
    return {name: _trainer_value(name, value) for name, value in options.items()}


def _trainer_value(name: str, value: Any) -> Any:
    if name == "devices" and isinstance(value, list | tuple):
        return [checks.integer("trainer.devices", index, 0, 1024) for index in value]
    if name in ("num_nodes", "log_every_n_steps") or (name == "devices" and value != "auto"):
        return checks.integer(f"trainer.{name}", value, 1, 1024 if name == "devices" else 10**9)
    if not isinstance(value, str):
        raise ValueError(f"trainer.{name} must be text, got {value!r}")
    return str(value)
