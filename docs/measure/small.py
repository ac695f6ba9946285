"""Times one to four users from C, on a 5G stack's arrays, beside a plain equaliser and demapper.

Each time is the least of several turns. It needs a C compiler and an idle machine.
The program loads the core that is installed.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from realtime import CORE, LLR_SCALE, SLOT_SECONDS, SUBCARRIERS, SYMBOLS, processor, rounded, score
from store import COUNTS, SEED, read, write

import l2box

ANTENNAS, TURNS = 4, 40
INT16_UNIT = 2048  # the sample that stands for 1
DETECTORS = {"mmse": "mmse", "fast": "general:effort=fast", "normal": "general"}
RAYLEIGH, CORRELATED = "rayleigh", "kronecker:rx=0.7:tx=0.7"
# The users, the order, the SNR in dB and the channel
LINKS = (
    *((1, order, snr, RAYLEIGH) for order, snr in ((16, 4), (64, 11), (256, 17))),
    *((2, order, snr, RAYLEIGH) for order, snr in ((16, 10), (64, 16), (256, 22))),
    (3, 16, 14, RAYLEIGH),
    *((4, order, snr, RAYLEIGH) for order, snr in ((4, 8), (16, 8), (16, 17), (64, 23), (256, 29))),
    (4, 16, 20, CORRELATED),
)


def build_program(folder):
    program, options = Path(folder, "yardstick"), ["-O3", "-march=native", "-fno-math-errno", f"-I{CORE}"]
    subprocess.run(["cc", *options, CORE / "programs/yardstick.c", "-o", program, "-ldl"], check=True)
    return program


def exported(detector, path):
    """The installed core, and a model file for it."""
    l2box.export.write(detector, path, overwrite=True)
    return next(Path(l2box.__file__).parent.glob("libl2box.*")), path


def time_in_c(program, models, batch, samples="bfloat16", turns=TURNS):
    """The LLRs and each turn's seconds, of the yardstick and then of each model; and the vector instructions."""
    (antennas, users), unit = batch.h.shape[1:], INT16_UNIT if samples == "int16" else 1
    columns = torch.cat([batch.y[..., None], batch.h], -1).unflatten(0, (SYMBOLS, SUBCARRIERS))
    parts = torch.view_as_real(unit * columns.permute(0, 3, 2, 1))
    words = parts.round().clamp(-32767, 32767).short() if samples == "int16" else parts.bfloat16().view(torch.int16)
    arguments = antennas, users, batch.bits.shape[-1], unit**2 * float(batch.n0[0]), samples, turns
    command = [program, *map(str, arguments), *(path for model in models for path in model)]
    done = subprocess.run(command, input=words.numpy().tobytes(), capture_output=True)
    if done.returncode != 0:
        raise RuntimeError(f"the yardstick failed: {done.stderr.decode()}")
    records = np.frombuffer(done.stdout, [("llr", np.int8, batch.bits.shape), ("seconds", np.float64, (turns,))])
    return torch.from_numpy(records["llr"] / -LLR_SCALE), records["seconds"], done.stderr.decode().strip()


def small(run):
    """Time and information for one to four users, from C, beside a plain equaliser. It needs an idle machine."""
    links = {}
    with tempfile.TemporaryDirectory() as folder:
        program = build_program(folder)
        for users, order, snr, channel in LINKS:
            batch = l2box.Link(ANTENNAS, users, order, channel).draw(SYMBOLS * SUBCARRIERS, snr, SEED)
            files = [
                exported(l2box.load(spec, order), Path(folder, f"{name}.l2box")) for name, spec in DETECTORS.items()
            ]
            llrs, seconds, instructions = time_in_c(program, files, batch)
            modulation = "QPSK" if order == 4 else f"{order}-QAM"
            links[f"{ANTENNAS}x{users}, {modulation}, {snr} dB{', correlated' * (channel == CORRELATED)}"] = {
                name: score(llr, batch.bits) | {"slot_seconds": float(times.min())}
                for name, llr, times in zip(("yardstick", *DETECTORS), llrs, seconds, strict=True)
            }
    write("small", {"processor": processor(), "instructions": instructions, "seed": SEED, "links": links}, run.folder)
    for table in TABLES.values():
        for row in table(run.folder):
            print(*row, sep="  ")


def times_table(folder=COUNTS):
    def cell(rows, name):
        own, plain = rows[name]["slot_seconds"], rows["yardstick"]["slot_seconds"]
        return rounded(1e9 * own / (SYMBOLS * SUBCARRIERS)) + f" ({own / plain:.1f})" * (name != "yardstick")

    titles = (f"`{name}`" for name in DETECTORS)
    yield ["ns an element (times the yardstick)", "Yardstick", *titles, "Cores for `fast`; `normal`"]
    for link, rows in read("small", folder)["links"].items():
        cores = "; ".join(rounded(rows[name]["slot_seconds"] / SLOT_SECONDS) for name in ("fast", "normal"))
        yield [link, *(cell(rows, name) for name in rows), cores]


def information_table(folder=COUNTS):
    yield ["Information per bit (bit errors)", "Yardstick", *(f"`{name}`" for name in DETECTORS)]
    for link, rows in read("small", folder)["links"].items():
        yield [link, *(f"{row['information']:.3f} ({row['bit_errors']:,})" for row in rows.values())]


GROUPS = {"small": small}
TABLES = {"small-times": times_table, "small-information": information_table}
