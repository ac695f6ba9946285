"""Import Sionna, an optional extra, without its side effects."""

import sys
from importlib import import_module
from types import ModuleType

import torch


def import_sionna(purpose: str) -> ModuleType:
    """`sionna.phy`. `purpose` says what needs it, for the message when it is missing."""
    # The first import reseeds torch's global generators from the system's entropy.
    first = "sionna.phy" not in sys.modules
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count() if first else 0), enabled=first):
            return import_module("sionna.phy")
    except ImportError as error:
        raise ValueError(
            f"{purpose} needs Sionna 2, which the sionna extra installs: pip install 'l2box[sionna]' ({error})"
        ) from error
