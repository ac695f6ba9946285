"""What training gains: its defaults, rivals that are trained alike, and the layers of `general` beside EP."""

import time

import torch
from detection import ALL_LAYERS, HARD, LARGE, RUNS, link_title, size
from soundness import quickest
from store import SEED, Row, load, named, read, rows, sweep, write

import l2box
from l2box.files.checkpoints import read_checkpoint
from l2box.training.losses import symbol_loss
from l2box.training.run import Run

DEFAULT = size(32, 32)
SEEDS = (0, 1, 2)
GENTLE = {"lr": 0.05, "loss_floor": 0.003, "smoothing": 0, "staircase": False}
SIZES, ORDERS = ((8, 8), (64, 16), (64, 64)), (4, 16, 64)
# The links on which the default optimiser is set against a gentler one
OPTIMISED = [size(32, 32, 4), size(32, 32, 64)]
# Each is trained by the same command. For each link: the layers, the SNR at which it is counted, and the vectors.
MODELS = {
    "ADMIN": {"detector": "admin"},
    "ADMM": {"detector": "admm"},
    "PS-ADMM": {"detector": "ps-admm"},
    "l2-box": {},
    "l2-box, `--learn all`": {"learn": "all"},
}
CONTESTS = [(size(16, 16), 10, 22, 40_000), (size(128, 128), 20, 20, 5000)]
LARGE_STEP = {"channels_per_step": 2, "vectors_per_channel": 32}  # for 128 users, whose channels are slow to factorise
SYMBOLS = 640_000


def name_of(link):
    return "{antennas}x{users}-{qam}".format(**link)


def trained(folder, **settings):
    return l2box.train(out=RUNS / folder, resume=True, progress=False, **settings)


def errors(detector, link, snr_db, vectors):
    (point,) = l2box.ber({"it": detector}, l2box.Link(**link), snr_db, seed=SEED, min_errors=0, max_vectors=vectors)
    return point.symbol_errors


