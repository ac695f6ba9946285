"""Time today's detectors beside those of an earlier release, on the same draws and by turns.

Each version runs this file as a process of its own, which answers one line of JSON for each that it reads.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import torch
from store import DOCS, SEED, UMI, read, write

import l2box

RELEASE = "83a4314"
TURNS, SECONDS = 3, 0.15  # of each version. Its quickest call counts.


class Case(NamedTuple):
    spec: str
    size: tuple[int, int]
    snr_db: float
    vectors: int
    sharing: int = 1
    soft: bool = True
    channel: str = "umi"
    qam: int = 16

    @property
    def title(self):
        shape = "one vector" if self.vectors == 1 else "slot" if self.sharing > 1 else "a channel for each vector"
        link = "{}{}x{}".format("UMi " * (self.channel == "umi"), *self.size)
        return f"`{self.spec}`, {link}, {self.snr_db:g} dB, {shape}, {'LLRs' if self.soft else 'hard'}"

    def draw(self):
        options = UMI if self.channel == "umi" else {}
        link = l2box.Link(*self.size, self.qam, vectors_per_channel=self.sharing, **options)
        return link.draw(self.vectors, self.snr_db, SEED)


SLOTS = [((64, 16), 9, 7680), ((64, 16), 14, 7680), ((16, 8), 13, 15360), ((4, 4), 14, 15360), ((4, 2), 8, 30720)]
HARD = {"soft": False, "channel": "rayleigh"}
CASES = [
    *(Case("general", *slot, 12) for slot in SLOTS),
    Case("general", (16, 8), 13, 4096),
    Case("general:effort=fast", *SLOTS[0], 12),
    Case("general", (64, 16), 14, 4096, soft=False),
    Case("general", (64, 32), 14, 4096, **HARD),
    Case("general", (128, 128), 18, 768, **HARD),
    Case("general", (16, 8), 13, 1),
    Case("general", (64, 32), 14, 1, channel="rayleigh"),
    *(Case("mmse", *slot, 12) for slot in SLOTS[1:]),
    Case("mmse", (64, 16), 14, 4096),
    Case("mmse", (64, 32), 14, 4096, channel="rayleigh"),
    Case("mmse", (128, 128), 18, 256, channel="rayleigh"),
    Case("16x16-16qam-plus", (16, 16), 20, 4096, **HARD),
    Case("64x16-16qam-plus", (64, 16), 10, 4096, **HARD),
    Case("64x32-qpsk-plus", (64, 32), 7, 2048, qam=4, **HARD),
    Case("64x32-16qam-plus", (64, 32), 14, 2048, **HARD),
    Case("64x32-64qam-plus", (64, 32), 20, 2048, qam=64, **HARD),
    Case("128x128-16qam-plus", (128, 128), 19, 128, **HARD),
]


def serve():
    torch.set_num_threads(1)
    for line in sys.stdin:
        spec, qam, soft, path = json.loads(line)
        detector, (y, h, n0, bits) = l2box.load(spec, qam, backend="kernel"), torch.load(path)
        call = detector.llr if soft else detector
        found, least, end = call(y, h, n0), math.inf, time.perf_counter() + SECONDS
        while math.isinf(least) or time.perf_counter() < end:
            began = time.perf_counter()
            call(y, h, n0)
            least = min(least, time.perf_counter() - began)
        if soft:
            loss = torch.nn.functional.softplus((1 - 2 * bits) * found).mean()
            score = {"information": 1 - float(loss) / math.log(2)}
        else:
            score = {"symbol_errors": int((detector.bits(y, h, n0) != bits).any(-1).sum())}
        print(json.dumps(score | {"seconds_per_vector": least / y[..., 0].numel()}), flush=True)


def unpacked():
    """The release's source, kept between runs because its first call compiles for minutes."""
    folder = DOCS.parent / "runs" / f"release-{RELEASE}"
    if not (folder / "src").exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=DOCS.parent, capture_output=True, check=True)
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    return folder / "src"


def ask(worker, *question):
    print(json.dumps(question), file=worker.stdin, flush=True)
    if not (answer := worker.stdout.readline()):
        raise ValueError("a version stopped. The earlier release needs `pip install numba pyyaml`.")
    return json.loads(answer)


def release(run):
    """Speed beside the last release. It needs a git clone, Numba and an idle machine."""
    environments = {"before": os.environ | {"PYTHONPATH": str(unpacked())}, "now": os.environ}
    pipes, rows = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}, {}
    with ExitStack() as stack:
        path = str(Path(stack.enter_context(tempfile.TemporaryDirectory())) / "draws.pt")
        workers = {
            name: stack.enter_context(subprocess.Popen([sys.executable, __file__], env=environment, **pipes))
            for name, environment in environments.items()
        }
        for case in CASES:
            batch, specs = case.draw(), {"before": case.spec.partition(":")[0], "now": case.spec}
            torch.save((*batch[:3], batch.bits), path)
            turns = [{n: ask(workers[n], specs[n], case.qam, case.soft, path) for n in workers} for _ in range(TURNS)]
            best = {n: min((turn[n] for turn in turns), key=lambda own: own["seconds_per_vector"]) for n in workers}
            rows[case.title] = best | {"vectors": case.vectors}
            print(*_cells(case.title, rows[case.title]), sep="  ", flush=True)
    write("release", rows, run.folder)


def _cells(title, row):
    pair = row["before"], row["now"]
    before, now = (1e6 * each["seconds_per_vector"] for each in pair)
    scores = (f"{each['information']:.4f}" if "information" in each else f"{each['symbol_errors']:,}" for each in pair)
    times = (f"{each:,.0f}" if each >= 100 else f"{each:.3g}" for each in (before, now))
    return [title, *times, f"{before / now:.2f}", " / ".join(scores) if row["vectors"] > 1 else ""]


def table():
    yield ["Call", "Before, µs a vector", "Now", "Times as fast", "Information or symbol errors, before / now"]
    yield from (_cells(*each) for each in read("release").items())


GROUPS = {"release": release}
TABLES = {"release": table}

if __name__ == "__main__":
    serve()
