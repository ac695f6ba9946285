"""Our detectors behind Sionna's interface, and Sionna's behind ours."""

from l2box.sionna.peers import Peer
from l2box.sionna.wrapper import SionnaDetector

__all__ = ["Peer", "SionnaDetector"]
