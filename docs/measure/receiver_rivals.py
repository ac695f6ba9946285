"""The rivals in receiver.py: Sionna's PUSCH receivers on our channels, and a smoothed least-squares estimate."""

from functools import cached_property
from itertools import product

import numpy as np
import sionna.phy as phy
import torch
from receiver_cases import WIDTHS, despreading, least_squares

import l2box
from l2box.evaluation.counts import information_per_bit
from l2box.receiver import Reception
from l2box.sionna import SionnaDetector, SionnaReceiver

SLOTS_AT_ONCE = 10  # bounds the memory; changing it changes the draws
COVARIANCE_SLOTS = 300
TUNING_SLOTS = 6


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

    def with_smoothing(self, snr_db):
        return self.ours(1, snr_db, Smoothed(self.link, snr_db))

    def ours(self, passes, snr_db, inner=None):
        """It is not told the noise, which every rival is."""
        receiver = SionnaReceiver(self.transmitter, passes, receiver=inner)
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


class Smoothed(l2box.Receiver):
    """Least squares, smoothed over frequency once the timing is removed, and `general`.

    It is told the noise. Its width is tuned on other slots of the link, and so is a factor on the noise that stands
    for what the smoothing misses.
    """

    def __init__(self, link, snr_db):
        super().__init__(l2box.load("general", link.qam))
        sent, mmse = link.draw_slots(TUNING_SLOTS, snr_db, stream="tune"), l2box.load("mmse", link.qam)
        self.n0, self.layout = float(sent.n0[0]), despreading(link, sent.data)

        def information(choice):
            llr = self.llr(mmse, *sent[:3], *choice)
            return information_per_bit(llr, sent.bits[:, sent.data], self.qam)

        self.choice = max(product(WIDTHS[:7], (1, 1.5, 2.5, 4)), key=information)

    def llr(self, detector, y, pilots, data, width, factor):
        h, noise = least_squares(y, pilots, *self.layout, width)
        return detector.llr(y[:, data], h[:, data], factor * self.n0 * (1 + noise.sum(-1)[:, data]))

    def forward(self, y, pilots, data, n0=None, **_):
        llr = y.real.new_zeros(*y.shape[:3], pilots.shape[-1], self.qam.bits_per_symbol)
        llr[:, data] = self.llr(self.detector, y, pilots, data, *self.choice)
        return Reception(self.qam.modulate(llr > 0), llr, None, None, None)
