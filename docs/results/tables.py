"""Rewrite the manual's tables from the counts in this folder: python docs/results/tables.py

A page asks for a table with a line such as `<!-- table: hard -->`, and the rows that follow it are replaced.
"""

import json
import re
from pathlib import Path

import l2box

HERE = Path(__file__).parent
LINKS = {
    "umi": "UMi 64x16",
    "umi-64qam": "UMi 64x16, 64-QAM",
    "umi-256qam": "UMi 64x16, 256-QAM",
    "16x16": "16x16",
    "32x32": "32x32",
    "64x32": "64x32",
    "kronecker-64x32": "Kronecker 64x32",
    "kronecker-128x64": "Kronecker 128x64",
    "128x128-18": "128x128",
    "128x128-19": "128x128",
}
SOFT_LINKS = {"umi-16x8": "UMi 16x8", "umi-64x16": "UMi 64x16", "16x16": "16x16", "64x32": "64x32"}
SOFT_LINKS |= {"kronecker-64x32": "Kronecker 64x32", "128x128": "128x128"}
PATTERNS = {  # a column's title, and its detector
    "`general`": "general",
    "Layers alone": "general:search=0",
    "Search alone": "search:k=64",
    "Wide `general`": "general:.*restarts.*",
    "ML estimate": "ml-estimate",
    "Sionna's EP": "sionna-ep",
    "Tuned EP": "ep:.*",
    "Sionna's K-best": "sionna-kbest",
    "VAMP": "vamp",
    "OAMPNet": "oampnet.*",
    "MMSE": "mmse",
}


def load(name):
    return l2box.Results.load(HERE / f"{name}.json")


def read(name):
    return json.loads((HERE / f"{name}.json").read_text())


def errors(links, titles, sizes=True):
    yield ["Symbol errors", *["Symbols"] * sizes, *titles]
    for name in links:
        points = load(f"hard-{name}").points
        found = ([p for p in points if re.fullmatch(PATTERNS[title], p.detector)] for title in titles)
        counts = [f"{each[0].symbol_errors:,}" if each else "" for each in found]
        yield [f"{LINKS[name]}, {points[0].snr_db:g} dB", *[f"{points[0].symbols:,}"] * sizes, *counts]


def headline():
    titles = ["`general`", "ML estimate", "Search alone", "Sionna's EP", "Tuned EP", "VAMP", "MMSE"]
    return errors(["umi", "16x16", "64x32", "kronecker-64x32", "128x128-18"], titles)


def parts():
    return errors(LINKS, ["Layers alone", "Search alone", "`general`", "Wide `general`", "ML estimate"])


def rivals():
    titles = ["`general`", "Sionna's EP", "Tuned EP", "Sionna's K-best", "VAMP", "OAMPNet", "MMSE"]
    return errors(LINKS, titles, sizes=False)


