"""A run's settings, checked against each other. Lightning is not imported, so a bad setting is refused at once."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from l2box import checks
from l2box.admm.options import LayerOptions
from l2box.admm.schedule import LEARNED, PENALTIES
from l2box.catalog.specs import load, new_receiver
from l2box.checks.syntax import format_spec, parse_spec
from l2box.files.shipped import config_names, config_path
from l2box.files.yaml_text import read_yaml
from l2box.general.building import changed
from l2box.general.options import SearchOptions
from l2box.link.link import Link, channel_hash
from l2box.link.mixture import suitable_snr
from l2box.link.settings import SLOT_SIZE, LinkSettings
from l2box.qam import Qam
from l2box.training.kinds import Kind, kinds_of, override, replaced_by
from l2box.training.settings import AUTO, CUSTOM, DrawSettings, RunSettings, TrainerOptions, UnfoldedSettings

UNROLLED = ("admin", "admm", "ps-admm")
BUILT_IN = ("unfolded", *UNROLLED, "oampnet", "receiver")
FOR_PENALTIES = {"lr": 0.4, "smoothing": 3e-4}
FOR_OTHERS = {"lr": 0.02, "smoothing": 0.0}  # with every scalar free, a high rate drifts into chaotic schedules
VALIDATION_BITS, VALIDATION_CHANNELS = 2**18, (128, 512)  # a BER of 1e-3 then gives over 200 errors
MODEL_OPTIONS = (*LayerOptions.model_fields, *SearchOptions.model_fields)
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")


class Config(RunSettings):
    """With the defaults that depend on other settings filled in."""

    def __init__(self, /, **settings: Any) -> None:
        super().__init__(**settings)
        self.trainer = TrainerOptions(**self.trainer).model_dump(exclude_unset=True)
        if self.snr is None:
            is_plain = self.mixture is self.margin is self.slot is None and not self._shared_kind().links.varies
            self.snr = suitable_snr(self._shared_kind().links.largest[0]) if is_plain else AUTO
        if self.margin is not None and all(kind.fixed_snr for kind in self.kinds):
            raise ValueError("margin needs snr: auto")
        self._check_detector()
        name = parse_spec(self.detector)[0]
        if (self.shared or self.smoothing) and name not in ("unfolded", *UNROLLED, CUSTOM):
            raise ValueError(f"shared and smoothing are for a schedule of penalties, and {name} has none")
        if self.shared and self.feedback:
            raise ValueError("feedback gives each layer its own scalars, so it excludes shared")
        defaults = FOR_PENALTIES if name in UNROLLED or (name, self.learn) == ("unfolded", "penalties") else FOR_OTHERS
        for setting, value in (defaults | {"validation_channels": self._enough_channels()}).items():
            setattr(self, setting, value if getattr(self, setting) is None else getattr(self, setting))
        for kind in self.kinds:
            self._check_memory(kind)

    @cached_property
    def kinds(self) -> list[Kind]:
        return kinds_of({name: getattr(self, name) for name in DrawSettings.model_fields}, self.mixture)

    @property
    def varies(self) -> bool:
        """Whether the run draws from more than one link."""
        return len(self.kinds) > 1 or self.kinds[0].links.varies

    def link(self) -> Link:
        """The link of a run that has only one."""
        return self.kinds[0].links.largest[0]

    def untrained(self) -> Any:
        """A new detector or receiver, of a built-in kind."""
        if self.detector == CUSTOM:
            raise ValueError("this run trains a detector of your own: give it, as in --detector my_module:Mine")
        if self.detector == "unfolded":
            return load("unfolded", self.qam, **{name: getattr(self, name) for name in MODEL_OPTIONS})
        name, options = parse_spec(self.detector)
        if name == "receiver":
            return new_receiver(self.qam, options).requires_grad_()
        return load(name, self.qam, **options | ({"learn": True} if name in UNROLLED else {}))

    def trained_on(self) -> dict[str, Any]:
        """The link that a checkpoint records, but for its SNR. Sharing channels only saves time, so it is left out."""
        digests = [channel_hash(link) for kind in self.kinds for link in kind.links.largest]
        source = {"channel_sha256": ",".join(filter(None, digests))} if any(digests) else {}
        if self.varies:
            return {"qam": self.qam, "mixture": [kind.name for kind in self.kinds]} | source
        kept = {*LinkSettings.model_fields, "channel_site"} - {"vectors_per_channel"}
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
        unused = {"channel", "mixture", *(() if self.detector == "unfolded" else UnfoldedSettings.model_fields)}
        shared = {
            name: value for name, value in self._shared_kind().plain().items() if name in DrawSettings.model_fields
        }
        mixture = self.mixture and [
            {name: value for name, value in kind.plain().items() if name in ("name", "weight", *entry)}
            for kind, entry in zip(self.kinds, self.mixture, strict=True)
        ]
        return self.model_dump(exclude=unused) | shared | {"mixture": mixture}

    def _enough_channels(self) -> int:
        link, (least, most) = self.link(), VALIDATION_CHANNELS
        bits = link.vectors_per_draw * int(Qam(self.qam).used(link.users).sum())
        return least if self.varies else min(max(VALIDATION_BITS // bits, least), most)

    def _shared_kind(self) -> Kind:
        return Kind(**{name: getattr(self, name) for name in DrawSettings.model_fields})

    def _check_detector(self) -> None:
        name = parse_spec(self.detector)[0] if isinstance(self.detector, str) else None
        if name not in BUILT_IN and self.detector != CUSTOM:
            raise ValueError(
                f"a config's detector is one of {', '.join(BUILT_IN)}, got {self.detector!r}. "
                "A file never names code to import: give your own with --detector, or detector= in Python"
            )
        for kind in self.kinds:
            if kind.slot is None and name == "receiver":
                raise ValueError("a receiver is trained on slots: give one, as in --slot nr:prbs=4:dmrs=2:speed=3")
            if kind.slot is not None and name != "receiver":
                raise ValueError("slots are for training a receiver: add --detector receiver, or --init receiver")
        if name == "unfolded" and self.detector != name:
            raise ValueError("the options of unfolded are settings of their own, such as --layers 10")
        options = self.untrained().options if name in BUILT_IN else {}
        if name == "unfolded":
            self.rho_box, self.rho_sphere = (options[name] for name in PENALTIES)
            self.freeze = _frozen(self.freeze, self.learn)
        elif name not in ("receiver", CUSTOM):
            self.detector = format_spec(str(name), {option: options[option] for option in options if option != "qam"})

    def _check_memory(self, kind: Kind) -> None:
        channels = max(self.validation_channels, kind.channels_per_step)
        for link in kind.links.largest:
            if link.layout is not None:
                checks.entries(
                    "the validation set", (channels, *link.layout.data_mask.shape, link.antennas, link.users)
                )
                continue
            # Backpropagation keeps some 16 states of each layer.
            state = (link.vectors_per_channel, link.users, Qam(self.qam).planes, self.branches)
            checks.entries("a training step", (kind.channels_per_step, 16, self.layers, *state))
            per_channel = link.antennas * link.users + link.vectors_per_channel * (link.antennas + 8 * link.users)
            checks.entries("the validation set", (channels, per_channel))


def read_config(source: str | os.PathLike[str] | Mapping[str, Any]) -> dict[str, Any]:
    """The settings in a shipped config, a YAML file or a mapping."""
    if isinstance(source, Mapping):
        return dict(source)
    path = config_path(str(checks.path("a config", source)))
    if not os.path.exists(path) and not path.suffix and len(path.parts) == 1:
        checks.known("config", [str(path)], config_names())
    return read_yaml(path)


def merge(*layers: Mapping[str, Any]) -> Config:
    """The config in which each of `layers` overrides those before it, in their kinds of link too."""
    settings: dict[str, Any] = {}
    for layer in layers:
        checks.known("setting", layer, Config.model_fields)
        trainer = layer.get("trainer") or {}
        trainer = settings.get("trainer", {}) | trainer if isinstance(trainer, dict) else trainer
        mixture = None if "channel" in layer else _giving_way(settings.get("mixture"), layer)
        settings = changed(settings, dict(layer)) if "search" in layer else settings
        settings = override(settings | {"mixture": mixture}, layer) | {"trainer": trainer}
    name, options = parse_spec(str(settings.get("detector")))
    if name in UNROLLED:  # it gets as many layers as the unfolded detector would
        depth = {"iterations": settings.get("layers", LayerOptions().layers)}
        settings["detector"] = format_spec(name, options | depth if "layers" in layers[-1] else depth | options)
        layers = tuple({key: value for key, value in layer.items() if key != "layers"} for layer in layers)
    if _names_another_detector(settings):
        # It may borrow a config that was written for the unfolded one, but what is meant for it must not go unused.
        meant = [layer for layer in layers if _names_another_detector(layer) or layer is layers[-1]]
        if stray := [name for layer in meant for name in UnfoldedSettings.model_fields if name in layer]:
            raise ValueError(
                f"{stray[0]} is a setting of the unfolded detector alone. "
                "Another takes its options after its name, as in oampnet:layers=5"
            )
        settings = {name: value for name, value in settings.items() if name not in UnfoldedSettings.model_fields}
    return Config(**(SLOT_SIZE if settings.get("slot") else {}) | settings)


def _names_another_detector(settings: Mapping[str, Any]) -> bool:
    return not str(settings.get("detector", "unfolded")).startswith("unfolded")


def _giving_way(mixture: Any, layer: Mapping[str, Any]) -> Any:
    """The kinds of link without their own values for what `layer` sets."""
    if not isinstance(mixture, list | tuple) or not all(isinstance(entry, Mapping) for entry in mixture):
        return mixture  # None, or a mistake for `Config` to name
    taken = {*layer, *replaced_by(layer), *["antennas"] * ("antennas_per_user" in layer)}
    return [{name: value for name, value in entry.items() if name not in taken} for entry in mixture]


def _frozen(names: Any, learn: str) -> list[str]:
    names = (
        names.split(",")
        if isinstance(names, str)
        else names
        if isinstance(names, list | tuple)
        else [names] * bool(names)
    )
    frozen = {checks.choice("freeze", str(name).strip(), LEARNED[learn]) for name in names}
    if len(frozen) == len(LEARNED[learn]):
        raise ValueError("freeze leaves nothing to learn")
    return sorted(frozen)
