"""The receiver from pilots, beside the true channel and beside Sionna's estimator."""

import os
import time
import warnings
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
import torch
from detection import RUNS
from receiver_rivals import Smoothed, Uplink
from store import UMI, Row, crossing, rows, stamp

import l2box

SEED = 2027  # no training or tuning uses it
BLOCKS = 640  # at each point
SLOW = {"antennas": 16, "users": 8, "qam": 16, "slot": "nr:prbs=4:dmrs=1:speed=3", **UMI}
FAST = {"antennas": 16, "users": 8, "qam": 64, "slot": "nr:prbs=4:dmrs=2:speed=15", **UMI}
# At 2.14 GHz, 56 and 14 m/s are 400 and 100 Hz of Doppler.
NEURAL = {"antennas": 4, "users": 2, "channel": "tdl:model=B100,C300:ghz=2.14", "slot": "nr:prbs=24:speed=56,14"}
SITE = {"antennas": 8, "users": 4, "qam": 64, "channel": "tdl:model=C:ns=1000", "slot": "nr:prbs=4:speed=30"}
TRUE, ONE, THREE = "True channel, `general`", "`receiver`", "`receiver`, three passes"
ESTIMATED, KBEST = "Sionna's estimator, `general`", "Sionna's estimator, K-best"
SMOOTHED = "Smoothed least squares, `general`"
CEILING = 24  # dB, where the walk to the target rate gives up


def with_sionna(run):
    """One pass and three on two 16x8 links, with Sionna's transmitter and decoder."""
    warnings.filterwarnings("ignore", "users? .* counting from 0")  # some blocks are meant to fail
    starts = {"16x8, 16-QAM": (10, 11, 8.5, 14), "16x8, 64-QAM": (16.5, 17.5, 14.5, CEILING)}
    for (name, start), link, mcs in zip(starts.items(), (SLOW, FAST), (14, 20), strict=True):
        uplink, ours = Uplink(link, mcs, BLOCKS, SEED), l2box.load("receiver", qam=link["qam"])

        def row(title, *detectors, name=name):
            return Row(run, "receiver-links", f"{name}: {title}", *detectors)

        row(KBEST).walk(partial(uplink.with_sionnas_estimator, "K-best"), start[3], 1.5, CEILING)
        row(ESTIMATED, ours.detector).walk(partial(uplink.with_sionnas_estimator, "general"), start[3], 1.5, CEILING)
        row(SMOOTHED, ours.detector).walk(uplink.with_smoothing, start[3], 1.5, CEILING)
        row(TRUE, ours.detector).walk(partial(uplink.with_true_channel, "general"), start[0])
        row(ONE, ours).walk(partial(uplink.ours, 1), start[1])
        row(THREE, ours).walk(partial(uplink.ours, 3), start[2])


