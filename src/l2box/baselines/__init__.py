"""The comparison detectors."""

from l2box.baselines.admin import Admin
from l2box.baselines.ep import Ep
from l2box.baselines.kbest import KBest
from l2box.baselines.linear import Mmse, ZeroForcing
from l2box.baselines.oampnet import OampNet
from l2box.baselines.ocd_box import OcdBox
from l2box.baselines.projected_admm import ProjectedAdmm
from l2box.baselines.ps_admm import PsAdmm
from l2box.baselines.search import Search
from l2box.baselines.sphere import Sphere
from l2box.baselines.taser import Taser
from l2box.baselines.vamp import Vamp
from l2box.detector import Detector

BASELINES: dict[str, type[Detector]] = {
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
