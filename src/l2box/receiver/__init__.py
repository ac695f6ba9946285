"""From pilots to a detector's problem, and back. Detectors are known only through their public calls."""

from l2box.receiver.covariance import estimate_covariance
from l2box.receiver.hearing import Users
from l2box.receiver.model import MAX_DECODED, Receiver, Reception

__all__ = ["MAX_DECODED", "Receiver", "Reception", "Users", "estimate_covariance"]
