"""Our detectors behind Sionna's interface."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from l2box import checks
from l2box.constants import MAX_LLR
from l2box.detector import Detector
from l2box.detector.tensors import as_tensor, check_channel, require_finite
from l2box.detector.whitening import whiten
from l2box.qam import BPSK, IMPOSSIBLE, Qam
from l2box.sionna.repeats import detect_by_runs


class SionnaDetector(torch.nn.Module):
    """Wraps a detector with soft output so that it is called as Sionna's MIMO detectors are.

    It serves inside `OFDMDetector` and `OFDMDetectorWithPrior`, and so as a `PUSCHReceiver`'s `mimo_detector`.
    A channel that repeats across OFDM symbols or subcarriers is factorised once. Under `torch.compile` the
    wrapper runs as it is, between the compiled parts of the model.

    Args:
        detector: Any detector with LLRs, as from `l2box.load`.
        output: "bit" for LLRs, or "symbol" for the logits of the constellation's points, in Sionna's order.
            These take a symbol's bits as independent, as Sionna's MMSE-PIC does.

    >>> import l2box
    >>> y, h, n0, *_ = l2box.Link(8, 2).draw(5, 20)
    >>> SionnaDetector(l2box.load("ep"))(y, h, n0[0] * torch.eye(8)).shape
    torch.Size([5, 2, 4])
    """

    def __init__(self, detector: Detector, output: str = "bit") -> None:
        super().__init__()
        if not isinstance(detector, Detector):
            raise ValueError(f"SionnaDetector wraps a detector, as from l2box.load, got {detector!r}")
        if not detector.has_llr:
            raise ValueError(f"{detector.title} has no soft output, and SionnaDetector returns LLRs")
        if BPSK in (detector.qam.orders or [detector.qam.order]) and output == "symbol":
            raise ValueError('Sionna has no QAM constellation for BPSK, so its points have no logits: use output="bit"')
        self.detector = detector
        self.output = checks.choice("output", output, ("bit", "symbol"))

    @torch.compiler.disable  # the checks and the choice of path depend on the data, and the core is compiled already
    def forward(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None = None) -> Tensor:
        """Return (..., users, bits per symbol) ln P(1)/P(0), or (..., users, points) logits.

        Args:
            y: (..., antennas). The leading axes of all the arguments broadcast.
            h: (..., antennas, users).
            s: (..., antennas, antennas) the covariance of the noise and interference.
            prior: LLRs or logits from a decoder, shaped as the result. The result is then extrinsic.
        """
        y, h, s = as_tensor("y", y), as_tensor("h", h), as_tensor("s", s)
        check_channel(h)
        prior = None if prior is None else self._prior_llr(as_tensor("prior", prior), h.shape[-1])
        shape = _leading_shape(y, h, s, prior)
        prior = None if prior is None else prior.expand(*shape, -1, -1)
        # As with Sionna's detectors, a graph is built only for inputs that ask for one, or in training.
        wanted = self.detector.training or any(part is not None and part.requires_grad for part in (y, h, s, prior))
        channel, covariance = (part[(None,) * (len(shape) + 2 - part.ndim)] for part in (h, s))
        with torch.set_grad_enabled(torch.is_grad_enabled() and wanted):
            try:
                llr = detect_by_runs(self._llr, y.expand(*shape, -1), channel, covariance, prior)
            except ValueError:  # name the place by the caller's indices, and not by those within a run
                for name, part in {"y": y, "h": h, "s": s}.items():
                    require_finite(name, part)
                whiten(y, h, s)
                raise
            return llr if self.output == "bit" else _point_logits(llr, self.detector.qam)

    def _llr(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None) -> Tensor:
        y, h = whiten(y, h, s)
        return self.detector.llr(y, h, 1.0, prior=prior)

    def _prior_llr(self, prior: Tensor, users: int) -> Tensor:
        """(..., users, bits per symbol), from LLRs or from the logits of the points."""
        qam, logits = self.detector.qam, self.output == "symbol"
        widths = (qam.order, qam.bits_per_symbol) if logits else (qam.bits_per_symbol,)
        if prior.ndim < 2 or prior.shape[-2] != users or prior.shape[-1] not in widths or prior.is_complex():
            raise ValueError(
                f"prior must be real and (..., users, {'points' if logits else 'bits'}) = (..., {users}, {widths[0]}), "
                f"got {tuple(prior.shape)} of {prior.dtype}"
            )
        if prior.shape[-1] == qam.order:
            prior = prior.clamp_min(IMPOSSIBLE)  # minus infinity rules a point out
        require_finite("prior", prior)
        return _bit_llrs(prior, qam) if prior.shape[-1] == qam.order else prior


def _leading_shape(y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None) -> torch.Size:
    antennas, of_prior = h.shape[-2], () if prior is None else prior.shape[:-2]
    shapes = f"y is {tuple(y.shape)}, h is {tuple(h.shape)} and s is {tuple(s.shape)}"
    if y.shape[-1:] != (antennas,) or s.shape[-2:] != (antennas, antennas):
        raise ValueError(f"y must be (..., B), h (..., B, U) and s (..., B, B), but {shapes}")
    try:
        return torch.broadcast_shapes(y.shape[:-1], h.shape[:-2], s.shape[:-2], of_prior)
    except RuntimeError:
        raise ValueError(f"the leading axes do not broadcast: {shapes}; any prior has {tuple(of_prior)}") from None


def _point_labels(qam: Qam, users: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """(users, bits, points) where a user's point has a bit of 0, and where a bit of 1.

    Sionna numbers the points by their labels, so a user of lower order has the first points and the first bits.
    """
    orders = torch.tensor(qam.for_users(users), device=device)[:, None, None]
    points = torch.arange(qam.order, device=device)
    weights = orders >> torch.arange(1, qam.bits_per_symbol + 1, device=device)[:, None]
    exists, one = (points < orders) & (weights > 0), (points & weights) > 0
    return exists & ~one, exists & one


def _point_logits(llr: Tensor, qam: Qam) -> Tensor:
    """(..., users, points) log-probabilities. A point that a user lacks has minus infinity."""
    zero, one = _point_labels(qam, llr.shape[-2], llr.device)
    log_bits, labels = logsigmoid(torch.cat([-llr, llr], -1)), torch.cat([zero, one], -2)
    return torch.einsum("...ub,ubp->...up", log_bits, labels.to(llr)).masked_fill(~labels.any(-2), -torch.inf)


def _bit_llrs(logits: Tensor, qam: Qam) -> Tensor:
    """(..., users, bits per symbol) from the logits of the points."""
    zero, one = (
        torch.stack([logits.where(points, IMPOSSIBLE).logsumexp(-1) for points in labels.unbind(-2)], -1)
        for labels in _point_labels(qam, logits.shape[-2], logits.device)
    )
    return (one - zero).clamp(-MAX_LLR, MAX_LLR)
