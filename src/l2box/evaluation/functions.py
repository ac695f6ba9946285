"""A user's function `(y, h, n0) -> symbols`, as a detector."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from l2box.batching import as_tensor, complex_type, require_finite
from l2box.detector import Array, Detector
from l2box.link.link import Link
from l2box.qam import Qam


class FunctionDetector(Detector):
    """Hands the function tensors in the caller's own shapes and units, and checks what comes back."""

    def __init__(self, function: Callable[..., Any], qam: int | str | Qam = 16, **keywords: Any) -> None:
        super().__init__(qam)
        self.function, self.keywords = function, keywords
        self.name = getattr(function, "__name__", type(function).__name__)

    @property
    def options(self) -> dict[str, Any]:
        return super().options | self.keywords

    def estimate(self, y: Array, h: Array, n0: Array = None) -> Array:
        received, channel = as_tensor("y", y), as_tensor("h", h)
        noise = None if n0 is None else as_tensor("n0", n0)
        answer = self.function(received, channel, noise, **self.keywords)
        symbols = checked_answer(f"the output of {self.name}", answer, (*received.shape[:-1], channel.shape[-1]))
        symbols = symbols.to(complex_type(symbols)).resolve_conj()
        return symbols if isinstance(y, Tensor) or isinstance(h, Tensor) else symbols.detach().cpu().numpy()


def checked_answer(name: str, answer: Any, shape: tuple[int, ...]) -> Tensor:
    """`answer` as a tensor, if it is finite and of the right shape."""
    tensor = as_tensor(name, answer)
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {tuple(tensor.shape)}")
    require_finite(name, tensor)
    return tensor


def as_detectors(given: Mapping[str, Any], link: Link) -> dict[str, Detector]:
    """Named detectors and functions as detectors, having refused any that cannot work on `link`."""
    if not isinstance(given, Mapping) or not given or not all(isinstance(name, str) and name for name in given):
        raise ValueError('detectors must be a dict of names and detectors, such as {"mmse": l2box.load("mmse")}')
    detectors = {}
    for name, found in given.items():
        if isinstance(found, type) or not callable(found):
            raise ValueError(
                f"{name} must be a detector, as l2box.load returns, or a function (y, h, n0); got {found!r}"
            )
        detector = found if isinstance(found, Detector) else FunctionDetector(found, link.qam)
        if detector.qam.order != link.qam:
            raise ValueError(f"{name} detects {detector.qam.order}-QAM, but the link's qam is {link.qam}")
        detector._check_size(link.antennas, link.users)
        detectors[name] = detector
    return detectors
