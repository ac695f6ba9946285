"""Search for one set of default constants that suits square and tall channels alike.

    python docs/paper/defaults.py l2box --qam 64

The search starts from the detector's present values, and minimises the mean logarithm of the bit errors over
the settings below. It prints the result, and its error counts on draws that the search did not see.
"""

import argparse
import math

import l2box
from l2box.evaluation.tuning import Trial, search  # `l2box.tune` takes one link, and this needs five
from l2box.syntax import format_spec, parse_spec

SIZES = ((64, 64), (16, 16), (64, 32), (64, 16), (64, 32))
# One SNR for each size, on the slope of its curve. The last is high, so that an error floor costs something.
SNR_DB = {4: (10, 12, 6, 3, 30), 16: (20, 22, 14, 10, 40), 64: (29, 30, 20, 16, 40), 256: (36, 38, 26, 22, 50)}
SYMBOLS = 2**13
VECTORS_PER_CHANNEL = 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("detector")
    parser.add_argument("--qam", type=int, choices=SNR_DB, required=True)
    parser.add_argument("--evaluations", type=int)
    args = parser.parse_args()

    start = l2box.load(args.detector, args.qam)
    links = [l2box.Link(*size, args.qam, vectors_per_channel=VECTORS_PER_CHANNEL) for size in SIZES]
    settings = list(zip(links, SNR_DB[args.qam], strict=True))
    trials = [Trial(start, link, snr_db, seed=0, vectors=SYMBOLS // link.users) for link, snr_db in settings]

    def cost(candidate: l2box.Detector) -> float:
        return sum(math.log(10 + trial.count(candidate).bit_errors) for trial in trials)

    best = search(start, cost, evaluations=args.evaluations)
    print(format_spec(parse_spec(args.detector)[0], {name: best.options[name] for name in best.tunable}))
    for link, snr_db in settings:
        batch = link.draw(8 * SYMBOLS // link.users, snr_db)
        detectors = {"start": start, "tuned": best, "mmse": l2box.load("mmse", args.qam)}
        errors = {name: int((d.bits(batch.y, batch.h, batch.n0) != batch.bits).sum()) for name, d in detectors.items()}
        counts = ", ".join(f"{name} {each}" for name, each in errors.items())
        print(f"  {link.antennas}x{link.users} at {snr_db} dB, errors in {batch.bits.numel()} bits: {counts}")


if __name__ == "__main__":
    main()
