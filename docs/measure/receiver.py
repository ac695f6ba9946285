"""Measure the figures of docs/receiver.md, and print them.

    python docs/measure/receiver.py [GROUP...] [--capture sdr_16x6_16qam.npz]

Counts go to counts/receiver-GROUP.json as they are made, and a stopped run continues. Those of our own receivers are
made again once a shipped checkpoint has changed, or with --again. Those of Sionna alone are kept.
"""

import argparse
import json
import math
import os
import re
import tempfile
import time
from functools import cache, partial
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np
import torch
from receiver_rivals import Uplink, least_squares_llr

import l2box

TARGET = 0.1  # block error rate
STEP = 0.5  # dB
UMI = {"channel": "umi", "power_control": True}
SLOW = {"antennas": 16, "users": 8, "qam": 16, "slot": "nr:prbs=4:dmrs=1:speed=3", **UMI}
FAST = {"antennas": 16, "users": 8, "qam": 64, "slot": "nr:prbs=4:dmrs=2:speed=15", **UMI}
# At 2.14 GHz, 56 and 14 m/s are 400 and 100 Hz of Doppler.
NEURAL = {"antennas": 4, "users": 2, "channel": "tdl:model=B100,C300:ghz=2.14", "slot": "nr:prbs=24:speed=56,14"}
SITE = {"antennas": 8, "users": 4, "qam": 64, "channel": "tdl:model=C:ns=1000", "slot": "nr:prbs=4:speed=30"}


class Counts:
    """One group's file: {"draws", "ours", "rows": {row: {key: record}}}."""

    def __init__(self, path, draws, again):
        self.path = path
        ours = [l2box.load("receiver").checkpoint_hash]
        ours += [l2box.load("general", qam=qam).checkpoint_hash for qam in (4, 16, 64, 256)]
        old = json.loads(path.read_text()) if path.exists() else {}
        rows = old["rows"] if old.get("draws") == draws else {}
        if again or old.get("ours") != ours:
            rows = {row: records for row, records in rows.items() if row.endswith("K-best")}
        self.content = {"draws": draws, "ours": ours, "rows": rows}

    def get(self, row, key, measure):
        records = self.content["rows"].setdefault(row, {})
        if key not in records:
            records[key] = measure()
            partial_file = self.path.with_suffix(".partial")
            # A line for each record.
            partial_file.write_text(re.sub(r"\n {4,}|\n {3}(?=[]}])", " ", json.dumps(self.content, indent=1)) + "\n")
            partial_file.replace(self.path)
        return records[key]

    def crossing(self, row, count, start, ceiling=40):
        """Print and return the SNR of the target rate, walking from `start` until two points enclose it."""

        def excess(snr):
            record = self.get(row, f"{snr:g}", lambda: count(snr))
            errors = min(max(record["errors"], 0.5), record["blocks"] - 0.5)
            return math.log(errors / (record["blocks"] - errors) * (1 - TARGET) / TARGET)

        step, snr = STEP if excess(start) > 0 else -STEP, start
        while snr < ceiling and (excess(snr + step) > 0) == (step > 0):
            snr += step
        found = None if snr >= ceiling else snr + step * excess(snr) / (excess(snr) - excess(snr + step))
        records = self.content["rows"][row]
        ends = [ceiling] if found is None else sorted([snr, snr + step])
        counted = ", ".join("{errors}/{blocks} at {0:g}".format(end, **records[f"{end:g}"]) for end in ends)
        self.get(row, "crossing", lambda: found)
        print(f"{row}: {f'above {ceiling}' if found is None else f'{found:.2f}'} dB ({counted})", flush=True)
        return found


