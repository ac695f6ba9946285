"""Error rates and information per bit of detectors that are told the channel."""

from pathlib import Path

from store import TARGET, UMI, labels_in, load, named, stamp, sweep

import l2box

RUNS = Path("runs/measure")  # of the models that are trained on the way
KRONECKER = {"channel": "kronecker:rx=0.7:tx=0.7"}
FAST, BEST, LAYERS, SEARCH = "general:effort=fast", "general:effort=best", "general:search=0", "search:k=64"
ALL_LAYERS = "general:search=0:shallow=0"
TITLES = {
    "general": "`general`",
    FAST: "`fast`",
    BEST: "`best`",
    LAYERS: "Layers alone",
    SEARCH: "Search alone",
    "ml-estimate": "ML estimate",
    "sionna-ep": "Sionna's EP",
    "sionna-kbest": "Sionna's K-best",
    "sionna-lmmse": "Sionna's LMMSE",
    "sionna-mmse-pic": "Sionna's MMSE-PIC",
    "tuned-ep": "Tuned EP",
    "ep": "Our EP",
    "vamp": "VAMP",
    "oampnet": "OAMPNet",
    "mmse": "MMSE",
}


def size(antennas, users, qam=16, **more):
    return {"antennas": antennas, "users": users, "qam": qam, **more}


# For each file: the link, the SNRs and the vectors at each.
HARD = {
    "umi": (size(64, 16, **UMI), 14, 40_000),
    "umi-64qam": (size(64, 16, 64, **UMI), 20, 40_000),
    "umi-256qam": (size(64, 16, 256, **UMI), 26, 40_000),
    "16x16": (size(16, 16), 20, 100_000),
    "32x32": (size(32, 32), 19, 30_000),
    "64x32": (size(64, 32), 14, 30_000),
    "kronecker-64x32": (size(64, 32, **KRONECKER), 19, 30_000),
}
LARGE = {
    "kronecker-128x64": (size(128, 64, **KRONECKER), 19, 30_000),
    "128x128-18": (size(128, 128), 18, 20_000),
    "128x128-19": (size(128, 128), 19, 20_000),
}
ORDERS = {
    "64qam-32x32": (size(32, 32, 64), 26, 10_000),
    "256qam-16x16": (size(16, 16, 256), 33, 20_000),
    "1024qam-16x8": (size(16, 8, 1024), 34, 40_000),
    "bpsk-8x8": (size(8, 8, 2), 9, 100_000),
    "bpsk-32x32": (size(32, 32, 2), 7, 20_000),
}
SOFT = {
    "umi-16x8": (size(16, 8, **UMI), (5, 13, 21), 10_000),
    "umi-64x16": (size(64, 16, **UMI), (1, 9, 15), 6000),
    "16x16": (size(16, 16), (7, 15, 21), 6000),
    "64x32": (size(64, 32), (2, 8, 14), 3000),
    "kronecker-64x32": (size(64, 32, **KRONECKER), (8, 14, 20), 3000),
    "128x128": (size(128, 128), (8, 14, 18), 300),
}
OWN = {
    "128x128-16qam-plus": (size(128, 128), 19, 10_000),
    "64x32-16qam-plus": (size(64, 32), (12, 13, 14), 20_000),
    "64x32-64qam-plus": (size(64, 32, 64), 20, 20_000),
    "64x32-qpsk-plus": (size(64, 32, 4), 7, 20_000),
    "64x16-16qam-plus": (size(64, 16), 10, 20_000),
    "64x16-16qam-plus-umi": (size(64, 16, **UMI), 14, 20_000),
    "16x16-16qam-plus": (size(16, 16), 20, 20_000),
}
# For each file: the message bits, the passes, and for each detector an SNR just below its target rate.
CODED = {
    "high": (768, 1, {"general": 12, "sionna-kbest": 12.25, "sionna-ep": 13.25, "sionna-lmmse": 15.5}),
    "high-passes": (768, 3, {"general": 11, "ep": 12.5, "sionna-mmse-pic": 12.75}),
    "half": (512, 1, {"general": 8.75, "sionna-kbest": 9.25, "sionna-ep": 9, "sionna-lmmse": 10}),
    "half-passes": (512, 3, {"general": 6.75, "ep": 6.75, "sionna-mmse-pic": 7.25}),
}
CODED_STEP = 0.25
SITE = size(32, 24, **KRONECKER)


