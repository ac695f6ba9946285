"""Is `general` ever worse than MMSE? Seeded random links, each at a few SNRs, with both on the same draws."""

import math
import random
from functools import partial

from store import SEED, Row, named, rows

import l2box

LINKS = 200
SYMBOLS = 12_000  # at each point
SNRS = range(-6, 81, 2)
SIGMAS = 3.0


def random_link(rng):
    users = round(2 ** rng.uniform(0, 6))
    antennas = round(users * rng.choice([1, 1, rng.uniform(1, 2), rng.uniform(2, 5)]))
    rx, tx = (rng.choice([0, 0.9, round(rng.uniform(0, 0.9), 2)]) for _ in range(2))
    spread = rng.choice([0, 0, 40, round(rng.uniform(0, 40))])
    return l2box.Link(antennas, users, 4 ** rng.randint(1, 4), f"kronecker:rx={rx}:tx={tx}", power_spread=spread)


def points(link, seed):
    """The two lowest SNRs at which MMSE's SER is under 0.3, where a search gains least, a higher one, and 80 dB."""
    ours, mmse = l2box.load("general", link.qam), l2box.load("mmse", link.qam)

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
            found.append({"snr_db": snr_db} | counts | {"sigmas": round(sigmas, 2)})
    return found


def grid(run):
    """Symbol errors of `general` and MMSE on 200 random links."""
    rng = random.Random(SEED)
    by_order = {qam: Row(run, "grid", f"{qam}-QAM", *named(["general"], qam).values()) for qam in (4, 16, 64, 256)}
    for index in range(LINKS):
        link = random_link(rng)
        title = f"{index}: {link.antennas}x{link.users}, {link.channel}, {link.power_spread:g} dB apart"
        by_order[link.qam].get(title, partial(points, link, rng.getrandbits(32)))


def table():
    found = [point for records in rows("grid").values() for each in records.values() for point in each]
    yield ["Points", f"Worse by {SIGMAS:g} standard errors", "Symbols", "Errors of `general`", "Errors of MMSE"]
    totals = (f"{sum(point[key] for point in found):,}" for key in ("symbols", "errors", "mmse_errors"))
    yield [len(found), sum(point["sigmas"] > SIGMAS for point in found), *totals]


GROUPS, TABLES = {"grid": grid}, {"grid": table}
