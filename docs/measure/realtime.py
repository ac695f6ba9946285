"""Times 100 MHz slots from C on one thread, and plots information against time beside Sionna's detectors.

It needs a C compiler, the Sionna extra and an idle machine. The timer is linked to the core that is installed.
"""

import math
import platform
import re
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from store import COUNTS, DOCS, SEED, UMI, read, write

import l2box

CORE = DOCS.parent / "src/core"
CHANNELS = 320  # drawn for each link. A slot picks from them at random, since UMi is slow to draw.
SUBCARRIERS, SYMBOLS, SLOT_SECONDS = 3276, 12, 0.5e-3  # 100 MHz at a spacing of 30 kHz
LLR_SCALE = 6  # of the timer's int8 LLRs
LINKS = ((4, 2, 8), (4, 4, 14), (16, 8, 13), (64, 16, 14), (64, 16, 9))  # antennas, users and dB
EFFORTS = ("fast", "normal", "best")
PEERS = {"sionna-lmmse": "Sionna's LMMSE", "sionna-ep": "Sionna's EP", "sionna-kbest": "Sionna's K-best"}
PEER_ENTRIES = 2**16  # of h in each call of Sionna's, which bounds its memory
FOR_PERCENTILE = 100  # slots. Of fewer, only the slowest is known.
FIRST_SECONDS = 0.7  # of slots, that every detector gets on every link


def build_timer(folder):
    package, timer = Path(l2box.__file__).parent, Path(folder, "timer")
    linked = [f"-I{CORE}", f"-L{package}", f"-Wl,-rpath,{package}", "-ll2box"]
    subprocess.run(["cc", "-O2", CORE / "programs/timer.c", *linked, "-o", timer], check=True)
    return timer


def time_in_c(timer, detector, batch, slots, seconds):
    """The batch's LLRs, the seconds of each slot that was made of its channels, and the vector instructions."""
    model, pool = timer.with_name("model.l2box"), timer.with_name("pool")
    l2box.export.write(detector, model, overwrite=True)
    torch.cat([batch.h.flatten(1), batch.y.flatten(1)], 1).numpy().tofile(pool)
    arguments = map(str, (*batch.h.shape[-2:], float(batch.n0[0, 0]), slots, seconds))
    with pool.open("rb") as file:
        done = subprocess.run([timer, model, *arguments], stdin=file, capture_output=True)
    if done.returncode != 0:
        raise RuntimeError(f"the timer failed: {done.stderr.decode()}")
    llr = np.frombuffer(done.stdout, np.int8, batch.bits.numel()).reshape(batch.bits.shape)
    times = np.frombuffer(done.stdout[llr.size :], np.float64)
    return torch.from_numpy(llr / LLR_SCALE), times.tolist(), done.stderr.decode().strip()