def link_title(link):
    channel = {"umi": "UMi ", KRONECKER["channel"]: "Kronecker "}.get(link.get("channel"), "")
    order = {2: ", BPSK", 4: ", QPSK", 16: ""}.get(link["qam"], f", {link['qam']}-QAM")
    return f"{channel}{link['antennas']}x{link['users']}{order}"


def rival(label, name, link, snr, vectors):
    """EP is tuned for the link, and OAMPNet trained for it."""
    if label == "tuned-ep":
        return l2box.tune(l2box.load("ep", link["qam"]), l2box.Link(**link), snr - 1, vectors=vectors // 6).detector
    if label == "oampnet":
        out = RUNS / f"oampnet-{name}"
        return l2box.load(l2box.train("64x32-16qam-oampnet", out=out, resume=True, snr=(snr - 2, snr + 2), **link))
    return l2box.load(label, link["qam"])


def count_hard(run, cases, rivals):
    for name, (link, snr, vectors) in cases.items():
        file, drawn = f"hard-{name}", l2box.Link(**link)
        ours = named(["general", BEST, LAYERS, ALL_LAYERS, SEARCH, "mmse"], link["qam"])
        sweep(run, file, ours, drawn, snr, max_vectors=vectors, ml=True)
        if missing := [label for label in rivals if label not in labels_in(run, file)]:
            theirs = {label: rival(label, name, link, snr, vectors) for label in missing}
            sweep(run, file, theirs, drawn, snr, max_vectors=vectors)


def hard(run):
    """Symbol errors up to 32 users, beside the ML estimate and the rivals."""
    count_hard(run, HARD, ["sionna-ep", "tuned-ep", "sionna-kbest", "vamp", "oampnet"])


def large(run):
    """The same at 64 and 128 users."""
    count_hard(run, LARGE, ["vamp", "oampnet"])


def orders(run):
    """The same for the other orders."""
    count_hard(run, ORDERS, [])


def soft(run):
    """Information per bit."""
    for name, (link, snrs, vectors) in SOFT.items():
        detectors = named(["general", FAST, "sionna-kbest", "sionna-ep", "sionna-lmmse"])
        sweep(run, f"soft-{name}", detectors, l2box.Link(**link), snrs, max_vectors=vectors, soft=True)


def coded(run):
    """Block errors behind an LDPC decoder, on either side of a rate of 0.1."""
    link, rule = l2box.Link(16, 8, **UMI), {"min_errors": 200, "max_vectors": 49_152}
    for name, (k, passes, starts) in CODED.items():
        options = rule | {"code": f"ldpc:k={k}:n=1024", "passes": passes}
        for label, snr in starts.items():
            detectors = named([label])
            results = sweep(run, f"coded-{name}", detectors, link, [snr, snr + CODED_STEP], **options)
            while results.snr_at(label, TARGET) is None:
                low, *_, high = results.curve(label)
                snr = high.snr_db + CODED_STEP if high.bler > TARGET else low.snr_db - CODED_STEP
                results = sweep(run._replace(again=False), f"coded-{name}", detectors, link, snr, **options)


def twin(name):
    """The specialist that learns the penalties alone, where there is one."""
    return [name.removesuffix("-plus")] * name.endswith("16qam-plus")


def own(run):
    """Each specialist on its own link."""
    for name, (link, snrs, vectors) in OWN.items():
        specs = [name, *twin(name), "unfolded", "general", *["64x32-16qam-oampnet"] * (name == "64x32-16qam-plus")]
        sweep(run, f"own-{name}", named(specs, link["qam"]), l2box.Link(**link), snrs, max_vectors=vectors)


def fine_tuned(run):
    """`general` before and after training on one link."""
    general = l2box.load("general")
    steps = {"steps": 150, "lr": 0.003, "validate_every": 50, "validation_channels": 64}
    out = RUNS / f"fine-tuned-{stamp(general)[:8]}"
    path = l2box.train(init="general-16qam", snr=(20, 26), out=out, resume=True, **SITE, **steps)
    detectors = {"general": general, "fine-tuned": l2box.load(path)}
    sweep(run, "fine-tuned", detectors, l2box.Link(**SITE), (22, 24), max_vectors=10_000, soft=True)


def fine_tuned_table():
    results = load("fine-tuned")
    yield [f"{link_title(SITE)}: errors in {results.points[0].symbols:,} symbols (information)", "Before", "After"]
    for pair in zip(results.curve("general"), results.curve("fine-tuned"), strict=True):
        yield [f"{pair[0].snr_db:g} dB", *(f"{each.symbol_errors:,} ({each.information:.3f})" for each in pair)]


def picture(run):
    """The README's picture of error rates."""
    labels = {"general": "l2box general", "sionna-kbest": "K-best, K = 64", "sionna-ep": "EP", "mmse": "MMSE"}
    rule = {"min_errors": 100, "max_vectors": 10_000}
    results = sweep(run, "picture", named(labels), l2box.Link(32, 32), "14:2:20", **rule)
    l2box.plots.ber_curves(results, run.figure("error-rates"), labels=labels, overwrite=True)


def errors_table(names, labels, sizes=True):
    yield ["Symbol errors", *["Symbols"] * sizes, *(TITLES[label] for label in labels)]
    for name in names:
        link, snr, vectors = (HARD | LARGE | ORDERS)[name]
        counts = {point.detector: f"{point.symbol_errors:,}" for point in load(f"hard-{name}")}
        sent = [f"{vectors * link['users']:,}"] * sizes
        yield [f"{link_title(link)}, {snr} dB", *sent, *(counts.get(label, "") for label in labels)]


def headline_table():
    labels = ["general", "ml-estimate", "sionna-kbest", "sionna-ep", "vamp", "mmse"]
    return errors_table(["umi", "16x16", "64x32", "128x128-18"], labels)


def parts_table():
    return errors_table(HARD | LARGE | ORDERS, [LAYERS, SEARCH, "general", BEST, "ml-estimate"])


def rivals_table():
    labels = ["general", "sionna-ep", "tuned-ep", "sionna-kbest", "vamp", "oampnet", "mmse"]
    return errors_table(HARD | LARGE, labels, sizes=False)


def soft_table():
    labels = ["general", FAST, "sionna-kbest", "sionna-ep", "sionna-lmmse"]
    yield ["Link", "Bits", "dB", *(TITLES[label] for label in labels)]
    for name, (link, snrs, vectors) in SOFT.items():
        found = {(point.detector, point.snr_db): f"{point.information:.3f}" for point in load(f"soft-{name}")}
        cells = ("/".join(found.get((label, snr), "") for snr in snrs) for label in labels)
        yield [link_title(link), f"{4 * vectors * link['users']:,}", "/".join(map(str, snrs)), *cells]


def coded_table():
    yield ["dB", "Rate 3/4", "Rate 3/4, three passes", "Rate 1/2", "Rate 1/2, three passes"]
    sweeps = [load(f"coded-{name}") for name in CODED]
    for label in ("general", "sionna-kbest", "sionna-ep", "sionna-lmmse", "sionna-mmse-pic", "ep"):
        cells = (f"{each.snr_at(label, TARGET):.2f}" if label in each.settings["detectors"] else "" for each in sweeps)
        yield [TITLES[label], *cells]


def specialists_table():
    yield ["Symbol errors", "dB", "Symbols", "Untrained", "Penalties alone", "Itself", "`general`"]
    for name in OWN:
        last = {point.detector: point for point in sorted(load(f"own-{name}"), key=lambda point: point.snr_db)}
        columns = "unfolded", *(twin(name) or [""]), name, "general"
        counts = (f"{last[each].symbol_errors:,}" if each else "" for each in columns)
        yield [f"`{name}`", f"{last[name].snr_db:g}", f"{last[name].symbols:,}", *counts]


GROUPS = {group.__name__: group for group in (hard, large, orders, soft, coded, own, picture)}
GROUPS |= {"fine-tuned": fine_tuned}
TABLES = {
    "headline": headline_table,
    "parts": parts_table,
    "rivals": rivals_table,
    "soft": soft_table,
    "coded": coded_table,
    "specialists": specialists_table,
    "fine-tuned": fine_tuned_table,
}
