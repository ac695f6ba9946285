"""Count block errors on Sionna's 5G PUSCH, for one detector beside Sionna's K-best, LMMSE and EP.

    python docs/pusch.py general --out pusch.json

The channel is 3GPP UMi with power control, constant over a slot. The detectors get Sionna's least-squares estimate of
it, and `receiver` makes its own, around the same detector. Each user sends one transport block a slot. All decode the
very same received slots.
"""

import argparse
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sionna.phy as phy
import torch

import l2box
from l2box.sionna import SionnaDetector, SionnaReceiver

HERTZ = 3.5e9
RESOURCE_BLOCKS = 1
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

    def receivers(self, name, detector):
        """Our receiver, and Sionna's with each MIMO detector."""
        layout, bits = (self.grid, self.streams), self.case.qam.bit_length() - 1
        detectors = {
            name: phy.ofdm.OFDMDetector(SionnaDetector(detector), "bit", *layout),
            "Sionna K-best": phy.ofdm.KBestDetector("bit", self.case.users, 64, *layout, "qam", bits),
            "Sionna LMMSE": phy.ofdm.LinearDetector("lmmse", "bit", "app", *layout, "qam", bits),
            "Sionna EP": phy.ofdm.EPDetector("bit", *layout, bits),
        }
        ours = SionnaReceiver(self.transmitter, receiver=l2box.load("receiver", detector=detector))
        theirs = {
            label: phy.nr.PUSCHReceiver(self.transmitter, mimo_detector=each) for label, each in detectors.items()
        }
        return {"receiver": ours} | theirs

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


def measure(case, name, detector, blocks):
    """A record for each SNR, with each receiver's block errors in at least `blocks` blocks."""
    uplink, awgn = Uplink(case), phy.channel.AWGN()
    receivers = uplink.receivers(name, detector)
    link = {"antennas": case.antennas, "users": case.users, "qam": case.qam, "code_rate": round(uplink.code_rate, 4)}
    points = [link | {"snr_db": snr, "blocks": 0, "block_errors": dict.fromkeys(receivers, 0)} for snr in case.snrs]
    for done in range(0, blocks, BLOCKS_AT_ONCE):
        slots = -(-min(BLOCKS_AT_ONCE, blocks - done) // case.users)
        bits, _, signal = uplink.draw(slots)
        for point in points:
            n0 = uplink.noise_variance(point["snr_db"])
            y = awgn(signal, n0)
            point["blocks"] += slots * case.users
            for label, receiver in receivers.items():
                with torch.compiler.set_stance("force_eager"):  # or K-best would compile itself
                    point["block_errors"][label] += int((receiver(y, n0) != bits).any(-1).sum())
    return points


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("detector", nargs="?", default="general", help="as l2box.load takes it (default: general)")
    parser.add_argument("--out", type=Path, default=Path("pusch.json"), help="the counts (default: pusch.json)")
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
    parser.add_argument("--blocks", type=int, default=640, help="transport blocks at each point (default: 640)")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(arguments)
    out = args.out.expanduser()
    if args.blocks < 1 or args.seed < 0:
        parser.error("--blocks must be at least 1, and --seed at least 0")
    if out.is_dir() or not out.parent.is_dir():
        parser.error(f"--out must name a file in a folder that exists, got {out}")
    if out.exists() and not args.overwrite:
        parser.error(f"{out} exists: pass --overwrite, or another --out")
    try:
        detectors = [l2box.load(args.detector, qam=case.qam) for case in CASES]
    except ValueError as error:
        parser.error(str(error))

    titles = ["Link", "QAM", "Code rate", "SNR (dB)", "Blocks", "receiver", args.detector]
    titles += ["Sionna K-best", "Sionna LMMSE", "Sionna EP"]
    print_row(*titles)
    print_row(*["---"] * len(titles))
    points = []
    for index, (case, detector) in enumerate(zip(CASES, detectors, strict=True)):
        phy.config.seed = len(CASES) * args.seed + index
        for point in measure(case, args.detector, detector, args.blocks):
            setting = f"{case.antennas}x{case.users}", case.qam, f"{point['code_rate']:.2f}", point["snr_db"]
            print_row(*setting, point["blocks"], *point["block_errors"].values())
            points.append(point)

    partial = out.with_name(f"{out.name}.partial")
    partial.write_text(json.dumps({"detector": args.detector, "seed": args.seed, "points": points}, indent=1) + "\n")
    partial.replace(out)


if __name__ == "__main__":
    main()
