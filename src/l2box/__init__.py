"""A trainable l2-box ADMM detector for massive MIMO uplinks.

The names below load on first use, so that importing the package does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from l2box.admm.model import Unfolded
    from l2box.catalog import load, save
    from l2box.detector import Detector
    from l2box.evaluation.complexity import multiplications
    from l2box.evaluation.results import Results
    from l2box.evaluation.sweep import ber
    from l2box.evaluation.tuning import tune
    from l2box.link.link import Link
    from l2box.receiver import Receiver
    from l2box.signals import detect_file
    from l2box.training.run import train

__version__ = "0.4.0"
__all__ = [
    "Detector",
    "Link",
    "Receiver",
    "Results",
    "Unfolded",
    "ber",
    "detect_file",
    "load",
    "multiplications",
    "save",
    "train",
    "tune",
]

_HOMES = {
    "Detector": "l2box.detector",
    "Link": "l2box.link.link",
    "Receiver": "l2box.receiver",
    "Results": "l2box.evaluation.results",
    "Unfolded": "l2box.admm.model",
    "ber": "l2box.evaluation.sweep",
    "detect_file": "l2box.signals",
    "load": "l2box.catalog",
    "multiplications": "l2box.evaluation.complexity",
    "save": "l2box.catalog",
    "train": "l2box.training.run",
    "tune": "l2box.evaluation.tuning",
}
_MODULES = ("export", "nr", "plots", "signals", "sionna")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in _MODULES:
        return import_module(f"l2box.{name}")
    raise AttributeError(f"module 'l2box' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
