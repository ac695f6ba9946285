"""The one-user bound: the error rate that is left when all other users are known."""

import torch
from torch import Tensor

from l2box.detector.tensors import column_energy
from l2box.qam import BPSK, Qam


def awgn_ber(snr: Tensor, qam: Qam) -> Tensor:
    """The exact bit error rate of Gray-labelled QAM at each linear Es/N0."""
    if qam.order == BPSK:  # one axis of QPSK, with all of the energy
        return awgn_ber(2 * snr, Qam(4))
    levels = qam.levels(snr)
    labels = qam.bits(torch.complex(levels, levels) / qam.scale)[:, ::2]
    wrong = (labels[:, None] != labels).sum(-1)  # (sent, decided) bits of one axis
    # Noise that crosses the k-th threshold above a level, 2k + 1 away, changes the wrong bits by this much.
    # Crossings downwards mirror those upwards.
    change = torch.stack([wrong.diff().diagonal(k).sum() for k in range(qam.side - 1)]).to(snr)
    distance = torch.arange(1, 2 * qam.side - 2, 2).to(snr)
    return torch.erfc(distance * (snr[..., None] / qam.energy).sqrt()) @ change / (qam.side * qam.planes)


def one_user_ber(h: Tensor, snr_db: float, qam: Qam) -> Tensor:
    """(...) the AWGN rate at ||h_u||^2 / n0, as a mean over the bits of the users of (..., antennas, users) `h`."""
    users = h.shape[-1]
    snr = column_energy(h.resolve_conj()).double() * 10 ** (snr_db / 10) / users
    orders = torch.tensor(qam.for_users(users))
    each = map(Qam, orders.unique())
    errors = sum(own.bits_per_symbol * awgn_ber(snr[..., orders == own.order], own).sum(-1) for own in each)
    return errors / qam.used(users).sum()
