"""The detectors that have names, and their options."""

import inspect

from l2box.admm.model import AdmmDetector
from l2box.detector import Detector
from l2box.general.model import General, SearchedAnalytical
from l2box.qam import ALL_ORDERS
from l2box.rivals import RIVALS

DETECTORS: dict[str, type[Detector]] = {"l2box": SearchedAnalytical, "unfolded": General, **RIVALS}
PEERS = ("sionna-lmmse", "sionna-ep", "sionna-kbest", "sionna-mmse-pic")
GENERAL = {order: f"general-{order}qam" for order in ALL_ORDERS} | {2: "general-bpsk", 4: "general-qpsk"}
RECEIVER_OPTIONS = ("detector", "rounds", "fading")  # any other is its detector's


def option_names(kind: type[Detector]) -> list[str]:
    """The keywords that a detector takes, beside `qam`."""
    owners: list[type] = [each for each in kind.__mro__ if issubclass(each, AdmmDetector)] or [kind]
    parameters = (each for owner in owners for each in inspect.signature(owner).parameters.values())
    return list(dict.fromkeys(each.name for each in parameters if each.kind is each.KEYWORD_ONLY))
