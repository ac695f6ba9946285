"""The rivals in receiver.py: Sionna's PUSCH receivers on our channels, and a least-squares estimate."""

from functools import cached_property

import numpy as np
import sionna.phy as phy
import torch

import l2box
from l2box.sionna import SionnaDetector, SionnaReceiver

SLOTS_AT_ONCE = 10  # bounds the memory; changing it changes the draws
COVARIANCE_SLOTS = 300


def slot_options(link):
    return dict(option.split("=") for option in link.describe()["slot"].split(":")[1:])


class Uplink:
    """Sionna's transmitters on the channels and noise of an l2box link. Each method counts block errors at an SNR."""

    def __init__(self, link, mcs, blocks, seed):
        self.link, self.seed = l2box.Link(**link), seed
        self.batches = -(-blocks // (self.link.users * SLOTS_AT_ONCE))
        options = slot_options(self.link)
        self.length, self.additional = int(options["length"]), int(options["dmrs"]) - 1
        configs = [phy.nr.PUSCHConfig() for _ in range(self.link.users)]
        for user, config in enumerate(configs):
            config.carrier.n_size_grid, config.carrier.subcarrier_spacing = int(options["prbs"]), 30
            config.dmrs.length, config.dmrs.additional_position = self.length, self.additional
            config.dmrs.dmrs_port_set = [2 * user if len(configs) == 2 else user]
            config.n_rnti, config.tb.mcs_index = user + 1, mcs
        self.transmitter = phy.nr.PUSCHTransmitter(configs, return_bits=False)
        self.message_bits, self.drawn = configs[0].tb_size, {}

    def received(self, batch, snr_db):
        """y, n0, h and the bits, in Sionna's shapes. Every SNR and every receiver has the same draws."""
        if batch not in self.drawn:
            generator = torch.Generator().manual_seed(1000 * self.seed + batch)
            slots = self.link.draw_slots(SLOTS_AT_ONCE, 0, 1000 * self.seed + batch)
            bits = torch.randint(2, (SLOTS_AT_ONCE, self.link.users, self.message_bits), generator=generator).float()
            h = slots.h.permute(0, 3, 4, 1, 2)[:, None, :, :, None]
            signal = (h * self.transmitter(bits)[:, None, None]).sum((3, 4))
            self.drawn[batch] = signal, slots.noise.permute(0, 3, 1, 2)[:, None], h, bits
        signal, noise, h, bits = self.drawn[batch]
        return signal + 10 ** (-snr_db / 20) * noise, torch.tensor(self.link.users * 10 ** (-snr_db / 10)), h, bits

    def ours(self, passes, snr_db):
        """It is not told the noise, which every rival is."""
        receiver = SionnaReceiver(self.transmitter, passes)
        return self._count(lambda y, n0, h: receiver(y), snr_db)

    def with_true_channel(self, detector, snr_db):
        return self._count(phy.nr.PUSCHReceiver(self.transmitter, "perfect", self.detector(detector)), snr_db)

    def with_sionnas_estimator(self, detector, snr_db):
        return self._count(phy.nr.PUSCHReceiver(self.transmitter, self.estimator, self.detector(detector)), snr_db)

    def detector(self, name):
        users, qam = self.link.users, self.link.qam
        layout = self.transmitter.resource_grid, phy.mimo.StreamManagement(np.ones((1, users), int), 1)
        if name == "K-best":
            return phy.ofdm.KBestDetector("bit", users, min(64, qam**users), *layout, "qam", qam.bit_length() - 1)
        return phy.ofdm.OFDMDetector(SionnaDetector(l2box.load(name, qam=qam)), "bit", *layout)

    @cached_property
    def estimator(self):
        """Sionna's strongest, told the link's own covariances in time, frequency and space."""
        h = self.link.draw_slots(COVARIANCE_SLOTS, 0, self.seed, stream="tune").h
        rows = (h.movedim(axis, 0).flatten(1) for axis in (1, 2, 3))
        covariances = [each @ each.mH / each.shape[1] for each in rows]
        layout = self.transmitter.resource_grid, self.length, self.additional, 2
        return phy.nr.PUSCHLMMSEChannelEstimator(*layout, *covariances, order="s-f-t")

    @torch.no_grad()
    def _count(self, receiver, snr_db):
        errors = blocks = 0
        for batch in range(self.batches):
            *inputs, bits = self.received(batch, snr_db)
            with torch.compiler.set_stance("force_eager"):  # or K-best would compile itself
                wrong = (receiver(*inputs) != bits).any(-1)
            errors, blocks = errors + int(wrong.sum()), blocks + wrong.numel()
        return {"errors": errors, "blocks": blocks}


def least_squares_llr(sent, link):
    """Despread each cover code, interpolate linearly, and run `mmse`, told n0 and the noise in the estimate."""
    options, (symbols, subcarriers) = slot_options(link), sent.data.shape
    groups = int(options["type"]) + 1
    span = 2 * groups * (2 if link.users > 4 * groups else 1)  # the subcarriers that a cover code reaches over
    positions = (~sent.data[:, 0]).nonzero().view(-1, int(options["length"]))
    cells = torch.arange(subcarriers // span * span).view(-1, span)

    def by_cell(grid):
        return grid[..., positions[:, None, :, None], cells[:, None], :].flatten(-3, -2)

    inverse = torch.linalg.pinv(by_cell(sent.pilots))
    time, frequency = _interpolation(symbols, positions), _interpolation(subcarriers, cells)
    h = torch.einsum("tp,fc,spcub->stfbu", time + 0j, frequency + 0j, inverse @ by_cell(sent.y))
    noise_gain = time.square() @ inverse.abs().square().sum((-2, -1)) @ frequency.square().T
    return l2box.load("mmse", qam=link.qam).llr(sent.y, h, sent.n0[:, None, None] * (1 + noise_gain))


def _interpolation(length, cells):
    """(length, cells) linear weights between the cells' centres. Past the outermost, its value is held."""
    centres = cells.double().mean(1).numpy()
    return torch.tensor(
        np.array([np.interp(np.arange(length), centres, unit) for unit in np.eye(len(cells))]).T
    ).float()
