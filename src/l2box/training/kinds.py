"""The kinds of link that a run draws from. A run without a mixture has one for each channel."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from l2box.checks.settings import Positive
from l2box.checks.syntax import parse_range
from l2box.link.mixture import DEFAULT_MARGIN, LinkFamily, channel_list
from l2box.link.names import channel_name
from l2box.link.settings import LinkSettings
from l2box.training.settings import AUTO, DrawSettings

SLOT_MARGIN = (-2.0, 1.0)  # where codes of the usual rates work
MAX_MARGIN = 20


class Kind(DrawSettings):
    """A family of links, with its noise and with what the detector is told."""

    noun = "setting of a kind of link"
    name: Any = ""
    weight: Positive = 1.0

    @cached_property
    def links(self) -> LinkFamily:
        link = {name: getattr(self, name) for name in (*LinkSettings.model_fields, "antennas_per_user")}
        if self.slot is not None and self.vectors_per_channel == DrawSettings().vectors_per_channel:
            link["vectors_per_channel"] = 1  # the default gives way to the slot
        return LinkFamily(link)

    @cached_property
    def fixed_snr(self) -> tuple[float, float] | None:
        """None where the SNR follows the channel."""
        return None if self.snr in (None, AUTO) else tuple(self.snr)

    @cached_property
    def margins(self) -> tuple[float, float]:
        default = DEFAULT_MARGIN if self.slot is None else SLOT_MARGIN
        return default if self.margin is None else parse_range("margin", self.margin, -MAX_MARGIN, MAX_MARGIN)

    def plain(self) -> dict[str, Any]:
        """The settings as a config holds them. A channel that was given in Python appears by its description."""
        channels = [os.fspath(each) if isinstance(each, os.PathLike) else each for each in self.links.channels]
        names = [channel_name(each) for each in channels]
        return self.model_dump(exclude={"channel"}) | {
            "channel": names if len(names) > 1 else names[0],
            "qam": list(self.qam) if isinstance(self.qam, tuple) else self.qam,
            "antennas": None if self.antennas_per_user else self.antennas,
            "vectors_per_channel": self.links.largest[0].vectors_per_channel,
        }


def replaced_by(changes: Mapping[str, Any]) -> set[str]:
    """The settings that no longer hold once `changes` are made, because those say the same in another way."""
    if changes.get("antennas") is not None and changes.get("antennas_per_user") is not None:
        raise ValueError("give antennas or antennas_per_user, not both")
    replaced = {"antennas_per_user"} if changes.get("antennas") is not None else set()
    return replaced | ({"margin"} if str(changes.get("snr")).lower() not in ("none", AUTO) else set())


def override(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` with `changes`, and without what those replace."""
    return {**settings, **dict.fromkeys(replaced_by(changes)), **changes}


def kinds_of(shared: Mapping[str, Any], mixture: Any) -> list[Kind]:
    """The kinds that a config's `mixture` lists. What one does not set is taken from `shared`."""
    if mixture is None:
        mixture = [{"channel": channel} for channel in channel_list(shared["channel"])]
    if not isinstance(mixture, list | tuple) or not mixture or not all(isinstance(each, Mapping) for each in mixture):
        raise ValueError(f"mixture must be a list of kinds of link, each of `key: value` pairs, got {mixture!r}")
    kinds: list[Kind] = []
    seen = Counter[str]()
    for entry in mixture:
        name = str(entry.get("name") or _default_name(entry.get("channel", shared["channel"])))
        seen[name] += 1
        if not entry.get("name") and seen[name] > 1:
            name += f"-{seen[name]}"
        # The name becomes part of a TensorBoard tag.
        if not re.fullmatch(r"\w[\w.+-]*", name) or name in (kind.name for kind in kinds):
            raise ValueError(f"each kind of link needs a name of its own, of letters, digits and hyphens, got {name!r}")
        try:
            if "qam" in entry:
                raise ValueError("qam is the same for the whole run")
            kinds.append(
                kind := Kind(**{str(key): value for key, value in override(shared, entry).items()} | {"name": name})
            )
            _ = kind.links, kind.margins  # they refuse a bad setting now, and not at some later step
            if entry.get("margin") is not None and kind.fixed_snr:
                raise ValueError("margin needs snr: auto")
        except ValueError as error:
            raise ValueError(f"in the kind of link {name}: {error}" if len(mixture) > 1 else str(error)) from error
    return kinds


def _default_name(channel: Any) -> str:
    if not isinstance(channel, str | os.PathLike):
        return "link"
    return re.sub(r"\W+", "_", os.path.basename(os.fspath(channel).partition(":")[0])) or "link"
