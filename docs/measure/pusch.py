"""Count block errors on Sionna's 5G PUSCH, for `receiver` and `general` beside Sionna's K-best, EP and LMMSE.

The channel is 3GPP UMi with power control, constant over a slot. The detectors get Sionna's least-squares estimate of
it, and `receiver` makes its own, around the same detector. Each user sends one transport block a slot. All decode the
very same received slots.
"""

from typing import NamedTuple

import numpy as np
import sionna.phy as phy
import torch
from store import SEED, read, stamp, write

import l2box
from l2box.sionna import SionnaDetector, SionnaReceiver

HERTZ = 3.5e9
RESOURCE_BLOCKS = 1
BLOCKS = 640
BLOCKS_AT_ONCE = 64  # bounds the memory; changing it changes the draws


class Case(NamedTuple):
    rows: int  # of the array of cross-polarised pairs
    antennas: int
    users: int
    qam: int
    mcs: tuple[int, int]  # the table of TS 38.214 and the index in it
    snrs: tuple[float, float]  # dB at each antenna: the better of LMMSE and EP loses about 0.3 and 0.1 of the blocks


CASES = (
    Case(2, 16, 8, 16, (1, 14), (14.5, 16.5)),
    Case(2, 16, 8, 64, (1, 20), (21, 24)),
    Case(1, 4, 4, 16, (1, 14), (15, 19)),
    Case(4, 32, 8, 256, (2, 20), (25, 34)),
)


class Uplink:
    """The transmitters and the channel of one case."""

    def __init__(self, case):
        configs = [phy.nr.PUSCHConfig() for _ in range(case.users)]
        for user, config in enumerate(configs):
            config.carrier.n_size_grid = RESOURCE_BLOCKS
            config.dmrs.length = 2
            config.dmrs.dmrs_port_set = [user]
            config.n_rnti = user + 1
            config.tb.mcs_table, config.tb.mcs_index = case.mcs
        self.case = case
        self.transmitter = phy.nr.PUSCHTransmitter(configs)
        self.grid = self.transmitter.resource_grid
        self.streams = phy.mimo.StreamManagement(np.ones((1, case.users), int), 1)
        self.code_rate = float(configs[0].tb.target_coderate)

    def receivers(self, ours):
        """Our receiver, and Sionna's with each MIMO detector."""
        layout, bits = (self.grid, self.streams), self.case.qam.bit_length() - 1
        detectors = {
            "`general`": phy.ofdm.OFDMDetector(SionnaDetector(ours.detector), "bit", *layout),
            "Sionna's K-best": phy.ofdm.KBestDetector("bit", self.case.users, 64, *layout, "qam", bits),
            "Sionna's EP": phy.ofdm.EPDetector("bit", *layout, bits),
            "Sionna's LMMSE": phy.ofdm.LinearDetector("lmmse", "bit", "app", *layout, "qam", bits),
        }
        theirs = {
            label: phy.nr.PUSCHReceiver(self.transmitter, mimo_detector=each) for label, each in detectors.items()
        }
        return {"`receiver`": SionnaReceiver(self.transmitter, receiver=ours)} | theirs

    def draw(self, slots):
        """The information bits, the sent grids, and the received grids before noise. Each slot is a fresh drop."""
        case, models = self.case, phy.channel.tr38901
        station = models.AntennaArray(case.rows, case.antennas // 2 // case.rows, "dual", "cross", "38.901", HERTZ)
        terminal = models.AntennaArray(1, 1, "single", "V", "omni", HERTZ)
        umi = models.UMi(HERTZ, "low", terminal, station, "uplink", enable_pathloss=False, enable_shadow_fading=False)
        umi.set_topology(*phy.channel.gen_single_sector_topology(slots, case.users, "umi"))
        frequencies = phy.channel.subcarrier_frequencies(self.grid.fft_size, self.grid.subcarrier_spacing)
        h = phy.channel.cir_to_ofdm_channel(frequencies, *umi(1, 1.0), normalize=True)
        x, bits = self.transmitter(slots)
        return bits, x, (h * x[:, None, None]).sum((3, 4))

    def noise_variance(self, snr_db):
        return torch.tensor(self.case.users / 10 ** (snr_db / 10))


def measure(case, ours, kept, blocks=BLOCKS):
    """A record for each SNR, with each receiver's block errors. Those in `kept`, a dict for each SNR, are not run."""
    uplink, awgn = Uplink(case), phy.channel.AWGN()
    receivers = uplink.receivers(ours)
    missing = {label: receiver for label, receiver in receivers.items() if label not in kept[0]}
    errors = [dict.fromkeys(receivers, 0) | each for each in kept]
    for done in range(0, blocks if missing else 0, BLOCKS_AT_ONCE):
        bits, _, signal = uplink.draw(min(BLOCKS_AT_ONCE, blocks - done) // case.users)
        for snr_db, counts in zip(case.snrs, errors, strict=True):
            n0 = uplink.noise_variance(snr_db)
            y = awgn(signal, n0)
            for label, receiver in missing.items():
                with torch.no_grad(), torch.compiler.set_stance("force_eager"):  # or K-best would compile itself
                    counts[label] += int((receiver(y, n0) != bits).any(-1).sum())
    about = {"code_rate": round(uplink.code_rate, 4), "blocks": blocks}
    return [about | {"snr_db": snr, "block_errors": each} for snr, each in zip(case.snrs, errors, strict=True)]


def pusch(run):
    """Block errors on Sionna's PUSCH, behind its least-squares estimate."""
    stored = read("pusch", run.folder)
    for index, case in enumerate(CASES):
        title, ours = f"{case.antennas}x{case.users}, {case.qam}-QAM", l2box.load("receiver", qam=case.qam)
        stamps = {"`receiver`": stamp(ours), "`general`": stamp(ours.detector)}
        old = stored.get(title, {"of": {}, "points": [{"block_errors": {}}] * len(case.snrs)})
        stale = {label for label in stamps if run.again or old["of"].get(label) != stamps[label]}
        kept = [{key: n for key, n in point["block_errors"].items() if key not in stale} for point in old["points"]]
        phy.config.seed = len(CASES) * SEED + index
        stored[title] = {"of": stamps, "points": measure(case, ours, kept)}
        write("pusch", stored, run.folder)
        print(title, *stored[title]["points"], sep="\n", flush=True)


def table():
    cases = {title: case["points"] for title, case in read("pusch").items()}
    labels = list(next(iter(cases.values()))[0]["block_errors"])
    yield [f"Errors in {BLOCKS} blocks", "dB", *labels]
    for title, points in cases.items():
        counts = ("/".join(str(point["block_errors"][label]) for point in points) for label in labels)
        yield [f"{title}, rate {points[0]['code_rate']:.2f}", "/".join(f"{p['snr_db']:g}" for p in points), *counts]


GROUPS, TABLES = {"pusch": pusch}, {"pusch": table}
