"""From coloured noise to white."""

import torch
from torch import Tensor

from l2box.constants import ASYMMETRY
from l2box.detector.tensors import (
    check_channel,
    complex_type,
    full_precision,
    is_known,
    require_finite,
    without_repeats,
)


def check_covariance(covariance: Tensor, antennas: int) -> None:
    if covariance.shape != (antennas,) and covariance.shape[-2:] != (antennas, antennas):
        raise ValueError(
            f"covariance must be ({antennas},), a variance for each antenna, or (..., {antennas}, {antennas}), "
            f"got {tuple(covariance.shape)}"
        )


@full_precision()
def whiten(y: Tensor, h: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """`y` (..., B) and `h` (..., B, U) as seen in white noise of variance 1.

    `covariance` is E[n n^H], as (..., B, B) or as its diagonal (B,). The leading axes broadcast.
    """
    check_channel(h)
    check_covariance(covariance, h.shape[-2])
    shapes = f"y is {tuple(y.shape)}, h is {tuple(h.shape)} and the covariance is {tuple(covariance.shape)}"
    try:
        torch.broadcast_shapes(y.shape, h.shape[:-1], covariance.shape[:-1])
    except RuntimeError:
        raise ValueError(f"the axes do not broadcast: {shapes}") from None
    if y.shape[-1:] != h.shape[-2:-1]:
        raise ValueError(f"y must be (..., antennas) and h (..., antennas, users), but {shapes}")
    dtype = complex_type(y, h)
    y, h = y.to(dtype), h.to(dtype)
    s = without_repeats(covariance, min(2, covariance.ndim)).to(y.device, complex_type(covariance))
    require_finite("covariance", s)
    diagonal = s if s.ndim == 1 else s.diagonal(dim1=-2, dim2=-1)
    is_silent = diagonal == 0
    if not is_known(~is_silent.any()):  # a dead antenna is left out: it hears nothing, in noise of any variance
        is_dead = is_silent & ~((h != 0).any(-1) & is_silent).sum_to_size(is_silent.shape).bool()
        y, diagonal = y.masked_fill(is_dead, 0), diagonal + is_dead
        s = diagonal if s.ndim == 1 else s + torch.diag_embed(is_dead)
    _refuse(~(diagonal.imag.abs() < ASYMMETRY * diagonal.real).all(-1), "an antenna's variance is not positive")

    weight = diagonal.real.rsqrt()
    y, h = y * weight.to(y.real), h * weight.to(y.real)[..., None]
    if s.ndim == 1 or (not s.requires_grad and is_known(s.count_nonzero() == diagonal.numel())):
        return y, h
    s = s * weight[..., None] * weight[..., None, :]
    _refuse(torch.view_as_real(s - s.mH).abs().flatten(-3).amax(-1) > ASYMMETRY, "it is not Hermitian")
    factor, failed = torch.linalg.cholesky_ex(s.to(complex_type(s, y)))
    least = factor.diagonal(dim1=-2, dim2=-1).real.amin(-1).square()
    _refuse((failed > 0) | (least < 4 * torch.finfo(s.dtype).eps), "it has an eigenvalue of zero or less")
    solve = torch.linalg.solve_triangular
    if factor.shape[:-2] == h.shape[:-2] == y.shape[:-1]:
        return solve(factor.to(dtype), y[..., None], upper=False)[..., 0], solve(factor.to(dtype), h, upper=False)
    # A solve would copy the factor for each vector that shares it.
    inverse = solve(factor, torch.eye(h.shape[-2]).to(factor), upper=False).to(dtype)
    return torch.einsum("...ab,...b->...a", inverse, y), torch.einsum("...ab,...bu->...au", inverse, h)


def _refuse(faulty: Tensor, cause: str) -> None:
    if is_known(faulty.any()):
        place = f" at index {tuple(faulty.nonzero()[0].tolist())}" if faulty.ndim else ""
        raise ValueError(f"the covariance is not positive definite{place}: {cause}")
