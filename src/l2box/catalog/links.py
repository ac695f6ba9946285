"""The link and the SNRs that suit some detectors."""

import warnings
from collections.abc import Sequence
from os.path import basename
from typing import Any

from l2box.catalog.specs import Spec
from l2box.checks import Record
from l2box.checks.syntax import parse_snr_ends
from l2box.detector import Detector
from l2box.link.link import Link, channel_hash
from l2box.link.settings import CHANNEL_SETTINGS, SLOT_SETTINGS, SLOT_SIZE


def link_for(detectors: Sequence[Detector | Spec], /, **given: Any) -> Link:
    """The link of the keywords. What they leave out is the first checkpoint's own, and otherwise `Link`'s default.

    With a `channel`, a checkpoint gives only its size and its converter: the rest belonged to its own channel.
    One trained on a mixture of links gives nothing. The QAM order is that of the first detector that has one.
    """
    trained = _first_link(detectors)
    inherited = ["antennas", "users", "qam", "adc_bits", *(() if "channel" in given else CHANNEL_SETTINGS)]
    inherited += () if "slot" in given else SLOT_SETTINGS
    defaults: Record = dict(SLOT_SIZE) if "slot" in given else {}
    defaults |= {name: trained[name] for name in inherited if name in trained}
    defaults |= next(({"qam": each.qam} for each in detectors if each.qam), {})
    try:
        link = Link(**defaults | given)
    except ValueError as error:
        if defaults.get("channel", "rayleigh") == "rayleigh":
            raise
        raise ValueError(f"{error} (the channel is the checkpoint's own: --channel chooses another)") from error
    same_name = isinstance(link.channel, str) and basename(link.channel) == basename(str(trained.get("channel")))
    if same_name and channel_hash(link) != trained.get("channel_sha256"):
        doubt = "or its split has changed since the checkpoint was trained, so it may be tested on training channels"
        warnings.warn(f"{link.channel} {doubt}", stacklevel=2)
    return link


def trained_snr(detectors: Sequence[Detector | Spec]) -> tuple[float, float] | None:
    """The lowest and highest SNR in dB of the first checkpoint that was trained on one link."""
    snr = _first_link(detectors).get("snr", "auto")
    return None if snr == "auto" else parse_snr_ends(snr)


def _first_link(detectors: Sequence[Detector | Spec]) -> Record:
    return next((each.trained_on for each in detectors if each.trained_on and "antennas" in each.trained_on), {})
