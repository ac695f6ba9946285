"""Sionna's detectors behind our interface."""

from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor

from l2box import checks
from l2box.constants import MAX_LLR
from l2box.detector import Detector
from l2box.detector.tensors import column_energy, widest
from l2box.link.sionna_import import import_sionna
from l2box.problem import Detection, Problem
from l2box.qam import ORDERS, Orders

KINDS = ("lmmse", "ep", "kbest", "mmse-pic")

# Sionna's EP clamps its variances at 1e-6 in single precision and at 1e-12 in double, and fails once the
# true ones are near that. These are values of n0 over the energy of the strongest column.
EP_DOUBLE_BELOW = 1e-5
EP_LEAST_NOISE = 1e-10


class Peer(Detector):
    """One of Sionna's own detectors, for comparisons. Sionna gives decisions, so `estimate` is already sliced.

    Args:
        kind: "lmmse" or "mmse-pic", both with exact demapping, or "ep" or "kbest". "mmse-pic" makes one
            iteration, and takes a prior.
        qam: One order for all users.
        options: `k`, the paths that "kbest" keeps: 64 by default.

    >>> Peer("lmmse", qam=4).bits([1 - 1j], [[1]], 0.1).tolist()
    [[0, 1]]
    """

    needs_n0 = has_llr = True
    takes_orders = (*ORDERS, 1024)
    compiles = False
    prefers_posterior = True  # as a prior, Sionna's MMSE-PIC does better with a decoder's posterior than its extrinsic

    def __init__(self, kind: str, qam: Orders = 16, **options: Any) -> None:
        self.kind = checks.choice("the Sionna detector", kind, KINDS)
        self.name = f"sionna-{kind}"
        super().__init__(qam)
        self.takes_prior = kind == "mmse-pic"
        checks.known(f"{self.name} option", options, ("k",) if kind == "kbest" else ())
        self.k = checks.integer("k", options.get("k", 64), 1, 2**14)
        import_sionna(self.name)

    @property
    def options(self) -> checks.Record:
        return super().options | ({"k": self.k} if self.kind == "kbest" else {})

    def run(self, problem: Problem, *, soft: bool) -> Detection:
        y, h, s = self._inputs(problem)
        dtype, prior = problem.y.dtype, problem.prior
        if not soft and self.kind != "mmse-pic":
            labels = self._call("symbol", y, h, s, prior)  # Sionna numbers the points by their bits
            shifts = torch.arange(self.qam.bits_per_symbol, device=y.device).flip(0)
            return Detection(self.qam.modulate(labels[..., None] >> shifts & 1, dtype))
        if self.kind == "lmmse":  # the two steps of `LinearDetector`: exact LLRs' signs can miss the nearest point
            block = self._block("bit", h.shape[-1], y)
            symbols, noise = import_sionna(self.name).mimo.lmmse_equalizer(y, h, s, precision=block.precision)
            llr = block(symbols, noise).unflatten(-1, (-1, self.qam.bits_per_symbol))
            decided = self.qam.slice(symbols.detach().nan_to_num(0))
        else:
            llr = self._call("bit", y, h, s, prior)
            decided = self.qam.modulate(llr > 0, dtype)
        # Sionna gives NaN for a user who is not heard at all.
        return Detection(decided, llr.to(dtype.to_real()).nan_to_num(0).clamp(-MAX_LLR, MAX_LLR) if soft else None)

    def check_size(self, antennas: int, users: int) -> None:
        if self.kind == "kbest" and users > antennas:
            raise ValueError(f"{self.name} needs at least as many antennas as users, got {antennas}x{users}")

    def memory_cost(self, antennas: int, users: int) -> tuple[int, int]:
        paths = self.k * (3 * users + 2 * self.qam.order) if self.kind == "kbest" else 0
        moments = users * (4 * users + self.qam.order * self.qam.bits_per_symbol) if self.kind == "mmse-pic" else 0
        return 0, 4 * users * (antennas + users + self.qam.order) + paths + moments

    def _inputs(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        """Sionna's `y` (C, M, B), `h` (C, 1 or M, B, U) and `s` (B, B)."""
        y, h, n0 = problem[:3]
        if self.kind == "ep":
            energy = column_energy(h).amax(-1, keepdim=True)
            if (n0 < EP_DOUBLE_BELOW * energy).any():
                y, h = widest(y), widest(h)
                n0 = torch.maximum(n0, EP_LEAST_NOISE * energy)
        # One covariance for the whole chunk spares Sionna a factorisation for each vector.
        s = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
        if (n0 == n0[0, 0]).all():
            return y, h[:, None], s * n0[0, 0]
        weight = n0.rsqrt()[..., None]
        return y * weight, h[:, None] * weight[..., None], s

    def _call(self, output: str, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None) -> Tensor:
        block = self._block(output, h.shape[-1], y)
        if self.kind == "lmmse":  # the only one that broadcasts a shared channel
            return block(y, h, s)
        arguments = [y.flatten(0, 1), h.expand(*y.shape, -1).flatten(0, 1), s]
        if self.kind == "mmse-pic":
            shape = (len(arguments[0]), h.shape[-1], self.qam.bits_per_symbol)
            arguments.append(y.real.new_zeros(shape) if prior is None else prior.clamp(-MAX_LLR, MAX_LLR).view(shape))
        # K-best's soft output calls torch.compile, which would need a C++ compiler and many seconds a shape.
        compiles = self.kind == "kbest" and output == "bit"
        with torch.compiler.set_stance("force_eager") if compiles else nullcontext():
            return block(*arguments).unflatten(0, y.shape[:2])

    def _block(self, output: str, users: int, like: Tensor) -> Any:
        precision = "double" if like.dtype == torch.complex128 else "single"
        k = min(self.k, self.qam.order**users)
        width, device = self.qam.bits_per_symbol, str(like.device)
        return _block(self.kind, output, users, k, num_bits_per_symbol=width, precision=precision, device=device)


@cache  # Sionna fixes the precision and the device at construction
def _block(kind: str, output: str, users: int, k: int, **common: Any) -> Any:
    phy = import_sionna(f"sionna-{kind}")
    common["hard_out"] = output == "symbol"
    if kind == "lmmse" and output == "bit":
        return phy.mapping.Demapper("app", "qam", **common)
    if kind == "lmmse":
        return phy.mimo.LinearDetector("lmmse", output, "app", "qam", **common)
    if kind == "mmse-pic":
        return phy.mimo.MMSEPICDetector(output, "app", 1, "qam", **common)
    if kind == "ep":
        return phy.mimo.EPDetector(output, **common)
    # Complex, since the real-valued mode mis-scales the constellation.
    return phy.mimo.KBestDetector(output, users, k, "qam", use_real_rep=False, **common)