def pusch(counts, args):
    """Sionna's transmitter and decoder on two 16x8 links."""
    starts = {"16-QAM": (10.5, 11.5, 9, 14.5, 15), "64-QAM": (17, 18, 15, 26, 26)}
    for name, link, mcs in (("16-QAM", SLOW, 14), ("64-QAM", FAST, 20)):
        uplink = Uplink(link, mcs, args.blocks, args.seed)
        rows = {
            "true channel, general": partial(uplink.with_true_channel, "general"),
            "receiver": partial(uplink.ours, 1),
            "receiver, three passes": partial(uplink.ours, 3),
            "Sionna's estimator, general": partial(uplink.with_sionnas_estimator, "general"),
            "Sionna's estimator, K-best": partial(uplink.with_sionnas_estimator, "K-best"),
        }
        for (row, count), start in zip(rows.items(), starts[name], strict=True):
            counts.crossing(f"16x8, {name}: {row}", count, start, ceiling=26)


def swept(detector, link, code, args, snr, passes=1):
    vectors = link.describe()["slot_vectors"] * -(-args.blocks // link.users)
    rule = {"seed": args.seed, "min_errors": 0, "max_vectors": vectors}
    (point,) = l2box.ber({"it": detector}, link, snr, code=f"{code}:iterations=20", passes=passes, **rule)
    return {"errors": point.block_errors, "blocks": point.blocks}


def large(counts, args):
    """64x16, in our own sweep, since Sionna has no DMRS for 16 users. The code is that of MCS 14."""
    link, code = l2box.Link(**SLOW | {"antennas": 64, "users": 16}), "ldpc:k=1248:n=2304"
    rows = {"true channel, general": ("general", 1, 7), "receiver": ("receiver", 1, 8.5)}
    rows["receiver, three passes"] = ("receiver", 3, 6)
    for row, (name, passes, start) in rows.items():
        counts.crossing(
            f"64x16, 16-QAM: {row}", partial(swept, l2box.load(name), link, code, args, passes=passes), start
        )


def neural(counts, args):
    """The link of NVIDIA's neural receiver, on 24 resource blocks."""
    for name, qam, mcs, start in (("16-QAM", 16, 14, 6), ("QPSK", 4, 9, 1)):
        uplink = Uplink(NEURAL | {"qam": qam}, mcs, args.blocks, args.seed)
        true = counts.crossing(f"4x2, {name}: true channel, K-best", partial(uplink.with_true_channel, "K-best"), start)
        ours = counts.crossing(f"4x2, {name}: receiver", partial(uplink.ours, 1), start)
        print(f"  {ours - true:.2f} dB behind")


def block(counts, args):
    """Block fading: interferers, many users, and a radio capture."""
    links = {
        "16x4, two interferers, 10 dB": (l2box.Link(16, 4, slot="block:pilots=24:data=144", interferers=2), 10),
        "32x16, 15 dB": (l2box.Link(32, 16, slot="block:pilots=24:data=276"), 15),
    }
    detectors = {name: l2box.load(name) for name in ("general", "receiver:rounds=0", "receiver")}

    def count(link, snr):
        vectors = link.describe()["slot_vectors"] * args.blocks
        results = l2box.ber(detectors, link, snr, seed=args.seed, min_errors=0, max_vectors=vectors)
        return {point.detector: point.symbol_errors for point in results} | {"symbols": results.points[0].symbols}

    def capture(pilots=64):
        with np.load(args.capture) as file:  # its symbols are on the odd-integer grid
            y = np.concatenate([file["y_pilot"][:pilots], file["y"]])[:, None]
            known, sent = np.concatenate([file["pilots"][:pilots], 0 * file["sent"]])[:, None] / 10**0.5, file["sent"]
        found = {name: l2box.load(name, fading="block")(y, known).symbols[pilots:, 0] for name in list(detectors)[1:]}
        errors = {name: int((abs(symbols * 10**0.5 - sent) > 1).sum()) for name, symbols in found.items()}
        return errors | {"symbols": sent.size}

    for row, case in links.items():
        print(f"{row}: {counts.get(row, 'symbol errors', partial(count, *case))}", flush=True)
    if args.capture:
        print(f"radio capture: {counts.get('radio capture', 'symbol errors', capture)}")


def random_link(rng):
    users, dmrs_type = int(rng.integers(1, 17)), int(rng.integers(1, 3))
    antennas = int(rng.choice([size for size in (1, 2, 4, 8, 16, 32) if users <= size <= 8 * users]))
    prbs = int(rng.choice([1, 2, 3, 4, 5, 8, 13, 25, 52], p=np.array([4, 3, 2, 3, 2, 2, 2, 1, 1]) / 20))
    dmrs = rng.integers(1, 5 if users <= 2 * (dmrs_type + 1) else 3)
    channel = rng.choice(["umi", "uma", f"tdl:model={rng.choice(list('ABCDE'))}:ns={rng.choice([30, 100, 300])}"])
    slot = f"nr:prbs={prbs}:dmrs={dmrs}:type={dmrs_type}:speed={rng.choice([0, 3, 10, 30])}"
    return l2box.Link(antennas, users, int(rng.choice([4, 16, 64, 256])), str(channel), slot=slot), prbs


def grid(counts, args):
    """Information per bit on random links, beside a least-squares estimate with `mmse`."""
    rng = np.random.default_rng(args.seed)
    cases = [(*random_link(rng), float(rng.uniform(0, 10))) for _ in range(args.links)]

    def count(index, link, prbs, low):
        receiver, points = l2box.load("receiver", qam=link.qam), []
        for snr in (low, low + 12, low + 24, 50):
            sent = link.draw_slots(-(-4 // prbs), snr, args.seed * 1000 + index)
            llrs = receiver(sent.y, sent.pilots, sent.data).llr, least_squares_llr(sent, link)
            signs = 1 - 2 * sent.bits[:, sent.data]
            lost = [torch.nn.functional.softplus(signs * llr[:, sent.data]).mean((2, 3)) / math.log(2) for llr in llrs]
            error = (lost[0] - lost[1]).std() / lost[0].numel() ** 0.5
            points.append([round(float(each), 5) for each in (snr, 1 - lost[0].mean(), 1 - lost[1].mean(), error)])
        return points

    points = []
    for index, (link, prbs, low) in enumerate(cases):
        name = f"{index}: {link.antennas}x{link.users}, {link.qam}-QAM, {link.channel}, {link.slot}"
        found = counts.get("SNR, receiver, least squares, standard error", name, partial(count, index, link, prbs, low))
        points += [(*point, name) for point in found]
    ours, theirs, error = np.array([point[1:4] for point in points]).T
    # The last term is the rounding of the stored figures.
    behind = [point for point, short in zip(points, theirs - ours > 3 * error + 1e-5, strict=True) if short]
    print(f"{len(points)} points on {len(cases)} links: median {np.median(ours):.3f} against {np.median(theirs):.3f}")
    print(f"behind by three standard errors at {len(behind)}; the most is {(theirs - ours).max():.5f} bit")
    print(*behind, sep="\n")


def offsets(counts, args):
    """What a timing offset of 1 microsecond and a frequency offset of 200 Hz cost, on the same channels."""
    small = {"antennas": 4, "users": 2, "qam": 16, "slot": "nr:prbs=4:dmrs=2:speed=30", **UMI}
    for name, link, mcs, start in (("16x8, 64-QAM", FAST, 20, 18), ("4x2, 16-QAM", small, 14, 6.5)):
        found = []
        for row, more in (("no offsets", ""), ("offsets", ":timing=1:offset=200")):
            uplink = Uplink(link | {"slot": link["slot"] + more}, mcs, args.blocks, args.seed)
            found.append(counts.crossing(f"{name}: {row}", partial(uplink.ours, 1), start))
        print(f"  they cost {found[1] - found[0]:.2f} dB")


def tuned(counts, args):
    """What `--init receiver` gains on a site with far longer delays than it was trained on."""
    link, code = l2box.Link(**SITE), "ldpc:k=1920:n=3456"

    @cache
    def receiver(row):
        if row != "tuned":
            return (
                l2box.Receiver(receiver("shipped").detector) if row == "untrained" else l2box.load("receiver", qam=64)
            )
        with tempfile.TemporaryDirectory() as folder:
            steps = {"steps": 300, "validate_every": 100, "validation_channels": 32}
            return l2box.load(l2box.train(init="receiver", snr=(12, 18), out=folder, **SITE, **steps), qam=64)

    for row in ("untrained", "shipped", "tuned"):
        counts.crossing(
            f"8x4, TDL-C at 1,000 ns: {row}", lambda snr, row=row: swept(receiver(row), link, code, args, snr), 15
        )


def median_seconds(calls, repeats):
    """The calls take turns, so that a busy machine slows them alike. The first turn is not counted."""
    turns = [[*(_after(call) for call in [lambda: None, *calls])] for _ in range(repeats + 1)]
    return np.median([[end - start for start, end in pairwise(turn)] for turn in turns[1:]], axis=0).tolist()


def _after(call):
    call()
    return time.process_time()


def working_megabytes(call):
    """The peak of torch's allocations, less the result."""
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        result = call()
    events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    peak = max(accumulate(event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())))
    return (peak - sum(part.untyped_storage().nbytes() for part in result)) / 1e6


def speed(counts, args):
    """From the grid to the LLRs, without the decoder, at 16x8 and 12 dB."""
    receiver = l2box.load("receiver")

    def beside_sionna(slots=8):
        uplink = Uplink(SLOW, 14, 8 * slots, args.seed)
        y, n0, _, _ = uplink.received(0, 12)
        estimator, detector = uplink.estimator, uplink.detector("K-best")
        ours, grid = l2box.sionna.SionnaReceiver(uplink.transmitter), y[:, 0].permute(0, 2, 3, 1)
        calls = [partial(receiver, grid, ours.pilots, ours.data), lambda: detector(y, *estimator(y, n0), n0)]
        with torch.no_grad(), torch.compiler.set_stance("force_eager"):
            seconds = median_seconds(calls, 5)
        return dict(zip(("receiver", "Sionna"), (1e6 * each / grid[..., 0].numel() for each in seconds), strict=True))

    def by_band(widths=(4, 27, 40, 135, 270, 273)):
        links = [l2box.Link(**SLOW | {"slot": f"nr:prbs={prbs}:dmrs=1:speed=3"}) for prbs in widths]
        calls = [partial(receiver, *link.draw_slots(1, 12, args.seed)[:3]) for link in links]
        figures = zip(widths, median_seconds(calls, 5), map(working_megabytes, calls), strict=True)
        return {prbs: {"seconds": seconds, "MB": megabytes} for prbs, seconds, megabytes in figures}

    times = counts.get("16x8", "microseconds a resource element", beside_sionna)
    print("{receiver:.1f} and {Sionna:.0f} us a resource element:".format(**times), end=" ")
    print(f"Sionna's estimator and K-best take {times['Sionna'] / times['receiver']:.1f} times as long")
    for prbs, figures in counts.get("16x8", "by resource blocks", by_band).items():
        print("{0} resource blocks: {seconds:.3f} s, {MB:.0f} MB".format(prbs, **figures))


GROUPS = {group.__name__: group for group in (pusch, large, neural, block, grid, offsets, tuned, speed)}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {', '.join(GROUPS)} (default: all)")
    parser.add_argument("--seed", type=int, default=2027, help="default: 2027, which is used for nothing else")
    parser.add_argument("--blocks", type=int, default=800, help="at each point (default: 800)")
    parser.add_argument("--links", type=int, default=120, help="in the grid (default: 120)")
    parser.add_argument("--capture", type=Path, help="the Fraunhofer test vectors of NVIDIA/nsight-training")
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("counts"), help="the folder of counts")
    parser.add_argument("--again", action="store_true", help="count our own receivers again")
    args = parser.parse_args(arguments)
    if unknown := set(args.groups) - set(GROUPS):
        parser.error(f"unknown group {unknown.pop()}")
    torch.set_num_threads(1)
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or the profiler announces each start and stop
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.groups or GROUPS:
        began = time.monotonic()
        draws = {"seed": args.seed, "blocks": args.blocks}
        GROUPS[name](Counts(args.out / f"receiver-{name}.json", draws, args.again), args)
        print(f"{name} took {time.monotonic() - began:.0f} s\n", flush=True)


if __name__ == "__main__":
    main()