def walk(run, file, title, detector, link, code, start, passes=1, blocks=BLOCKS, step=1.0):
    """In our own sweep, whose decoder is the faster."""
    link = l2box.Link(**link)
    rule = {"seed": SEED, "min_errors": 0, "max_vectors": link.describe()["slot_vectors"] * -(-blocks // link.users)}

    def count(snr):
        it = Smoothed(link, snr) if title.endswith(SMOOTHED) else detector
        (point,) = l2box.ber({"it": it}, link, snr, code=f"ldpc:{code}:iterations=20", passes=passes, **rule)
        return {"errors": point.block_errors, "blocks": point.blocks}

    Row(run, f"receiver-{file}", title, detector).walk(count, start, step, CEILING)


def large(run):
    """The same at 64x16, for which Sionna has too few DMRS ports."""
    link, ours = SLOW | {"antennas": 64, "users": 16}, l2box.load("receiver")
    for title, detector, passes, start in ((TRUE, ours.detector, 1, 7), (ONE, ours, 1, 8), (THREE, ours, 3, 5.5)):
        walk(run, "links", f"64x16, 16-QAM: {title}", detector, link, "k=1248:n=2304", start, passes)
    walk(run, "links", f"64x16, 16-QAM: {SMOOTHED}", ours.detector, link, "k=1248:n=2304", 15, step=3)


def neural(run):
    """The link of NVIDIA's neural receiver, on 24 resource blocks."""
    for name, qam, code, start in (("16-QAM", 16, "k=7464:n=13824", 7), ("QPSK", 4, "k=4584:n=6912", 2.75)):
        ours = l2box.load("receiver", qam=qam)
        for title, detector, later in ((TRUE, ours.detector, 0), (ONE, ours, 0), (SMOOTHED, ours.detector, 0.5)):
            walk(run, "neural", f"{name}: {title}", detector, NEURAL | {"qam": qam}, code, start + later, blocks=160)


def offsets(run):
    """What a timing offset of 1 microsecond and a frequency offset of 200 Hz cost."""
    small = {"antennas": 4, "users": 2, "qam": 16, "slot": "nr:prbs=4:dmrs=2:speed=30", **UMI}
    cases = ("16x8, 64-QAM", FAST, "k=1592:n=2880", 17.5), ("4x2, 16-QAM", small, "k=1248:n=2304", 6.5)
    for name, link, code, start in cases:
        for title, more in (("No offsets", ""), ("With offsets", ":timing=1:offset=200")):
            shifted = link | {"slot": link["slot"] + more}
            walk(
                run,
                "offsets",
                f"{name}: {title}",
                l2box.load("receiver", qam=link["qam"]),
                shifted,
                code,
                start,
                blocks=80 * link["users"],
            )


def tuned(run):
    """What `--init receiver` gains on a site with long delays."""
    shipped = l2box.load("receiver", qam=64)
    steps = {"steps": 150, "validate_every": 50, "validation_channels": 24}
    out = RUNS / f"site-{stamp(shipped)[:8]}"
    path = l2box.train(init="receiver", snr=(12, 18), out=out, resume=True, **SITE, **steps)
    receivers = {"Untrained": l2box.Receiver(shipped.detector), "Shipped": shipped, "Tuned": l2box.load(path, qam=64)}
    for title, receiver in receivers.items():
        walk(run, "tuned", f"8x4, 64-QAM, TDL-C at 1,000 ns: {title}", receiver, SITE, "k=1920:n=3456", 14)


def block(run):
    """Block fading: interferers, many users, and with --capture a radio capture."""
    links = {
        "16x4, two interferers, 24 pilots, 10 dB": (
            l2box.Link(16, 4, slot="block:pilots=24:data=144", interferers=2),
            10,
        ),
        "32x16, 24 pilots, 15 dB": (l2box.Link(32, 16, slot="block:pilots=24:data=276"), 15),
    }
    detectors = {name: l2box.load(name) for name in ("general", "receiver:rounds=0", "receiver")}

    def count(link, snr):
        vectors = link.describe()["slot_vectors"] * BLOCKS // 8
        results = l2box.ber(detectors, link, snr, seed=SEED, min_errors=0, max_vectors=vectors)
        return {point.detector: point.symbol_errors for point in results} | {"symbols": results.points[0].symbols}

    def capture(pilots=64):
        with np.load(run.capture) as file:  # its symbols are on the odd-integer grid
            y = np.concatenate([file["y_pilot"][:pilots], file["y"]])[:, None]
            known, sent = np.concatenate([file["pilots"][:pilots], 0 * file["sent"]])[:, None] / 10**0.5, file["sent"]
        found = {
            name: l2box.load(name, fading="block")(y, known, warn=False).symbols[pilots:, 0]
            for name in list(detectors)[1:]
        }
        errors = {name: int((abs(symbols * 10**0.5 - sent) > 1).sum()) for name, symbols in found.items()}
        return errors | {"symbols": sent.size}

    measures = {title: partial(count, *case) for title, case in links.items()}
    for title, measure in (measures | ({"A radio capture, 16x6, 64 pilots": capture} if run.capture else {})).items():
        Row(run, "receiver-block", title, detectors["receiver"]).get("errors", measure)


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
    return (peak - sum(part.untyped_storage().nbytes() for part in result[:5])) / 1e6


def speed(run):
    """Processor time from the grid to the LLRs, without the decoder, at 12 dB."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or the profiler announces each start and stop
    receiver = l2box.load("receiver")

    def beside_sionna():
        uplink = Uplink(SLOW, 14, BLOCKS, SEED)
        y, n0, _, _ = uplink.received(0, 12)
        y = y[:2]
        estimator, detector = uplink.estimator, uplink.detector("K-best")
        ours, grid = l2box.sionna.SionnaReceiver(uplink.transmitter), y[:, 0].permute(0, 2, 3, 1)
        calls = [partial(receiver, grid, ours.pilots, ours.data), lambda: detector(y, *estimator(y, n0), n0)]
        with torch.no_grad(), torch.compiler.set_stance("force_eager"):
            seconds = median_seconds(calls, 3)
        return dict(zip(("receiver", "Sionna"), (1e6 * each / grid[..., 0].numel() for each in seconds), strict=True))

    def by_link():
        def call(antennas, users, prbs, rounds=2):
            link = {"antennas": antennas, "users": users, "slot": f"nr:prbs={prbs}:dmrs={1 + (users < 8)}:speed=3"}
            return partial(receiver.varied(rounds=rounds), *l2box.Link(**SLOW | link).draw_slots(1, 12, SEED)[:3])

        sizes = (16, 8, 27), (16, 8, 273), (4, 2, 273), (4, 2, 273, 0), (4, 1, 5)
        calls = [call(*size) for size in sizes]
        return list(zip(sizes, median_seconds(calls, 3), map(working_megabytes, calls), strict=True))

    row = Row(run._replace(again=True), "receiver-speed", "16x8", receiver)
    row.get("microseconds a resource element", beside_sionna)
    row.get("antennas, users, resource blocks and rounds; seconds; MB", by_link)


def crossings(file):
    """{link: {row: SNR}} from titles of the form "link: row"."""
    found = {}
    for title, records in rows(f"receiver-{file}").items():
        link, _, row = title.partition(": ")
        found.setdefault(link, {})[row] = crossing(records)
    return found


def links_table():
    found = crossings("links")
    yield ["dB", *found]
    for row in (SMOOTHED, KBEST, ESTIMATED, ONE, TRUE, THREE):
        snrs = (each.get(row, "") for each in found.values())
        yield [row, *(f"above {CEILING}" if snr is None else snr and f"{snr:.1f}" for snr in snrs)]


def neural_table():
    published = {"16-QAM": (0.55, 0.71), "QPSK": (0.80, 0.68)}  # from the results stored in NVlabs/neural_rx
    yield ["dB behind the true channel", ONE, SMOOTHED, "NVIDIA's large network", "NVIDIA's LMMSE estimate and K-best"]
    for name, snrs in crossings("neural").items():
        yield [name, *(f"{gap:.2f}" for gap in (snrs[ONE] - snrs[TRUE], snrs[SMOOTHED] - snrs[TRUE], *published[name]))]


def crossings_table(file):
    found = crossings(file)
    titles = list(next(iter(found.values())))
    yield ["dB", *titles]
    for link, snrs in found.items():
        yield [link, *(f"{snrs[title]:.2f}" for title in titles)]


def block_table():
    yield ["Symbol errors", "Symbols", "`general`, told the truth", "Pilots alone", ONE]
    for title, records in rows("receiver-block").items():
        counts = (records["errors"].get(key) for key in ("symbols", "general", "receiver:rounds=0", "receiver"))
        yield [title, *("" if count is None else f"{count:,}" for count in counts)]


def speed_table():
    times, links = rows("receiver-speed")["16x8"].values()
    yield ["", "Size", "Resource blocks", "µs a resource element", "Working MB"]
    yield [KBEST, "16x8", 4, f"{times['Sionna']:,.0f}", ""]
    yield [ONE, "16x8", 4, f"{times['receiver']:.0f}", ""]
    for (antennas, users, prbs, *rounds), seconds, megabytes in links:
        title = "`receiver:rounds=0`" if rounds else ONE
        yield [title, f"{antennas}x{users}", prbs, f"{1e6 * seconds / (12 * 14 * prbs):.1f}", f"{megabytes:.0f}"]


GROUPS = {"receiver-16x8": with_sionna, "receiver-64x16": large}
GROUPS |= {f"receiver-{group.__name__}": group for group in (neural, offsets, tuned, block, speed)}
TABLES = {
    "receiver-links": links_table,
    "receiver-neural": neural_table,
    "receiver-offsets": partial(crossings_table, "offsets"),
    "receiver-tuned": partial(crossings_table, "tuned"),
    "receiver-block": block_table,
    "receiver-speed": speed_table,
}
