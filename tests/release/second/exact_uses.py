"""What release 83a4314 added, used as its manual shows. Each use yields (label, answer) pairs, which must not change.

Nothing here searches: `quality.py` holds the detectors that do.
"""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import torch
from release.command_uses import command, variables
from release.python_uses import calls, points, signals, site

import l2box
from l2box.problem import Detection, Problem

STORED = Path(__file__).parent / "stored"
GENERAL = STORED / "general-16qam.ckpt"
ORDERS = [4, 16, 16, 4]
CODED = ("blocks", "block_errors", "frames", "frame_errors", "message_bits", "message_bit_errors")


class Descent(l2box.Detector):
    def __init__(self, qam=16, layers=4):
        super().__init__(qam)
        self.steps = torch.nn.Parameter(torch.full((layers,), 0.3))

    def solve(self, y, h, n0):
        x = y.new_zeros(*y.shape[:2], h.shape[-1])
        for step in self.steps:
            x = x + step * (y - x @ h.mT) @ h.conj() / h.shape[-2]
        return x


class WithRun(l2box.Detector):
    """It declares all that a detector can, and answers with one solve."""

    needs_n0 = has_llr = takes_prior = takes_mixed_orders = has_layers = prefers_posterior = True

    def run(self, problem: Problem, *, soft):
        x = (torch.linalg.pinv(problem.h) @ problem.y.mT).mT
        llr = -torch.stack([x.real, x.imag, 0.632 - x.real.abs(), 0.632 - x.imag.abs()], -1)
        llr = llr / problem.n0[..., None, None] + (0 if problem.prior is None else 0.1 * problem.prior)
        layers = torch.stack([x / 2, x], -1)[..., None] if problem.by_layer else None
        return Detection(x, llr if soft else None, layers)

    def check_size(self, antennas, users):
        if users > antennas:
            raise ValueError("too many users")

    def memory_cost(self, antennas, users):
        return 2**22, 2**22  # so that each vector is a chunk


def prior_and_covariance():
    rng = np.random.RandomState(2)
    colour = rng.randn(6, 2, 2) @ [1, 1j]
    return torch.from_numpy(rng.randn(3, 2, 4, 4)), torch.from_numpy(0.1 * np.eye(6) + 0.05 * colour @ colour.conj().T)


def new_inputs():
    (y, h, n0), (prior, covariance) = signals(), prior_and_covariance()
    detectors = {name: l2box.load(name, qam=ORDERS) for name in ("mmse", "zf", "ep", "l2box", "64x32-16qam-plus")}
    for name, detector in (detectors | {"own": WithRun(ORDERS)}).items():
        yield from calls(f"{name} mixed", detector, y, h, n0, soft=True)
        yield f"{name} covariance", detector.llr(y, h, covariance=covariance)
        yield f"{name} variances", detector.estimate(y, h, covariance=[0.1, 0.1, 0.2, 0.2, 0.4, 0.4])
        found = detector.detection(y, h, n0, soft=True, by_layer=detector.has_layers)
        yield f"{name} detection", torch.cat([torch.view_as_real(found.estimate), found.llr], -1)
        if detector.has_layers:
            yield f"{name} layers", found.layers
        if detector.takes_prior:
            yield f"{name} prior", detector.llr(y, h, n0, prior=prior)
        yield f"{name} orders", detector.options["qam"]


def new_detectors():
    y, h, n0 = signals()
    for name in ("oampnet:layers=3", "64x32-16qam-oampnet", "sionna-mmse-pic"):
        yield from calls(name, l2box.load(name), y, h, n0, soft=True)
    yield "prior", l2box.load("sionna-mmse-pic").llr(y, h, n0, prior=prior_and_covariance()[0])


def layers_of_the_released_general():
    for size in ((6, 4), (20, 20)):  # `shallow` layers run on the first, and all on the second
        yield from calls(f"{size}", l2box.load(GENERAL, search=0), *signals(*size, snr_db=20), soft=True)
    changed = l2box.load(GENERAL, search=0, shallow=0, guard=False, tolerance=1e-2, backend="torch")
    yield "changed", changed.estimate(*signals())


