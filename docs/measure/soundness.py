"""What `general` does on links that break its assumptions: are the LLRs sound, and is the time bounded?"""

import cmath
import math
import os
import random
import signal
import subprocess
import sys
import threading
import time
from functools import cache

import torch
from store import SEED, read, write

import l2box
from l2box.evaluation.counts import information_per_bit
from l2box.files.shipped import checkpoint_names
from l2box.qam import Qam

LINKS, BITS = 500, 12_000  # and the bits drawn on each
ORDERS = (2, 4, 16, 64, 256, 1024)
EFFORTS = ("fast", "normal", "best")
SPECIALISTS = [name for name in checkpoint_names() if name[0].isdigit()]
FIRST_CALL = """if True:
    import time, torch, l2box
    detector, (y, h, n0, *_) = l2box.load("general"), l2box.Link(16, 8).draw(1, 13)
    began = time.perf_counter()
    detector.llr(y, h, n0)
    print(time.perf_counter() - began)
"""


def random_link(rng):
    users = round(2 ** rng.uniform(0, 5.6))
    antennas = max(round(users * 2 ** rng.uniform(-2, 1.5)), math.ceil(users / 4))
    rx, tx = (rng.choice([0, 0, 0.9, round(rng.uniform(0, 0.9), 2)]) for _ in range(2))
    channel = f"kronecker:rx={rx}:tx={tx}"
    return l2box.Link(antennas, users, rng.choice(ORDERS), channel, power_spread=rng.choice([0, 0, 20]))


