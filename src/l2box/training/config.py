"""The checked settings of a run. This module does not import Lightning, so a bad setting is refused at once."""

import os
from collections.abc import Mapping
from typing import Any

from l2box import checks
from l2box.admm.schedule import LEARNED
from l2box.catalog import load, new_receiver
from l2box.detector import Detector
from l2box.files.shipped import config_names, config_path
from l2box.files.yaml_text import read_yaml
from l2box.general.model import DEFAULTS, General
from l2box.link.link import SLOT_SIZE, Link, channel_hash
from l2box.qam import Qam
from l2box.receiver import Receiver
from l2box.syntax import format_spec, parse_spec
from l2box.training.kinds import AUTO, KIND_KEYS, Kind, kinds_of, override
from l2box.training.settings import KEYS, LINK, TRAINER_OPTIONS, UNFOLDED, Settings, keys_of

BUILT_IN = ("unfolded", "oampnet", "receiver")
CUSTOM = "custom"  # stands for a detector or a loss that the caller supplies: a file never names code
DEFAULT_SNR = (17.0, 23.0)
PENALTIES_LR, DEFAULT_LR = 0.05, 0.02  # with every scalar free, a high rate drifts into chaotic schedules
UNFOLDED_OPTIONS = tuple(name for name in keys_of(UNFOLDED) if name not in ("llr_weight", "staircase", "freeze"))
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")


