"""Whatever a user gives as a detector: a function `(y, h, n0) -> symbols` becomes one, and each is checked."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from l2box.checks import Record
from l2box.detector import Detector
from l2box.detector.tensors import as_tensor, require_finite
from l2box.link.link import Link
from l2box.qam import Orders, Qam
from l2box.receiver import Receiver

TUNING_FACTOR = 1e3


class FunctionDetector(Detector):
    """Hands the function tensors, and checks what comes back.

    Its keywords that are positive decimals can be tuned.
    """

    compiles = False
    takes_mixed_orders = True  # it returns symbols, which are sliced for each user

    def __init__(self, function: Callable[..., Any], qam: Orders = 16, **keywords: Any) -> None:
        super().__init__(qam)
        self.function, self.keywords = function, keywords
        self.name = getattr(function, "__name__", type(function).__name__)
        self.tunable = {  # type: ignore[misc]
            name: (value / TUNING_FACTOR, value * TUNING_FACTOR)
            for name, value in keywords.items()
            if isinstance(value, float) and value > 0
        }

    @property
    def options(self) -> Record:
        return super().options | self.keywords

    def solve(self, y: Tensor, h: Tensor, n0: Any) -> Tensor:
        # The function has no axis of vectors where each has a channel of its own.
        given: list[Any] = [y, h[:, None], n0] if y.shape[1] > 1 else [y[:, 0], h, None if n0 is None else n0[:, 0]]
        answer = self.function(*given, **self.keywords)
        name, shape = f"the output of {self.name}", (*given[0].shape[:-1], h.shape[-1])
        if (symbols := as_tensor(name, answer)).shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {tuple(symbols.shape)}")
        require_finite(name, symbols)
        return symbols.to(y).resolve_conj().reshape(*y.shape[:2], -1)


def as_detectors(given: Mapping[str, Any], link: Link) -> Record:
    """Named detectors, receivers, and functions as detectors, having refused any that cannot work on `link`."""
    if not isinstance(given, Mapping) or not given or not all(isinstance(name, str) and name for name in given):
        raise ValueError('detectors must be a dict of names and detectors, such as {"mmse": l2box.load("mmse")}')
    detectors = {}
    for name, found in given.items():
        if isinstance(found, type) or not callable(found):
            raise ValueError(
                f"{name} must be a detector, as l2box.load returns, or a function (y, h, n0); got {found!r}"
            )
        detector = found if isinstance(found, Detector | Receiver) else FunctionDetector(found, link.qam)
        if isinstance(detector, Receiver):
            if link.layout is None:
                raise ValueError(f"{name} detects from pilots, so the link needs a slot, as in --slot nr:prbs=4")
            detector = detector.suited_to(link.layout.fading)
        require_fit(name, detector, link)
        detectors[name] = detector
    return detectors


def require_fit(name: str, detector: Detector | Receiver, link: Link) -> None:
    """Refuse a detector whose QAM orders are not the link's, or that cannot do its size."""
    if detector.qam.for_users(link.users) != Qam(link.qam).for_users(link.users):
        raise ValueError(f"{name} detects {detector.qam}-QAM, but the link's qam is {Qam(link.qam)}")
    detector.check_size(link.antennas, link.users)