def soft():
    yield ["Link", "Bits a point", "dB", "`general`", "Sionna's EP", "Sionna's LMMSE"]
    for name, title in SOFT_LINKS.items():
        results = load(f"soft-{name}")
        curves = [results.curve(each) for each in ("general", "sionna-ep", "sionna-lmmse")]
        shown = [[curve[place] for place in (0, len(curve) // 2, -1)] for curve in curves]
        cells = [" / ".join(f"{point.information:.3f}" for point in points) for points in shown]
        yield [title, f"{curves[0][0].bits:,}", " / ".join(f"{point.snr_db:g}" for point in shown[0]), *cells]


def coded():
    yield ["dB", "Rate 3/4", "Rate 3/4, three passes", "Rate 1/2", "Rate 1/2, three passes"]
    sweeps = [load(f"coded-{name}") for name in ("high", "high-passes", "half", "half-passes")]
    for name in ("general", "sionna-ep", "sionna-lmmse", "sionna-mmse-pic", "ep"):
        cells = (f"{each.snr_at(name, 0.1):.2f}" if name in each.settings["detectors"] else "" for each in sweeps)
        yield [f"`{name}`", *cells]


def pusch():
    yield ["Block errors", "dB", "Blocks", "`general`", "Sionna's LMMSE", "Sionna's EP"]
    for point in read("pusch")["points"]:
        link = "{antennas}x{users}, {qam}-QAM, rate {code_rate:.2f}".format(**point)
        yield [link, f"{point['snr_db']:g}", f"{point['blocks']:,}", *point["block_errors"].values()]


def specialists():
    yield ["Symbol errors", "dB", "Symbols", "Itself", "Penalties alone", "Untrained", "`general`"]
    for path in sorted(HERE.glob("own-*.json")):
        name, results = path.stem.removeprefix("own-"), load(path.stem)
        columns = name, name.removesuffix("-plus") if name.endswith("plus") else "", "unfolded", "general"
        last = {point.detector: point for point in sorted(results.points, key=lambda point: point.snr_db)}
        counts = (f"{last[each].symbol_errors:,}" if each in last else "" for each in columns)
        yield [f"`{name}`", f"{last[name].snr_db:g}", f"{last[name].symbols:,}", *counts]


def ablation():
    titles = {
        "unfolded": "Untrained",
        "penalties": "Penalties alone",
        "six-more": "With slope, radius, relaxation and dual steps",
        "ten-more": "With all ten further scalars",
        "staircase": "**The same, from the staircase: `--learn all`**",
        "plain-entropy": "... with a loss floor of 10, nearly plain cross-entropy",
        "grown": "... grown from 10 trained layers, at the same cost",
        "high-rate": "... with `--lr 0.05`",
        "longer": "... for 3,000 steps at `--lr 0.01`",
        "branches": "... with 4 branches",
    }
    results = load("ablation")
    yield [f"Errors in {results.points[0].bits:,} bits", "18 dB", "20 dB"]
    for name, title in titles.items():
        curve = results.curve(name if name == "unfolded" else f"{name}/best.ckpt")
        yield [title, *(f"{point.bit_errors:,}" for point in curve)]


def timings(name):
    return [{row["detector"]: row for row in each["rows"]} for each in read(f"speed-{name}")["benchmarks"]]


def times():
    cases = {"umi": "UMi 64x16, 14 dB", "64x32": "64x32, 14 dB", "128x128": "128x128, 18 dB"}
    cases |= {"llr": "UMi 64x16, 14 dB, LLRs"}
    yield ["µs a vector (times `mmse`)", "Runs", *cases.values()]
    runs = [timings(name)[0] for name in cases]
    for name in ("mmse", "general", "search:k=64", "plain-mmse", "sionna-lmmse", "sionna-kbest", "sionna-ep"):
        cells = (against_mmse(rows, name) if name in rows else "" for rows in runs)
        yield [f"`{name}`", "fused" if runs[0][name]["fused"] else "torch", *cells]
    worst = (against_mmse(timings(f"worst-{name}")[0], "general") for name in list(cases)[:3])
    yield ["`general` at 2, 4 and 14 dB", "fused", *worst, ""]


def against_mmse(rows, name):
    own, linear = (rows[each]["seconds_per_vector"] for each in (name, "mmse"))
    return f"{1e6 * own:,.{int(own < 1e-4)}f} ({own / linear:,.{int(own < 100 * linear)}f})"


def calls():
    yield ["Link, and vectors in the call", "`general`, ms", "`mmse`, ms", "`general`, MB", "`mmse`, MB"]
    sizes = ((f"64x32, {rows['general']['vectors_per_call']:,}", rows) for rows in timings("sizes"))
    for title, rows in (*sizes, ("A slot, with LLRs", timings("slot")[0])):
        pair = rows["general"], rows["mmse"]
        milliseconds = (1e3 * row["seconds_per_call"]["median"] for row in pair)
        megabytes = (f"{row['working_bytes'] / 1e6:.1f}" for row in pair)
        yield [title, *(f"{each:,.{2 * (each < 10)}f}" for each in milliseconds), *megabytes]


TABLES = {
    each.__name__: each for each in (headline, parts, rivals, soft, coded, pusch, specialists, ablation, times, calls)
}


def filled(text):
    def table(match):
        titles, *rows = TABLES[match[2]]()
        lines = ("| " + " | ".join(map(str, row)) + " |\n" for row in (titles, ["---"] * len(titles), *rows))
        return match[1] + "".join(lines)

    return re.sub(r"^(<!-- table: (\w+) -->\n)(?:\|.*\n)*", table, text, flags=re.M)


if __name__ == "__main__":
    for page in (HERE.parents[1] / "README.md", *HERE.parent.glob("*.md")):
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
