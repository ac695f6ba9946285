"""Is a detector ever worse than MMSE? Seeded random links, each at a few SNRs, with both on the same draws.

python docs/results/grid.py general --out docs/results/grid.json
"""

import argparse
import json
import math
import random
from pathlib import Path

import l2box

SYMBOLS = 12_000  # at each point
SNRS = range(-6, 81, 2)
SIGMAS = 3.0


def random_link(rng: random.Random) -> l2box.Link:
    users = round(2 ** rng.uniform(0, 6))
    antennas = round(users * rng.choice([1, 1, rng.uniform(1, 2), rng.uniform(2, 5)]))
    rx, tx = (rng.choice([0, 0.9, round(rng.uniform(0, 0.9), 2)]) for _ in range(2))
    spread = rng.choice([0, 0, 40, round(rng.uniform(0, 40))])
    return l2box.Link(antennas, users, 4 ** rng.randint(1, 4), f"kronecker:rx={rx}:tx={tx}", power_spread=spread)


def recorded_link(rng: random.Random, channel: str, antennas: str, most_users: str) -> l2box.Link:
    users = rng.randint(1, int(most_users))
    return l2box.Link(int(antennas), users, 4 ** rng.randint(1, 4), channel, power_control=rng.random() < 0.5)


def points(name: str, link: l2box.Link, seed: int) -> list[dict]:
    """The two lowest SNRs at which MMSE's SER is under 0.3, where a search gains least, a higher one, and 80 dB."""
    ours, mmse = l2box.load(name, link.qam), l2box.load("mmse", link.qam)

    def wrong(detector, batch):
        return (detector.bits(batch.y, batch.h, batch.n0) != batch.bits).any(-1).sum(-1)

    vectors = SYMBOLS // link.users
    lowest = next(
        (snr for snr in SNRS if wrong(mmse, link.draw(vectors // 4, snr, seed)).sum() < 0.3 * SYMBOLS / 4), 80
    )
    found = []
    for snr_db in sorted({min(snr, 80) for snr in (lowest, lowest + 2, lowest + 8, 80)}):
        batch = link.draw(vectors, snr_db, seed + 1)
        own, linear = wrong(ours, batch), wrong(mmse, batch)
        if linear.sum() < 0.3 * vectors * link.users:
            counts = {"symbols": vectors * link.users, "errors": int(own.sum()), "mmse_errors": int(linear.sum())}
            # The standard error of the difference, from the paired vectors.
            sigmas = int((own - linear).sum()) / math.sqrt(max(1, int((own - linear).square().sum())))
            about = {key: link.describe()[key] for key in ("antennas", "users", "qam", "channel", "power_spread")}
            found.append(about | {"snr_db": snr_db} | counts | {"sigmas": round(sigmas, 2)})
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("detector")
    parser.add_argument("--links", type=int, default=200)
    parser.add_argument("--file", nargs=3, metavar=("CHANNEL", "ANTENNAS", "USERS"), help="draw from a channel file")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path)
    args = parser.parse_args()
    rng = random.Random(args.seed)
    links = (recorded_link(rng, *args.file) if args.file else random_link(rng) for _ in range(args.links))
    found = [point for link in links for point in points(args.detector, link, rng.getrandbits(32))]
    worse = [point for point in found if point["sigmas"] > SIGMAS]
    totals = {key: sum(point[key] for point in found) for key in ("errors", "mmse_errors", "symbols")}
    print(f"{len(found)} points, {totals}; worse by over {SIGMAS:g} standard errors at {len(worse)}. The worst:")
    print(*sorted(found, key=lambda point: -point["sigmas"])[: max(3, len(worse))], sep="\n")
    if args.out:
        args.out.write_text("[\n" + ",\n".join(map(json.dumps, found)) + "\n]\n")


if __name__ == "__main__":
    main()