class Config(Settings):
    """Every value is checked and made plain on construction. `kinds` holds the links themselves."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.qam = Qam(self.qam).plain
        self._check_links()
        self._check_detector()
        if self.loss not in ("default", CUSTOM):
            raise ValueError(f"loss must be a function (detection, batch), given in Python, got {self.loss!r}")
        self.steps = checks.integer("steps", self.steps, 1, 10**9)
        self.seed = checks.integer("seed", self.seed, 0, checks.MAX_SEED)
        lr = PENALTIES_LR if (self.detector, self.learn) == ("unfolded", "penalties") else DEFAULT_LR
        self.lr = checks.positive("lr", lr if self.lr is None else self.lr)
        self.loss_floor = checks.positive("loss_floor", self.loss_floor)
        self.middle_weight = checks.number("middle_weight", self.middle_weight, 0, 1e6)
        if not isinstance(self.init, str | os.PathLike | None):
            raise ValueError(f"init must be a checkpoint's name or path, got {self.init!r}")
        self.init = None if self.init is None else str(os.fspath(self.init))
        self.validate_every = checks.integer("validate_every", self.validate_every)
        self.validation_channels = checks.integer("validation_channels", self.validation_channels)
        self.validation_seed = checks.integer("validation_seed", self.validation_seed, 0, checks.MAX_SEED)
        self.trainer = _trainer_options(self.trainer)
        for kind in self.kinds:
            self._check_memory(kind)

    @property
    def varies(self) -> bool:
        """Whether the run draws from more than one link."""
        return len(self.kinds) > 1 or self.kinds[0].links.varies

    def link(self) -> Link:
        """The link of a run that has only one."""
        if self.varies:
            raise ValueError("this config describes a mixture of links, not one")
        return self.kinds[0].links.largest[0]

    def untrained(self) -> Detector | Receiver:
        """A new detector of a built-in kind."""
        if self.detector == CUSTOM:
            raise ValueError("this run trains a detector of your own: give it, as in --detector my_module:Mine")
        if self.detector == "unfolded":
            return General(self.qam, **{name: getattr(self, name) for name in UNFOLDED_OPTIONS})
        name, options = parse_spec(self.detector)
        if name == "receiver":
            return new_receiver(self.qam, options).requires_grad_()
        return load(name, self.qam, **options)

    def trained_on(self) -> dict[str, Any]:
        """The link that a checkpoint records, but for its SNR. Sharing channels only saves time, so it is left out."""
        digests = [channel_hash(link) for kind in self.kinds for link in kind.links.largest]
        source = {"channel_sha256": ",".join(filter(None, digests))} if any(digests) else {}
        if self.varies:
            return {"qam": self.qam, "mixture": [kind.name for kind in self.kinds]} | source
        kept = {*keys_of(LINK), "channel_site"} - {"vectors_per_channel"}
        return {name: value for name, value in self.link().describe().items() if name in kept} | source

    def is_first_process(self) -> bool:
        """False in the further processes of a distributed run, which must leave the folder alone."""
        return self.is_alone() or all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)

    def is_alone(self) -> bool:
        """Whether the run has one process."""
        devices = self.trainer.get("devices", 1)
        return self.trainer.get("num_nodes", 1) == 1 and (len(devices) if isinstance(devices, list) else devices) == 1

    def plain(self) -> dict[str, Any]:
        """The settings that apply, as config.yaml and checkpoints hold them."""
        unused = () if self.detector == "unfolded" else keys_of(UNFOLDED)
        return {name: getattr(self, name) for name in KEYS if name not in unused}

    def _check_links(self) -> None:
        shared = {name: getattr(self, name) for name in ("qam", *KIND_KEYS)}
        whole = Kind(shared | {"snr": AUTO if self.snr is None else self.snr})
        alone = self.mixture is None and not whole.links.varies
        if alone and self.snr is None and self.margin is None and self.slot is None:
            whole.snr = DEFAULT_SNR
        self.kinds = [whole] if alone else kinds_of(shared | {"snr": whole.plain()["snr"]}, self.mixture)
        if self.margin is not None and all(kind.snr is not None for kind in self.kinds):
            raise ValueError("margin needs snr: auto")
        vars(self).update(whole.plain() | ({"margin": None} if self.margin is None else {}))
        if self.mixture is not None:
            self.mixture = [
                {"name": kind.name, "weight": kind.weight}
                | {name: value for name, value in kind.plain().items() if name in entry}
                | ({"margin": None} if entry.get("margin", 0) is None else {})
                for kind, entry in zip(self.kinds, self.mixture, strict=True)
            ]

    def _check_detector(self) -> None:
        name = parse_spec(self.detector)[0] if isinstance(self.detector, str) else None
        if name not in BUILT_IN and self.detector != CUSTOM:
            raise ValueError(
                f"a config's detector is one of {', '.join(BUILT_IN)}, got {self.detector!r}. "
                "A file never names code to import: give your own with --detector, or detector= in Python"
            )
        for kind in self.kinds:
            if kind.links.slot is None and name == "receiver":
                raise ValueError("a receiver is trained on slots: give one, as in --slot nr:prbs=4:dmrs=2:speed=3")
            if kind.links.slot is not None and name != "receiver":
                raise ValueError("slots are for training a receiver: add --detector receiver, or --init receiver")
        if name == "receiver":
            self.untrained()  # which checks its options
        elif name == "unfolded":
            if self.detector != name:
                raise ValueError("the options of unfolded are settings of their own, such as --layers 10")
            options = DEFAULTS | self.untrained().options
            vars(self).update({option: options[option] for option in UNFOLDED_OPTIONS})
            self.llr_weight = checks.number("llr_weight", self.llr_weight, 0, 1e6)
            self.staircase = checks.flag("staircase", self.staircase)
            self.freeze = _frozen(self.freeze, self.learn)
        elif name in BUILT_IN:
            options = self.untrained().options
            self.detector = format_spec(name, {option: options[option] for option in options if option != "qam"})

    def _check_memory(self, kind: Kind) -> None:
        for link in kind.links.largest:
            if link.layout is not None:
                slots = max(self.validation_channels, kind.channels_per_step)
                checks.entries("the validation set", (slots, *link.layout.data_mask.shape, link.antennas, link.users))
                continue
            # Backpropagation keeps some 16 states of each layer.
            state = (link.vectors_per_channel, link.users, Qam(self.qam).planes, self.branches)
            checks.entries("a training step", (kind.channels_per_step, 16, self.layers, *state))
            per_channel = link.antennas * link.users + link.vectors_per_channel * (link.antennas + 8 * link.users)
            checks.entries("the validation set", (max(self.validation_channels, kind.channels_per_step), per_channel))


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
    """The config in which each of `layers` overrides those before it, in their kinds of link too."""
    settings: dict[str, Any] = {}
    for layer in layers:
        checks.known("setting", layer, KEYS)
        trainer = settings.get("trainer", {}) | _trainer_options(layer.get("trainer"))
        mixture = None if "channel" in layer else _giving_way(settings.get("mixture"), layer)
        settings = override(settings | {"mixture": mixture}, layer) | {"trainer": trainer}
    if _names_another_detector(settings):
        # It may borrow a config that was written for the unfolded one, but what is meant for it must not go unused.
        meant = [layer for layer in layers if _names_another_detector(layer) or layer is layers[-1]]
        if stray := [name for layer in meant for name in keys_of(UNFOLDED) if name in layer]:
            raise ValueError(
                f"{stray[0]} is a setting of the unfolded detector alone. "
                "Another takes its options after its name, as in oampnet:layers=5"
            )
        settings = {name: value for name, value in settings.items() if name not in keys_of(UNFOLDED)}
    return Config(**(SLOT_SIZE if settings.get("slot") else {}) | settings)


def _names_another_detector(settings: Mapping[str, Any]) -> bool:
    return not str(settings.get("detector", "unfolded")).startswith("unfolded")


def _giving_way(mixture: Any, layer: Mapping[str, Any]) -> Any:
    """The kinds of link without their own values for what `layer` sets."""
    if not isinstance(mixture, list | tuple) or not all(isinstance(entry, Mapping) for entry in mixture):
        return mixture  # None, or a mistake for `Config` to name
    taken = set(layer)
    taken |= {"antennas", "antennas_per_user"} if taken & {"antennas", "antennas_per_user"} else set()
    taken |= {"margin"} if layer.get("snr") is not None and str(layer["snr"]).lower() != AUTO else set()
    return [{name: value for name, value in entry.items() if name not in taken} for entry in mixture]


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