def seeds(run):
    """The default training of the penalties at 32x32, with three seeds, and the README's pictures of it."""
    runs = {f"seed {seed}": l2box.load(trained(f"default-{seed}", **DEFAULT, seed=seed)) for seed in SEEDS}
    detectors = runs | named(["unfolded", "mmse", "ep"])
    results = sweep(run, "seeds", detectors, l2box.Link(**DEFAULT), "16:2:26", max_vectors=SYMBOLS // 32)
    labels = {"mmse": "MMSE", "unfolded": "Untrained", "seed 0": "Trained", "ep": "EP"}
    l2box.plots.ber_curves(results, run.figure("trained"), labels=labels, overwrite=True)
    l2box.plots.schedule(runs["seed 0"], run.figure("schedule"), overwrite=True)


def seeds_table():
    results, snrs = load("seeds"), (18, 22, 26)
    yield [f"Errors in {SYMBOLS:,} symbols", *(f"{snr} dB" for snr in snrs)]
    titles = {"unfolded": "Untrained", **{f"seed {seed}": f"Trained, seed {seed}" for seed in SEEDS}, "ep": "EP"}
    for name, title in titles.items():
        yield [title, *(f"{point.symbol_errors:,}" for point in results.curve(name) if point.snr_db in snrs)]


def optimiser(run):
    """The default optimiser beside a gentler one, on other links."""
    for link in OPTIMISED:
        row = Row(run, "optimiser", name_of(link))
        for label, settings in {"default": {}, "gentle": GENTLE}.items():

            def measure(label=label, settings=settings, link=link):
                model = l2box.load(trained(f"{label}-{name_of(link)}", **link, **settings))
                snr = round(sum(model.trained_on["snr"]) / 2)
                return {"snr_db": snr, "errors": errors(model, link, snr, SYMBOLS // link["users"])}

            row.get(label, measure)


def optimiser_table():
    yield [f"Errors in {SYMBOLS:,} symbols", "Default", "Gentle"]
    for link in OPTIMISED:
        default, gentle = rows("optimiser")[name_of(link)].values()
        yield [f"{link_title(link)}, {default['snr_db']} dB", f"{default['errors']:,}", f"{gentle['errors']:,}"]


def ranges(run):
    """Training with no flags but the link's size and order."""
    for link in (size(*each, qam) for each in SIZES for qam in ORDERS):

        def measure(link=link):
            best = read_checkpoint(trained(f"default-{name_of(link)}", **link))
            start = Run(None, RUNS / "unwritten", False, dict(link))
            first = sum(each.trial(start.untrained)[1].bit_errors for each in start.examples.validation)
            snr, vectors = round(sum(best.link["snr"]) / 2), SYMBOLS // link["users"]
            before, after = (errors(each, link, snr, vectors) for each in (start.untrained, l2box.load(best.path)))
            return {"snr": best.link["snr"], "first": first, "at": snr, "untrained": before, "trained": after}

        Row(run, "ranges", name_of(link)).get("counts", measure)


def ranges_table():
    yield ["Link", "Range, in dB", "Bit errors in the first validation", "Untrained", "Trained"]
    for link in (size(*each, qam) for each in SIZES for qam in ORDERS):
        found = rows("ranges")[name_of(link)]["counts"]
        counts = (f"{found[name]:,}" for name in ("first", "untrained", "trained"))
        yield [link_title(link), "{:g} to {:g}".format(*found["snr"]), *counts]


def contest(run):
    """The ADMM detectors, each with its constants learned for each layer by the same command."""
    for link, layers, snr, vectors in CONTESTS:
        for index, (title, settings) in enumerate(MODELS.items()):

            def measure(index=index, settings=settings, link=link, layers=layers, snr=snr, vectors=vectors):
                step = LARGE_STEP if link["users"] == 128 else {}
                path = trained(f"contest-{name_of(link)}-{index}", **link, **settings, **step, layers=layers)
                return errors(l2box.load(path), link, snr, vectors)

            Row(run, "contest", title).get(name_of(link), measure)


def contest_table():
    heads = (f"{link_title(link)}, {layers} layers, {snr} dB" for link, layers, snr, _ in CONTESTS)
    yield [f"Errors in {SYMBOLS:,} symbols", *heads]
    for title in MODELS:
        yield [title, *(f"{count:,}" for count in rows("contest")[title].values())]


def layer_costs(run):
    """The time of all the layers of `general`, and their multiplications, beside EP's. It needs an idle machine."""
    found = {}
    for name in ("umi", "16x16", "32x32", "64x32", "kronecker-64x32"):
        link, snr, _ = HARD[name]
        call = l2box.Link(**link).draw(256, snr, SEED)[:3]
        detectors = named([ALL_LAYERS, f"{ALL_LAYERS}:backend=torch", "sionna-ep", "ep"])
        seconds = quickest({label: lambda each=each, call=call: each(*call) for label, each in detectors.items()})
        products = [l2box.multiplications(detectors[label], *call) for label in (ALL_LAYERS, "ep")]
        found[name] = {"microseconds": [1e6 * each / 256 for each in seconds.values()], "multiplications": products}
    write("layer-costs", found, run.folder)


def layers_table():
    yield ["Symbol errors", "Layers", "Sionna's EP", "Ratio"]
    for name, (link, snr, _) in (HARD | LARGE).items():
        counts = {point.detector: point.symbol_errors for point in load(f"hard-{name}")}
        ours, theirs = counts[ALL_LAYERS], counts.get("sionna-ep")
        yield [
            f"{link_title(link)}, {snr} dB",
            f"{ours:,}",
            *([f"{theirs:,}", f"{ours / theirs:.2f}"] if theirs else ["", ""]),
        ]


def layer_costs_table():
    yield [
        "µs a vector (thousands of multiplications)",
        "Layers, in the core",
        "Layers, in torch",
        "Sionna's EP",
        "Our EP",
    ]
    for name, found in read("layer-costs").items():
        core, plain, theirs, ours = (f"{each:,.0f}" for each in found["microseconds"])
        of_layers, of_ep = (f"{each / 1000:,.0f}" for each in found["multiplications"])
        yield [link_title(HARD[name][0]), core, f"{plain} ({of_layers})", theirs, f"{ours} ({of_ep})"]


def compiled(run):
    """One step of training, with torch.compile and without. It needs an idle machine and a C++ compiler."""
    model, batch = l2box.Unfolded(), l2box.Link(**DEFAULT, vectors_per_channel=16).draw(128, 20, SEED)
    adam = torch.optim.Adam(model.parameters())

    def step(estimate):
        adam.zero_grad()
        symbol_loss(model.qam, estimate(batch.y, batch.h)[..., None], batch.symbols, 0.02).backward()
        adam.step()

    fused, began = torch.compile(model.estimate, fullgraph=True), time.perf_counter()
    step(fused)
    first = time.perf_counter() - began
    seconds = quickest({"eager": lambda: step(model.estimate), "compiled": lambda: step(fused)}, 30)
    write("compiled", seconds | {"first": first}, run.folder)


def compiled_table():
    found = read("compiled")
    yield ["32x32, 20 layers, 128 vectors", "Eager", "Compiled", "Compiling, once"]
    yield ["One step", f"{1e3 * found['eager']:.0f} ms", f"{1e3 * found['compiled']:.0f} ms", f"{found['first']:.0f} s"]


GROUPS = {group.__name__: group for group in (seeds, optimiser, ranges, contest, compiled)}
GROUPS |= {"layer-costs": layer_costs}
TABLES = {
    "seeds": seeds_table,
    "optimiser": optimiser_table,
    "ranges": ranges_table,
    "contest": contest_table,
    "layers": layers_table,
    "layer-costs": layer_costs_table,
    "compiled": compiled_table,
}
