"""Information per bit against Sionna's EP with its LLRs clipped at their best, on the links and SNRs of `soft`.

The limit is chosen on the very draws that are scored, which favours EP.

python docs/results/clipped.py > docs/results/clipped.txt
"""

import math

import torch

import l2box
from l2box.evaluation.counts import information_per_bit

SYMBOLS = 32_000  # at each point
SEED = 2026
LIMITS = (1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10, 12, 16, math.inf)
SWEEPS = {
    "UMi 16x8": (l2box.Link(16, 8, 16, "umi", power_control=True), range(5, 22, 2)),
    "UMi 64x16": (l2box.Link(64, 16, 16, "umi", power_control=True), range(1, 16, 2)),
    "16x16": (l2box.Link(16, 16, 16), range(7, 22, 2)),
    "64x32": (l2box.Link(64, 32, 16), range(2, 15, 2)),
    "Kronecker 64x32": (l2box.Link(64, 32, 16, "kronecker:rx=0.7:tx=0.7"), range(8, 21, 2)),
    "128x128": (l2box.Link(128, 128, 16), range(8, 19, 2)),
}


@torch.no_grad()
def main() -> None:
    detectors = [l2box.load(name, qam=16) for name in ("general", "sionna-ep")]
    print(f"{'link':16} dB general clipped-ep limit    lead")
    for title, (link, snrs) in SWEEPS.items():
        for snr_db in snrs:
            batch = link.draw(SYMBOLS // link.users, snr_db, SEED)
            ours, theirs = (each.llr(batch.y, batch.h, batch.n0) for each in detectors)
            own = information_per_bit(ours, batch.bits)
            best, limit = max((information_per_bit(theirs.clamp(-at, at), batch.bits), at) for at in LIMITS)
            print(f"{title:16} {snr_db:2} {own:7.4f} {best:10.4f} {limit:5} {own - best:7.4f}", flush=True)


if __name__ == "__main__":
    main()
