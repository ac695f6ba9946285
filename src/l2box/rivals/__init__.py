"""The comparison detectors."""

from l2box.detector import Detector
from l2box.rivals.ep import Ep
from l2box.rivals.linear import Mmse, ZeroForcing
from l2box.rivals.vamp import Vamp

RIVALS: dict[str, type[Detector]] = {kind.name: kind for kind in (ZeroForcing, Mmse, Ep, Vamp)}
