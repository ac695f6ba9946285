"""The comparison detectors."""

from l2box.detector import Detector

RIVALS: dict[str, type[Detector]] = {}
