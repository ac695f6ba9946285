"""Channels that are factorised before their vectors arrive."""

from dataclasses import dataclass

import torch
from torch import Tensor

from l2box import checks
from l2box.admm.system import Factors, Weighting, factorise
from l2box.detector import tensors
from l2box.qam import Qam


@dataclass(frozen=True)
class PreparedChannel:
    """Channels with their factorisation, made by `prepare` and accepted in place of `h`."""

    h: Tensor  # (..., antennas, users)
    factors: Factors  # with the leading axes of h
    weighting: Weighting
    orders: tuple[int, ...] | None = None  # if they are mixed

    def unpacked(self, qam: Qam, weighting: Weighting) -> tuple[Tensor, Factors]:
        *lead, _, users = self.h.shape
        if self.weighting != weighting:
            fault = "h was prepared with other values of equilibrate and by_precision than this detector's"
        elif self.orders != (qam.orders if qam.mixed else None):
            fault = "h was prepared for other QAM orders than this detector's"
        elif [part.shape for part in self.factors] != [(*lead, users), (*lead, users, users)]:
            fault = "the prepared factors do not belong to this channel"
        else:
            return self.h, self.factors
        raise ValueError(f"{fault}: prepare it again")


@tensors.full_precision()
def prepare(h: Tensor, qam: Qam, weighting: Weighting) -> PreparedChannel:
    if h.requires_grad and torch.is_grad_enabled():
        raise ValueError("a prepared channel has no gradient: pass h.detach(), or detect with h itself")
    tensors.check_channel(h)
    qam.for_users(h.shape[-1])
    lead, h = h.shape[:-2], tensors.without_repeats(h.detach(), 2)
    checks.entries("the factorisation", (*h.shape[:-2], h.shape[-1], h.shape[-1]))
    tensors.require_finite("h", h)
    flat = h.to(tensors.complex_type(h)).resolve_conj().reshape(-1, *h.shape[-2:])
    flat = flat.clone(memory_format=torch.contiguous_format)
    factor = tensors.rescaling(flat)[1]
    factors = factorise(flat if factor is None else flat * factor[:, None, None], qam, weighting)
    whole, *parts = (
        part.reshape(*h.shape[:-2], *part.shape[1:]).expand(*lead, *part.shape[1:]) for part in (flat, *factors)
    )
    return PreparedChannel(whole, Factors(*parts), weighting, qam.orders if qam.mixed else None)
