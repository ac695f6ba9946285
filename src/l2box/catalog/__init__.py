"""From names and checkpoints to detectors, and to the link that suits them."""

from l2box.catalog.kinds import DETECTORS, GENERAL, PEERS, RECEIVER_OPTIONS, option_names
from l2box.catalog.links import link_for, trained_snr
from l2box.catalog.saved import FREE_AFTER_TRAINING, kind_of, load_weights, restore, save
from l2box.catalog.specs import Spec, load, new_receiver

__all__ = [
    "DETECTORS",
    "FREE_AFTER_TRAINING",
    "GENERAL",
    "PEERS",
    "RECEIVER_OPTIONS",
    "Spec",
    "kind_of",
    "link_for",
    "load",
    "load_weights",
    "new_receiver",
    "option_names",
    "restore",
    "save",
    "trained_snr",
]
