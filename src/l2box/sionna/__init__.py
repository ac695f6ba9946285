"""Our detectors and our receiver behind Sionna's interfaces, and Sionna's detectors behind ours."""

from l2box.sionna.peers import Peer
from l2box.sionna.receiver import SionnaReceiver
from l2box.sionna.wrapper import SionnaDetector

__all__ = ["Peer", "SionnaDetector", "SionnaReceiver"]