def new_links():
    def fading(count, generator):
        return torch.randn(count, 6, 4, dtype=torch.complex64, generator=generator)

    channels = {"function": fading, "array": site(), "pair": (site(), site() + 0.1 * site()[::-1])}
    for name, channel in channels.items():
        link = l2box.Link(6, 4, ORDERS, channel, vectors_per_channel=2)
        batch = link.draw(4, 16, 5)
        for part, value in zip(("y", "h", "n0", "symbols", "bits", "true_h"), batch, strict=True):
            yield f"{name} {part}", value
        yield f"{name} assumed noise", link.assumed_noise(batch)
    described = l2box.Link(6, 4, ORDERS, "rician", power_spread=3, estimation_error=-20).describe()
    names = "antennas users qam channel vectors_per_channel power_spread power_control estimation_error"
    yield "described", json.dumps([described[name] for name in names.split()])


def coded_points(label, results):
    yield from points(label, results)
    for name in CODED:
        yield f"{label} {name}", [getattr(point, name) for point in results.points]
    yield f"{label} bler", np.float32([[point.bler, *point.bler_interval] for point in results.points])


def new_sweeps():
    detectors = {"l2box": l2box.load("l2box", iterations=4, backend="torch"), "own": WithRun()}
    link = l2box.Link(6, 4, estimation_error=-25)
    results = l2box.ber(detectors, link, ebn0_db=[0, 4], max_vectors=200, ml=True, by_layer=True)
    yield from points("by Eb/N0", results)
    yield "Eb/N0", [point.ebn0_db for point in results.points]
    yield "by layer", [point.layer_bit_errors + point.layer_symbol_errors for point in results.curve("l2box")]
    yield "rate", results.rate()
    yield "crossing", np.float32(results.snr_at("own", 0.15, "ser"))
    results.save_table("table.dat", rate="ser", labels={"own": "mine"})
    yield "table", np.loadtxt("table.dat", skiprows=2, dtype=np.float32)
    yield "plot", l2box.plots.ber_by_layer(results, "layers.svg", rate="ser", title="Mine").axes[0].get_title()
    tuned = l2box.tune(detectors["l2box"], link, 14, vectors=50, evaluations=3, fair_noise=False)
    yield "tuned", [tuned.before.ber, tuned.after.ber]


def sweep(name, **options):
    """The coded sweep that `stored` holds half of, under this name."""
    detectors = {"mmse": l2box.load("mmse", ORDERS), "ep": l2box.load("ep", ORDERS)}
    link = l2box.Link(6, 4, ORDERS, vectors_per_channel=12)
    coded = {"code": "ldpc:k=48:n=96:iterations=3", "passes": 2, "target_bler": 1e-4}
    return l2box.ber(detectors, link, ebn0_db=[-2], min_errors=0, max_vectors=1440, out=name, **coded, **options)


def resumed_sweep(name):
    shutil.copy(STORED / name, name)
    yield from coded_points("half", l2box.Results.load(name))
    sweep(name, resume=True)
    yield from coded_points("whole", l2box.Results.load(name))


def own_training():
    def squared_error(detection, batch):
        return (detection.estimate - batch.symbols).abs().square().mean()

    small = {"antennas": 6, "users": 4, "steps": 3, "validation_channels": 4, "progress": False}
    l2box.train(detector=Descent(), loss=squared_error, callbacks=[], logger=None, out="own", **small)
    detector = l2box.load("own/last.ckpt", into=Descent())
    yield "steps", detector.steps
    yield "copy", l2box.load(l2box.save(detector, "copy.ckpt", overwrite=True), into=Descent).steps
    yield "stored", l2box.load(STORED / "own.ckpt", into=Descent).steps


def resumed_mixture():
    shutil.copytree(STORED / "run-mixture", "run")
    for label in ("half", "whole"):
        content = torch.load("run/last.ckpt", weights_only=True)
        yield f"{label} step", content["global_step"]
        yield f"{label} validation", np.float32([content["l2box"]["validation"][name] for name in ("ber", "loss")])
        yield f"{label} llr", l2box.load("run/last.ckpt").llr(*signals()).float()
        l2box.train(out="run", resume=True, progress=False)


