"""The paper's algorithm as it stands: the same layers, with constant penalties and nothing to learn."""

from typing import Any, ClassVar

from l2box import checks
from l2box.admm.model import Unfolded
from l2box.admm.options import UnfoldedOptions
from l2box.qam import Orders


class AnalyticalOptions(UnfoldedOptions):
    layers: int = 20  # checked as `iterations`, which may be far more
    learn: str = "nothing"


class Analytical(Unfolded):
    """It takes the options of `Unfolded`, with `iterations` in place of `layers` and `learn`.

    >>> Analytical(qam=4, iterations=10).bits([1 - 1j], [[1]]).tolist()
    [[0, 1]]
    """

    name = "l2box"
    option_model: ClassVar = AnalyticalOptions

    def __init__(self, qam: Orders = 16, *, iterations: int = 20, **options: Any) -> None:
        super().__init__(qam, layers=checks.integer("iterations", iterations, 1, checks.MAX_ITERATIONS), **options)

    @property
    def options(self) -> dict[str, Any]:
        options = super().options
        del options["learn"]
        return {"iterations": options.pop("layers")} | options
