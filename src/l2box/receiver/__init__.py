"""From pilots to a detector's problem, and back. Detectors are known only through their public calls."""

from l2box.receiver.model import Receiver, Reception
from l2box.receiver.noise import estimate_covariance

__all__ = ["Receiver", "Reception", "estimate_covariance"]
