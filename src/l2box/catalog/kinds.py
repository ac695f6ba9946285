"""The detectors that have names, and their options."""

import inspect

from l2box.admm.model import AdmmDetector, Analytical, Unfolded
from l2box.detector import Detector
from l2box.rivals import RIVALS

DETECTORS: dict[str, type[Detector]] = {"l2box": Analytical, "unfolded": Unfolded, **RIVALS}
PEERS = ("sionna-lmmse", "sionna-ep", "sionna-kbest", "sionna-mmse-pic")
GENERAL = {4: "general-qpsk", 16: "general-16qam", 64: "general-64qam", 256: "general-256qam"}  # by the highest order
RECEIVER_OPTIONS = ("detector", "rounds", "fading")  # any other is its detector's


def option_names(kind: type[Detector]) -> list[str]:
    """The keywords that a detector takes, beside `qam`."""
    owners = (kind, AdmmDetector) if issubclass(kind, AdmmDetector) else (kind,)
    parameters = (each for owner in owners for each in inspect.signature(owner).parameters.values())
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