def signal_files():
    l2box.signals.draw_file("drawn.npz", l2box.Link(6, 4, ORDERS), snr=25, vectors=8, seed=1, batch_axis="first")
    yield from variables("drawn.npz", "y h n0 sent bits batch_first snr_db qam grid")
    detected = l2box.detect_file(STORED / "signals.mat", "out.npz", detector="mmse")
    yield from variables("out.npz", "symbols bits llr detector qam grid")
    for name in ("symbols", "bits", "llr", "symbol_errors"):
        yield name, getattr(detected, name)
    yield "summary", type(detected.summary).__name__

    (y, h, _), covariance = signals(snr_db=30, channels=6, each=1), prior_and_covariance()[1]
    np.savez("odd.npz", rx=y[:, 0].T, G=h[:, 0].mT, S=covariance / 50, each=np.linspace(0.003, 0.005, 6))
    given = {"detector": "ep", "qam": 16, "grid": "unit", "axes": "nub,bn", "y_name": "rx", "h_name": "G"}
    yield "covariance", l2box.detect_file("odd.npz", "out.mat", covariance="S", **given).llr
    yield "n0_per", l2box.detect_file("odd.npz", "out.mat", n0="each", n0_per="antenna", overwrite=True, **given).llr


def exports():
    """`docs/l2box_layers.m` and users' own ports read these names."""
    l2box.export.write(l2box.load(GENERAL), "general.json", overwrite=False)
    released, today = (json.loads(path.read_text()) for path in (STORED / "general.json", Path("general.json")))
    for group in ("scalars", "readout"):
        for name, value in released[group].items():
            yield f"{group} {name}", today[group][name]
            np.testing.assert_allclose(today[group][name], value, rtol=1e-6, atol=1e-9)
    yield "options", json.dumps({name: today["options"][name] for name in released["options"]})
    yield "hash", today["checkpoint_sha256"]
    command("export 64x32-16qam-oampnet --out oampnet.mat --overwrite")
    weights = scipy.io.loadmat("oampnet.mat", simplify_cells=True)["weights"]
    yield from ((f"weights {name}", weights[name]) for name in sorted(weights))


def in_sionna():
    from l2box.sionna import SionnaDetector

    (y, h, _), (prior, covariance) = signals(), prior_and_covariance()
    yield "prior", SionnaDetector(l2box.load("ep", ORDERS))(y, h, covariance, prior)
    yield "symbols", SionnaDetector(l2box.load("mmse"), output="symbol")(y, h, covariance).exp()


def commands():
    link = "--antennas 6 --users 4 --qam 4,16,16,4"
    code = "--code ldpc:k=48:n=96:iterations=3 --passes 2 --target-bler 0.01"
    command(f"ber mmse {link} {code} --ebn0 -4 --max-vectors 96 --out a.json --table a.md --quiet")
    yield from coded_points("coded", l2box.Results.load("a.json"))
    command(f"ber l2box:backend=torch {link} --snr 12 --max-vectors 50 --ml --layer-plot a.svg --out b.csv --quiet")
    yield from points("layers", l2box.Results.load("b.csv"))
    yield "written", [Path(name).stat().st_size > 0 for name in ("a.md", "a.svg")]
    listed = command("list").replace(",", " ").split()
    names = "general search oampnet sionna-mmse-pic 64x32-16qam-oampnet general-qpsk general-16qam general-64qam"
    yield "missing", sum(name not in listed for name in (*names.split(), "general-256qam"))


SWEEPS = ("coded.json", "coded.csv")
PLAIN = (new_inputs, new_detectors, layers_of_the_released_general, new_links, new_sweeps, own_training)
USES = {use.__name__: use for use in (*PLAIN, resumed_mixture, signal_files, exports, in_sionna, commands)}
USES |= {f"resumed_sweep-{name}": partial(resumed_sweep, name) for name in SWEEPS}