def checks(link, snr_db, low, seed, load):
    """The information per bit of each detector on one link, less what it is compared with."""

    def draw(qam):  # A vector's bits fail together, so a link needs many vectors too.
        return link.varied(qam=qam).draw(max(BITS // (link.users * round(math.log2(qam))), 100), snr_db, seed)

    def information(name, qam, stated=1.0, prior=None):
        y, h, n0, _, bits, _ = draw(qam)
        return information_per_bit(load(name, qam).llr(y, h, stated * n0, prior=prior), bits)

    linear = cache(lambda qam: information("mmse", qam))
    found = {f"`{effort}`, over LMMSE": information(f"general:effort={effort}", link.qam) for effort in EFFORTS}
    found["The layers of `general`, over LMMSE"] = information("general:search=0", link.qam)
    found = {name: each - linear(link.qam) for name, each in found.items()}
    orders = {name: load(name, None).qam.order for name in SPECIALISTS}
    gains = [information(name, qam) - linear(qam) for name, qam in orders.items()]
    found[f"The worst of the {len(gains)} specialists, over LMMSE"] = min(gains)
    for effort in EFFORTS[:2]:
        found[f"`{effort}`, with `n0` up to 30 dB too low"] = information(f"general:effort={effort}", link.qam, low**3)

    # The LLRs of a decoder that is right about 84% of the bits, and knows it.
    bits = draw(link.qam).bits
    prior = 2 * (2 * bits - 1) + 2 * torch.randn(bits.shape, generator=torch.Generator().manual_seed(seed))
    misled, zero, true = (information("general", link.qam, low, each) for each in (None, 0 * prior, prior))
    found["With `n0` up to 10 dB too low: the change from a zero prior"] = -abs(zero - misled)
    return found | {"The same: the gain from a true prior": true - misled}


def soundness(run):
    """Information per bit on random links, overloaded ones too, and with a wrong n0 and priors."""
    rng, points, load = random.Random(SEED), [], cache(l2box.load)
    for _ in range(LINKS):
        link, snr_db, low, seed = (
            random_link(rng),
            round(rng.uniform(-10, 60)),
            10 ** -rng.random(),
            rng.getrandbits(32),
        )
        found = checks(link, snr_db, low, seed, load)
        about = {key: link.describe()[key] for key in ("antennas", "users", "qam", "channel", "power_spread")}
        gains = [round(gain, 4) for gain in found.values()]
        points.append(about | {"snr_db": snr_db, "stated": round(low**3, 4), "gains": gains})
    write("soundness", {"checks": list(found), "grid": {"points": dict(enumerate(points))}}, run.folder)
    for index, name in enumerate(found):
        print(name, *sorted(points, key=lambda point, index=index: point["gains"][index])[:6], sep="\n  ")


def soundness_table():
    counts = read("soundness")
    points = counts["grid"]["points"].values()
    yield [f"Information per bit, on {len(points)} links", "Mean", "Worst", "Links below -0.01"]
    for title, *gains in zip(counts["checks"], *(point["gains"] for point in points), strict=True):
        yield [title, f"{sum(gains) / len(gains):z.3f}", f"{min(gains):z.3f}", sum(gain < -0.01 for gain in gains)]


def dilemma(run):
    """What any detector of single vectors must give up, to be safe against an n0 that is 30 dB too low.

    It sees one 64-QAM user on one antenna, and is told of 25 dB. For each weight on the chance that the truth is -5 dB,
    the exact posterior has the least weighted loss. So no detector is better than these at both SNRs.
    """
    link, qam = l2box.Link(1, 1, 64), Qam(64)
    right, wrong = (link.draw(200_000, snr_db, SEED) for snr_db in (25, -5))

    def information(batch, odds):
        z, gain = batch.y / batch.h[..., 0], batch.h[..., 0].abs().square()
        logits = [qam.log_likelihood(z, gain / each.n0[:, None]) for each in (right, wrong)]
        evidence = [
            each.logsumexp(-1).sum(-1) - told.n0[:, None].log()
            for each, told in zip(logits, (right, wrong), strict=True)
        ]
        share = (evidence[1] - evidence[0] + odds).sigmoid()[..., None, None]
        beliefs = logits[0].softmax(-1).lerp(logits[1].softmax(-1), share)
        return information_per_bit(qam.marginalise(beliefs.clamp_min(1e-30).log()), batch.bits)

    curve = [[round(information(batch, odds / 2), 4) for batch in (right, wrong)] for odds in range(-12, 13)]
    linear = information_per_bit(l2box.load("mmse", 64).llr(*right[:3]), right.bits)
    write("dilemma", {"lmmse": round(linear, 4), "right and wrong": curve}, run.folder)


def dilemma_table():
    linear, curve = read("dilemma").values()
    yield ["Information per bit", "`n0` is right", "`n0` is 30 dB too low"]
    within = min((each for each in curve if each[0] >= linear - 0.03), key=lambda each: each[0])
    safe = max((each for each in curve if each[1] >= -0.01), key=lambda each: each[0])
    yield ["LMMSE", f"{linear:.2f}", ""]
    for title, each in (
        ("The safest that stays within 0.03 of LMMSE", within),
        ("The best that stays above -0.01", safe),
    ):
        yield [title, *(f"{value:z.2f}" for value in each)]


def quickest(calls, turns=4):
    """The least seconds of each call. They run by turns, so that a slow spell of the machine meets them all."""
    seconds = dict.fromkeys(calls, math.inf)
    for _ in range(turns):
        for name, call in calls.items():
            began = time.perf_counter()
            call()
            seconds[name] = min(seconds[name], time.perf_counter() - began)
    return seconds


def faulty_inputs(antennas, users):
    """Each fault's time over that of a sound link at its slowest SNR."""
    link, detector = l2box.Link(antennas, users), l2box.load("general")
    inputs = {snr_db: link.draw(512, snr_db, SEED)[:3] for snr_db in (0, 4, 8)}
    y, h, n0, sent, *_ = link.draw(512, 25, SEED)
    is_first = torch.arange(users) == 0
    faults = {
        "Silent user": sent * ~is_first,
        "Rotated user": (sent * cmath.exp(0.35j)).where(is_first, sent),
        "Wrong order": l2box.Link(antennas, users, 64).draw(512, 25, SEED + 1).symbols,
        "Pure noise": 0 * sent,
    }
    inputs |= {name: (y + (h @ (symbols - sent)[..., None])[..., 0], h, n0) for name, symbols in faults.items()}
    seconds = quickest({name: lambda given=given: detector.llr(*given) for name, given in inputs.items()})
    sound = max(time for name, time in seconds.items() if name not in faults)
    return {name: seconds[name] / sound for name in faults}


def delicate_inputs(antennas, users):
    """The time of `mmse` on shared channels that need double precision, over its usual time."""
    link, mmse = l2box.Link(antennas, users, vectors_per_channel=168), l2box.load("mmse")
    y, h, n0, sent, *_ = link.draw(168 * 32, 15, SEED)
    strong = h * (1 + 19 * (torch.arange(users) == 0))
    inputs = {
        "usual": (y, h, n0),
        "`mmse`, a user 26 dB stronger": (y + ((strong - h) @ sent[..., None])[..., 0], strong, n0),
        "`mmse`, 60 dB": link.draw(168 * 32, 60, SEED)[:3],
    }
    seconds = quickest({name: lambda given=given: mmse.llr(*given) for name, given in inputs.items()})
    usual = seconds.pop("usual")
    return {name: time / usual for name, time in seconds.items()}


def two_threads():
    detector, batch = l2box.load("general"), l2box.Link(16, 8, vectors_per_channel=12).draw(39_312, 13, SEED)

    def on(threads):
        torch.set_num_threads(threads)
        detector.llr(*batch[:3])
        torch.set_num_threads(1)

    seconds = quickest({1: lambda: on(1), 2: lambda: on(2)}, 10)
    return seconds[1] / seconds[2]


def after_ctrl_c():
    """The seconds until a call that would take many returns."""
    detector, batch, sent = l2box.load("general", effort="best"), l2box.Link(128, 128).draw(1000, 15, SEED), []
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs start with it ignored
    threading.Timer(1, lambda: sent.append(time.perf_counter()) or os.kill(os.getpid(), signal.SIGINT)).start()
    try:
        detector.llr(*batch[:3])
    except KeyboardInterrupt:
        return time.perf_counter() - sent[0]
    raise ValueError("the call ended before it could be interrupted")


def bounds(run):
    """Time on faulty inputs, on two threads, in a first call and after Ctrl-C. It needs an idle machine."""
    sizes = [(16, 8), (64, 16), (64, 32)]
    found = {
        "inputs": {"{}x{}".format(*size): faulty_inputs(*size) | delicate_inputs(*size) for size in sizes},
        "mmse at 256x128": delicate_inputs(256, 128),
        "gain of two threads": two_threads(),
        "seconds of a first call": float(subprocess.check_output([sys.executable, "-c", FIRST_CALL])),
        "seconds after Ctrl-C": after_ctrl_c(),
    }
    write("bounds", found, run.folder)
    print(found)


def bounds_table():
    sizes = read("bounds")["inputs"]
    yield ["Time over that of a sound link", *sizes]
    for name in next(iter(sizes.values())):
        yield [name, *(f"{ratios[name]:.1f}" for ratios in sizes.values())]


GROUPS = {"soundness": soundness, "dilemma": dilemma, "bounds": bounds}
TABLES = {"soundness": soundness_table, "dilemma": dilemma_table, "bounds": bounds_table}
