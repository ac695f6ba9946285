"""The kinds of link that a run draws from. A run without a mixture has one for each channel."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from l2box import checks
from l2box.link.mixture import LinkFamily, channel_list, format_range, parse_range
from l2box.syntax import parse_snr_ends
from l2box.training.settings import DRAWS, LINK, Settings, keys_of

AUTO = "auto"
DEFAULT_MARGIN = (0.75, 2.25)  # covers the fall of the error curve on every link
SLOT_MARGIN = (-2.0, 1.0)  # where codes of the usual rates work
KIND_KEYS = tuple(name for name in keys_of(LINK, DRAWS) if name != "qam")
_NAME = re.compile(r"\w[\w.+-]*")  # it becomes part of a TensorBoard tag


class Kind:
    """A family of links, with its noise and with what the detector is told."""

    def __init__(self, settings: Mapping[str, Any], name: str = "", weight: float = 1.0) -> None:
        self.name, self.weight = name, checks.positive("weight", weight)
        link, margin = {key: settings[key] for key in keys_of(LINK)}, DEFAULT_MARGIN
        if link["slot"] is not None:
            margin = SLOT_MARGIN
            if link["vectors_per_channel"] == Settings.vectors_per_channel:  # the default gives way to the slot
                link["vectors_per_channel"] = 1
        self.links = LinkFamily(link)
        self.snr = _snr(settings["snr"])  # None where it follows the channel
        self.margin = margin if settings["margin"] is None else _margin(settings["margin"])
        self.unstated_error = checks.number("unstated_error", settings["unstated_error"], 0, 1)
        self.mixed_orders = checks.number("mixed_orders", settings["mixed_orders"], 0, 1)
        self.priors = checks.number("priors", settings["priors"], 0, 1)
        self.channels_per_step = checks.integer("channels_per_step", settings["channels_per_step"])

    def plain(self) -> dict[str, Any]:
        """The settings as a config holds them. A channel that was given in Python appears by its description."""
        link, ranges = self.links.largest[0], self.links.ranges
        channels = [
            str(os.fspath(given)) if isinstance(given, str | os.PathLike) else each.channel_name
            for given, each in zip(self.links.channels, self.links.largest, strict=True)
        ]
        settings = dict.fromkeys(KIND_KEYS) | {name: format_range(*ends) for name, ends in ranges.items()}
        settings |= {name: getattr(link, name) for name in ("vectors_per_channel", "power_control", "adc_bits")}
        settings |= {name: getattr(self, name) for name in keys_of(DRAWS)}
        return settings | {
            "channel": channels if len(channels) > 1 else channels[0],
            "slot": self.links.slot,
            "antennas": None if "antennas_per_user" in ranges else settings["antennas"],
            "snr": AUTO if self.snr is None else list(self.snr),
            "margin": format_range(*self.margin),
        }


def override(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` with `changes`, and without what those replace."""
    if changes.get("antennas") is not None and changes.get("antennas_per_user") is not None:
        raise ValueError("give antennas or antennas_per_user, not both")
    replaced = ["antennas_per_user"] if changes.get("antennas") is not None else []
    replaced += ["margin"] if changes.get("snr") is not None and _snr(changes["snr"]) is not None else []
    return {**settings, **{name: None for name in replaced if name in settings}, **changes}


def kinds_of(shared: Mapping[str, Any], mixture: Any) -> list[Kind]:
    """The kinds that a config's `mixture` lists. What one does not set is taken from `shared`."""
    if mixture is None:
        mixture = [{"channel": channel} for channel in channel_list(shared["channel"])]
    if not isinstance(mixture, list | tuple) or not mixture or not all(isinstance(each, Mapping) for each in mixture):
        raise ValueError(f"mixture must be a list of kinds of link, each of `key: value` pairs, got {mixture!r}")
    kinds: list[Kind] = []
    seen = Counter[str]()
    for entry in mixture:
        checks.known("setting of a kind of link", entry, ("name", "weight", *KIND_KEYS))
        name = str(entry.get("name") or _default_name(entry.get("channel", shared["channel"])))
        seen[name] += 1
        if not entry.get("name") and seen[name] > 1:
            name += f"-{seen[name]}"
        if not _NAME.fullmatch(name) or name in (kind.name for kind in kinds):
            raise ValueError(f"each kind of link needs a name of its own, of letters, digits and hyphens, got {name!r}")
        try:
            kinds.append(Kind(override(shared, entry), name, entry.get("weight", 1.0)))
            if entry.get("margin") is not None and kinds[-1].snr is not None:
                raise ValueError("margin needs snr: auto")
        except ValueError as error:
            raise ValueError(f"in the kind of link {name}: {error}" if len(mixture) > 1 else str(error)) from error
    return kinds


def _default_name(channel: Any) -> str:
    if not isinstance(channel, str | os.PathLike):
        return "link"
    return re.sub(r"\W+", "_", os.path.basename(os.fspath(channel).partition(":")[0])) or "link"


def _snr(value: Any) -> tuple[float, float] | None:
    if not isinstance(value, str):
        return parse_snr_ends(value)
    return None if value.strip().lower() == AUTO else parse_snr_ends(value.replace("..", ":"))


def _margin(value: Any) -> tuple[float, float]:
    low, high = (checks.number("margin", end, -20, 20) for end in parse_range("margin", value))
    return low, high
