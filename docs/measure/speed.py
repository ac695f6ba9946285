"""Time and memory, by `l2box bench`."""

import shlex

from store import read

from l2box.cli.main import main as command  # the `l2box` command, without starting another process

SECONDS = 0.6  # for each detector on each link
FAST = "general:effort=fast"
UMI = "--channel umi --power-control"
SLOT = f"general {FAST} {UMI} --llr --sharing 12"
# For each file: the column's title, and the arguments.
VECTORS = {
    "umi": ("UMi 64x16, 14 dB", f"general --sizes 64x16 {UMI} --snr 14"),
    "64x32": ("64x32, 14 dB", "general --sizes 64x32 --snr 14"),
    "128x128": ("128x128, 18 dB", "general --sizes 128x128 --snr 18 --peers lmmse"),
    "low-64x32": ("64x32, 4 dB", "general --sizes 64x32 --snr 4 --peers none"),
    "low-128x128": ("128x128, 14 dB", "general --sizes 128x128 --snr 14 --peers none"),
}
SLOTS = {
    "slot-4x4": ("UMi 4x4, 14 dB", f"{SLOT} --sizes 4x4 --snr 14"),
    "slot-16x8": ("UMi 16x8, 13 dB", f"{SLOT} --sizes 16x8 --snr 13"),
    "slot-64x16": ("UMi 64x16, 9 dB", f"{SLOT} --sizes 64x16 --snr 9"),
}
CALLS = {"calls": ("", "general --sizes 16x8,64x32 --snr 14 --llr --vectors 1,20000 --peers none")}


def speed(run):
    """Time for each vector, with hard decisions and on slots with LLRs. It needs an idle machine."""
    for name, (_, arguments) in (VECTORS | SLOTS | CALLS).items():
        out = ["--seconds", str(SECONDS), "--out", str(run.folder / f"speed-{name}.json"), "--overwrite"]
        if status := command(["bench", *shlex.split(arguments), *out]):
            raise SystemExit(status)


def benchmarks(name):
    return [
        (each["link"], {row["detector"]: row for row in each["rows"]}) for each in read(f"speed-{name}")["benchmarks"]
    ]


def against_mmse(rows, name):
    own, linear = (rows[each]["seconds_per_vector"] for each in (name, "mmse"))
    digits = (own < 1e-4) + (own < 1e-6)
    return f"{1e6 * own:,.{digits}f} ({own / linear:,.{int(own < 100 * linear)}f})"


def times_table(cases, names):
    yield ["µs a vector (times `mmse`)", *(title for title, _ in cases.values())]
    runs = [benchmarks(case)[0][1] for case in cases]
    for name in names:
        yield [f"`{name}`", *(against_mmse(rows, name) if name in rows else "" for rows in runs)]


def vectors_table():
    return times_table(VECTORS, ["mmse", "general", "plain-mmse", "sionna-lmmse", "sionna-kbest", "sionna-ep"])


def slots_table():
    return times_table(SLOTS, ["mmse", FAST, "general", "sionna-lmmse", "sionna-kbest", "sionna-ep"])


def headline_table():
    names = ["mmse", "general", "sionna-ep"]
    yield ["µs a vector (times `mmse`)", *(f"`{name}`" for name in names)]
    for case in ("umi", "slot-16x8", "slot-64x16"):
        output = "LLRs, 12 vectors a channel" if case in SLOTS else "hard decisions, a channel for each vector"
        yield [f"{(VECTORS | SLOTS)[case][0]}: {output}", *(against_mmse(benchmarks(case)[0][1], n) for n in names)]


def calls_table():
    yield ["Link", "Vectors", "`general`, ms (MB)", "`mmse`, ms (MB)"]
    for link, rows in benchmarks("calls"):
        pair = rows["general"], rows["mmse"]
        costs = ((1e3 * row["seconds_per_call"]["median"], row["working_bytes"] / 1e6) for row in pair)
        cells = (f"{time:,.{2 * (time < 10)}f} ({megabytes:.1f})" for time, megabytes in costs)
        yield ["{antennas}x{users}".format(**link), f"{pair[0]['vectors_per_call']:,}", *cells]


GROUPS = {"speed": speed}
TABLES = {"times": vectors_table, "slot-times": slots_table, "headline-times": headline_table, "calls": calls_table}