@torch.no_grad()
def time_in_python(detector, batch):
    """The LLRs, and the seconds for a vector after a first call that is not counted."""
    detector.llr(*(part[:1] for part in batch[:3]))
    calls = list(zip(*(part.split(PEER_ENTRIES // batch.h[0].numel()) for part in batch[:3]), strict=True))
    start = time.process_time()
    llrs = [detector.llr(*call) for call in calls]
    seconds = time.process_time() - start
    return torch.cat(llrs), seconds / batch.n0.numel()


def score(llr, bits):
    lost = torch.nn.functional.softplus((1 - 2 * bits.double()) * llr).mean() / math.log(2)
    errors = int(((llr > 0) != bits).sum())
    return {"information": round(1 - float(lost), 5), "bit_errors": errors, "bits": bits.numel()}


def processor():
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return found[1] if found else platform.machine()


def summary(times):
    return {
        "seconds_per_vector": statistics.mean(times) / (SUBCARRIERS * SYMBOLS),
        "slots": len(times),
        "slot_seconds_p99": float(np.quantile(times, 0.99, method="inverted_cdf")),
    }


def measure(timer, more_seconds):
    ours = {"mmse": l2box.load("mmse")} | {effort: l2box.load("general", effort=effort) for effort in EFFORTS}
    links, unfinished = {}, []
    for antennas, users, snr in LINKS:
        link = l2box.Link(antennas, users, 16, vectors_per_channel=SYMBOLS, **UMI)
        batch, rows = link.draw(CHANNELS * SYMBOLS, snr, SEED), {}
        for name, detector in ours.items():
            llr, times, instructions = time_in_c(timer, detector, batch, FOR_PERCENTILE, FIRST_SECONDS)
            rows[name] = score(llr, batch.bits) | summary(times)
            if len(times) < FOR_PERCENTILE:
                unfinished.append((FOR_PERCENTILE * statistics.mean(times), rows[name], detector, batch))
        for name in PEERS:
            llr, seconds = time_in_python(l2box.load(name), batch)
            rows[name] = score(llr, batch.bits) | {"seconds_per_vector": seconds}
        links[f"{antennas}x{users}, {snr} dB"] = rows

    # The quickest get their full number of slots first.
    for needed, row, detector, batch in sorted(unfinished, key=lambda case: case[0]):
        more_seconds -= needed
        if more_seconds > 0:
            row |= summary(time_in_c(timer, detector, batch, FOR_PERCENTILE, math.inf)[1])
    about = {"processor": processor(), "instructions": instructions, "checkpoint": ours["normal"].checkpoint_hash}
    return about | {"seed": SEED, "channels": CHANNELS, "links": links}


def rounded(value):
    return f"{value:,.{2 if value < 1 else 1 if value < 100 else 0}f}"


def table(folder=COUNTS):
    def cell(row):
        cores = row["seconds_per_vector"] * SUBCARRIERS * SYMBOLS / SLOT_SECONDS
        return f"{rounded(cores)} ({rounded(1e3 * row['slot_seconds_p99'])}{'*' * (row['slots'] < FOR_PERCENTILE)})"

    names = "mmse", *EFFORTS
    yield ["Cores (99th percentile of a slot on one core, in ms)", *(f"`{name}`" for name in names)]
    for link, rows in read("realtime", folder)["links"].items():
        yield [link, *(cell(rows[name]) for name in names)]


def plot(links, path):
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    *panels, key = figure.subplots(2, 3).flat
    series = {
        "general: fast, normal and best": (EFFORTS, {"marker": "o", "color": "#0072b2"}),
        "mmse": (["mmse"], {"marker": "*", "color": "#009e73", "markersize": 10, "linestyle": ""}),
    }
    for (name, label), marker in zip(PEERS.items(), "PsD", strict=True):
        series[label] = [name], {"marker": marker, "color": "#d55e00", "linestyle": ""}
    for axes, (link, found) in zip(panels, links.items(), strict=True):
        for label, (names, style) in series.items():
            rows = [found[name] for name in names]
            times = [1e6 * row["seconds_per_vector"] for row in rows]
            axes.plot(times, [row["information"] for row in rows], label=label, **style)
        axes.set(xscale="log", title=f"UMi {link}", xlabel="Time for a vector (µs)")
        axes.margins(0.1)
        axes.grid(color="0.88", linewidth=0.6)
    for axes in panels[::3]:
        axes.set_ylabel("Information per bit")
    key.axis("off")
    key.legend(handles=panels[0].lines, loc="center", frameon=False, title="Upper left is better")
    figure.savefig(path, dpi=130)


def realtime(run, seconds=50):
    """The cores that a slot needs, from C, in under two minutes. The slowest detectors get only a few slots."""
    with tempfile.TemporaryDirectory() as folder:
        found = measure(build_timer(folder), seconds)
    write("realtime", found, run.folder)
    plot(found["links"], run.figure("realtime"))
    for row in table(run.folder):
        print(*row, sep="  ")


def realtime_in_full(run):
    """The same, with the 100 slots that a 99th percentile needs for every detector."""
    realtime(run, math.inf)


GROUPS = {"realtime": realtime, "realtime-full": realtime_in_full}
TABLES = {"realtime": table}
