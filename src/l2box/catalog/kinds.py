"""The detectors that have names."""

from typing import Any

from torch.nn.utils.parametrize import is_parametrized

from l2box.admm.analytical import Analytical
from l2box.admm.model import Unfolded
from l2box.baselines import BASELINES
from l2box.bridge.backend import is_patched
from l2box.checks.syntax import ALL_ORDERS
from l2box.general.building import STAGE_OPTIONS, layers_of
from l2box.receiver import Receiver

DETECTORS: dict[str, Any] = {"l2box": Analytical, "unfolded": Unfolded, **BASELINES}
PEERS = ("sionna-lmmse", "sionna-ep", "sionna-kbest", "sionna-mmse-pic")
GENERAL = {order: f"general-{order}qam" for order in ALL_ORDERS} | {2: "general-bpsk", 4: "general-qpsk"}
RECEIVER_OPTIONS = ("detector", "rounds", "fading")  # any other is its detector's
FREE_AFTER_TRAINING = (
    "backend",
    "guard",
    "tolerance",
    "shallow",
    "fallback",
    *(name for name in STAGE_OPTIONS if name != "blend"),
)


def kind_of(detector: Any) -> str:
    """The name that files record, or "custom" where a name and options could not build it again."""
    is_named = type(layers_of(detector)) in (Receiver, *DETECTORS.values())
    is_changed = is_patched(layers_of(detector)) or any(map(is_parametrized, detector.modules()))
    return detector.name if is_named and not is_changed else "custom"
