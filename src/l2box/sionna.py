"""Our detectors behind Sionna's interface, and Sionna's behind ours."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from l2box import checks
from l2box.batching import as_tensor, check_channel, column_energy, complex_type, require_finite
from l2box.detector import Detector
from l2box.link.sionna_import import import_sionna
from l2box.qam import MAX_LLR, Qam

__all__ = ["Peer", "SionnaDetector"]

# Sionna's EP clamps its variances at 1e-6 in single precision and at 1e-12 in double, and fails once the
# true ones are near that. These are values of n0 over the energy of the strongest column.
EP_DOUBLE_BELOW = 1e-5
EP_LEAST_NOISE = 1e-10


class SionnaDetector(torch.nn.Module):
    """Wraps a detector with soft output so that it is called as Sionna's MIMO detectors are.

    `OFDMDetector(SionnaDetector(det), "bit", grid, streams)` serves as a `PUSCHReceiver`'s `mimo_detector`.
    """

    def __init__(self, detector: Detector) -> None:
        super().__init__()
        if not isinstance(detector, Detector):
            raise ValueError(f"SionnaDetector wraps a detector, as from l2box.load, got {detector!r}")
        if not detector.has_llr:
            raise ValueError(f"{detector._title()} has no soft output, and SionnaDetector returns LLRs")
        self.detector = detector

    def forward(self, y: Tensor, h: Tensor, s: Tensor) -> Tensor:
        """(..., users, bits per symbol) ln P(1)/P(0).

        `y` is (..., antennas), `h` is (..., antennas, users), and `s`, the covariance of the noise and
        interference, is (..., antennas, antennas). The leading axes broadcast.
        """
        y, h = _whiten(as_tensor("y", y), as_tensor("h", h), as_tensor("s", s))
        rank = max(y.ndim - 1, h.ndim - 2)
        y, h = y[(None,) * (rank + 1 - y.ndim)], h[(None,) * (rank + 2 - h.ndim)]
        # As with Sionna's detectors, a graph is built only for inputs that ask for one, or in training.
        wanted = y.requires_grad or h.requires_grad or self.detector.training
        with torch.set_grad_enabled(torch.is_grad_enabled() and wanted):
            return self.detector.llr(y, h, 1.0)


def _whiten(y: Tensor, h: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """`y` and `h` as seen in white noise of variance 1."""
    check_channel(h)
    antennas = h.shape[-2]
    shapes = f"y is {tuple(y.shape)}, h is {tuple(h.shape)} and s is {tuple(s.shape)}"
    if y.shape[-1:] != (antennas,) or s.shape[-2:] != (antennas, antennas):
        raise ValueError(f"y must be (..., B), h (..., B, U) and s (..., B, B), but {shapes}")
    try:
        torch.broadcast_shapes(y.shape[:-1], h.shape[:-2], s.shape[:-2])
    except RuntimeError:
        raise ValueError(f"the leading axes do not broadcast: {shapes}") from None
    dtype = complex_type(y, h)
    y, h, s = y.to(dtype), h.to(dtype), s.to(dtype)
    if not s.detach().sum().isfinite():
        require_finite("s", s)

    diagonal = s.diagonal(dim1=-2, dim2=-1)
    if not s.requires_grad and (diagonal.real > 0).all() and s.count_nonzero() == diagonal.numel():
        weight = diagonal.real.rsqrt()
        return y * weight, h * weight[..., None]
    factor, failed = torch.linalg.cholesky_ex(s)
    if failed.any():
        index = tuple(failed.nonzero()[0].tolist())
        raise ValueError("the covariance s is not positive definite" + (f" at index {index}" if index else ""))
    solve = torch.linalg.solve_triangular
    return solve(factor, y[..., None], upper=False)[..., 0], solve(factor, h, upper=False)


class Peer(Detector):
    """Sionna's own "lmmse", "ep" or "kbest" at its defaults, for comparisons. "kbest" takes `k`.

    Sionna's detectors give decisions, so `estimate` is already sliced.
    """

    needs_n0 = True

    def __init__(self, kind: str, qam: int | str | Qam = 16, **options: Any) -> None:
        super().__init__(qam)
        self.kind = checks.choice("the Sionna detector", kind, ("lmmse", "ep", "kbest"))
        self.name = f"sionna-{kind}"
        checks.known(f"{self.name} option", options, ("k",) if kind == "kbest" else ())
        self.k = checks.integer("k", options.get("k", 64), 1, 2**14)
        import_sionna(self.name)
        self._blocks: dict[tuple[Any, ...], Any] = {}  # Sionna fixes precision and device at construction

    @property
    def options(self) -> dict[str, Any]:
        return super().options | ({"k": self.k} if self.kind == "kbest" else {})

    def solve(self, y: Tensor, h: Tensor, n0: Tensor) -> Tensor:
        index = self._call("symbol", y, h, n0)
        # Sionna numbers the points by their labels.
        shifts = torch.arange(self.qam.bits_per_symbol - 1, -1, -1, device=y.device)
        labels = (torch.arange(self.qam.order, device=y.device)[:, None] >> shifts) & 1
        return self.qam.modulate(labels, y.dtype)[index]

    def solve_llr(self, y: Tensor, h: Tensor, n0: Tensor) -> Tensor:
        # Sionna gives NaN for a user who is not heard at all.
        return self._call("bit", y, h, n0).to(n0.dtype).nan_to_num(0).clamp(-MAX_LLR, MAX_LLR)

    def _check_size(self, antennas: int, users: int) -> None:
        if self.kind == "kbest" and users > antennas:
            raise ValueError(f"{self.name} needs at least as many antennas as users, got {antennas}x{users}")

    def _cost(self, antennas: int, users: int) -> tuple[int, int]:
        paths = self.k * (3 * users + 2 * self.qam.order) if self.kind == "kbest" else 0
        return 0, 4 * users * (antennas + users + self.qam.order) + paths

    def _call(self, output: str, y: Tensor, h: Tensor, n0: Tensor) -> Tensor:
        channels, vectors, antennas = y.shape
        if self.kind == "ep":
            energy = column_energy(h).amax(-1, keepdim=True)
            if (n0 < EP_DOUBLE_BELOW * energy).any():
                y, h = y.to(torch.complex128), h.to(torch.complex128)
                n0 = torch.maximum(n0, EP_LEAST_NOISE * energy)
        h = h[:, None]
        # One covariance for the whole chunk spares Sionna a factorisation for each vector.
        s = torch.eye(antennas, dtype=y.dtype, device=y.device)
        if (n0 == n0[0, 0]).all():
            s = s * n0[0, 0]
        else:
            weight = n0.rsqrt()[..., None]
            y, h = y * weight, h * weight[..., None]
        block = self._block(output, h.shape[-1], y)
        if self.kind == "lmmse":  # the only one that broadcasts a shared channel
            return block(y, h, s)
        h = h.expand(channels, vectors, -1, -1)
        # K-best's soft output calls torch.compile, which would need a C++ compiler and many seconds a shape.
        compiles = self.kind == "kbest" and output == "bit"
        with torch.compiler.set_stance("force_eager") if compiles else nullcontext():
            return block(y.flatten(0, 1), h.flatten(0, 1), s).unflatten(0, (channels, vectors))

    def _block(self, output: str, users: int, like: Tensor) -> Any:
        key = (output, users, like.dtype, like.device)
        if key not in self._blocks:
            mimo = import_sionna(self.name).mimo
            common = {
                "num_bits_per_symbol": self.qam.bits_per_symbol,
                "hard_out": output == "symbol",
                "precision": "double" if like.dtype == torch.complex128 else "single",
                "device": str(like.device),
            }
            if self.kind == "lmmse":
                self._blocks[key] = mimo.LinearDetector("lmmse", output, "app", "qam", **common)
            elif self.kind == "ep":
                self._blocks[key] = mimo.EPDetector(output, **common)
            else:  # complex, since the real-valued mode mis-scales the constellation
                k = min(self.k, self.qam.order**users)
                self._blocks[key] = mimo.KBestDetector(output, users, k, "qam", use_real_rep=False, **common)
        return self._blocks[key]
