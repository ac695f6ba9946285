"""From names and checkpoints to detectors, and to the link that suits them."""

from l2box.catalog.saved import save
from l2box.catalog.specs import Spec, load

__all__ = ["Spec", "load", "save"]
