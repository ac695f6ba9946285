"""The comparison detectors."""

from l2box.detector import Detector
from l2box.rivals.admin import Admin
from l2box.rivals.ep import Ep
from l2box.rivals.kbest import KBest
from l2box.rivals.linear import Mmse, ZeroForcing
from l2box.rivals.oampnet import OampNet
from l2box.rivals.ocd_box import OcdBox
from l2box.rivals.projected_admm import ProjectedAdmm
from l2box.rivals.ps_admm import PsAdmm
from l2box.rivals.search import Search
from l2box.rivals.sphere import Sphere
from l2box.rivals.taser import Taser
from l2box.rivals.vamp import Vamp

RIVALS: dict[str, type[Detector]] = {
    kind.name: kind
    for kind in (
        ZeroForcing,
        Mmse,
        OcdBox,
        Admin,
        ProjectedAdmm,
        PsAdmm,
        KBest,
        Search,
        Taser,
        Sphere,
        Ep,
        Vamp,
        OampNet,
    )
}
