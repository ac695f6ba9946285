"""The Python names, used as the manual of release 0.1.0 shows them. Each use yields (label, answer) pairs."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import torch
from release import own_detectors as own

import l2box

STORED = Path(__file__).parent / "stored"
CHECKPOINTS = {  # with an SNR that leaves some errors
    "128x128-16qam": 20,
    "128x128-16qam-plus": 19,
    "16x16-16qam": 20,
    "16x16-16qam-plus": 20,
    "64x16-16qam": 9,
    "64x16-16qam-plus": 9,
    "64x16-16qam-plus-umi": 9,
    "64x32-16qam": 13,
    "64x32-16qam-plus": 13,
    "64x32-64qam-plus": 19,
    "64x32-qpsk-plus": 5,
}
NAMED = {
    "l2box": {"iterations": 9, "rho_box": [0.3, 0.4], "rho_sphere": 0.1, "tolerance": 1e-2, "equilibrate": True},
    "unfolded": {"layers": 5, "learn": "all", "branches": 2, "guard": True, "backend": "torch"},
    "zf": {},
    "mmse": {},
    "ocd-box": {"iterations": 4, "step": 0.9},
    "admin": {"iterations": 4, "beta": 2, "gamma": 1},
    "admm": {"iterations": 8, "rho": 0.3},
    "ps-admm": {"iterations": 8, "rho": 0.2, "alpha": [0.05, 0.1]},
    "kbest": {"k": 2},
    "sphere": {"max_nodes": 1e6},
    "taser": {"iterations": 30, "step": 0.7},
    "ep": {"iterations": 4, "smoothing": 0.8, "initial_variance": 1.333},
    "vamp": {"iterations": 6, "damping": 0.6},
    "sionna-lmmse": {},
    "sionna-ep": {},
    "sionna-kbest": {"k": 8},
}
SOFT = {"l2box", "unfolded", "zf", "mmse", "ep", "vamp", "sionna-lmmse", "sionna-ep", "sionna-kbest"}
COUNTS = "vectors symbols bits channels vector_errors symbol_errors bit_errors channel_errors bit_error_squares stop"
RATES = "snr_db ber ser ber_interval ser_interval one_user_ber"


def signals(antennas=6, users=4, qam=16, snr_db=13, channels=3, each=2):
    """y (C, M, B), h (C, 1, B, U) and n0 (C, M) in double precision, the same on every processor."""
    rng, side = np.random.RandomState(0), round(qam**0.5)
    h = rng.randn(channels, 1, antennas, users, 2) @ [1, 1j] / 2**0.5
    sent = (2 * rng.randint(side, size=(channels, each, users, 2)) + 1 - side) @ [1, 1j] / (2 * (qam - 1) / 3) ** 0.5
    n0 = users * 10 ** (-snr_db / 10) * rng.uniform(0.8, 1.2, (channels, each))
    y = (h @ sent[..., None])[..., 0] + np.sqrt(n0 / 2)[..., None] * (rng.randn(channels, each, antennas, 2) @ [1, 1j])
    return torch.from_numpy(y), torch.from_numpy(h), torch.from_numpy(n0)


def site(count=60, antennas=6, users=4):
    return np.random.RandomState(1).randn(count, antennas, users, 2) @ [1, 1j]


def calls(label, detector, y, h, n0, soft):
    yield f"{label} symbols", detector(y, h, n0)
    yield f"{label} estimate", detector.estimate(y, h, n0)
    yield f"{label} bits", detector.bits(y, h, n0)
    if soft:
        yield f"{label} llr", detector.llr(y, h, n0)


def points(label, results):
    yield f"{label} finished", results.finished
    yield f"{label} detectors", [point.detector for point in results.points]
    for name in COUNTS.split():
        yield f"{label} {name}", [getattr(point, name) for point in results.points]
    for name in RATES.split():
        yield f"{label} {name}", np.float32([getattr(point, name) for point in results.points])
    yield f"{label} information", np.float32([point.information or 0 for point in results.points])


def checkpoint(name):
    antennas, users = map(int, name.split("-")[0].split("x"))
    qam = 4 if "qpsk" in name else 64 if "64qam" in name else 16
    inputs = signals(antennas, users, qam, CHECKPOINTS[name], channels=1)
    yield from calls("own link", l2box.load(name, backend="torch"), *inputs, soft=True)
    changed = l2box.load(name, qam, guard=True, tolerance=1e-2, backend="torch")
    yield "changed", changed.estimate(*signals(qam=qam)[:2])


def named(name):
    orders = [4] if name == "taser" else [4, 16, 64, 256]
    for qam in orders:
        inputs = signals(qam=qam, snr_db=3 * qam.bit_length())
        yield from calls(f"{qam}-QAM", l2box.load(name, qam=qam), *inputs, soft=name in SOFT)
    qam = 4 if name == "taser" else 16
    yield from calls("options", l2box.load(name, qam=qam, **NAMED[name]), *signals(qam=qam), soft=name in SOFT)


def kernel():
    y, h, n0 = signals(64, 32)
    detector = l2box.load("64x32-16qam-plus", backend="kernel")
    yield from calls("single", detector, y.to(torch.complex64), h.to(torch.complex64), n0.float(), soft=True)


def inputs_and_states():
    y, h, n0 = signals()
    detector = l2box.load("64x32-16qam-plus", backend="torch")
    one = detector.llr(y[0].numpy(), h[0, 0].numpy(), 0.2)
    yield "NumPy", one
    yield "NumPy type", type(one).__name__
    yield "single", detector.estimate(y.to(torch.complex64), h.to(torch.complex64))
    yield "prepared", detector(y, detector.prepare(h))
    estimate, x, z_box, z_sphere, dual_box, dual_sphere = last = detector.trace(y, h)[-1]
    yield "trace", torch.cat([estimate[..., None, :], x, z_box, z_sphere, dual_box, dual_sphere], -2)
    yield "trace by name", last.x
    yield "frozen", any(each.requires_grad for each in detector.parameters())
    detector.requires_grad_()
    detector.llr(y.requires_grad_(), h, n0).sigmoid().sum().backward()
    yield "gradient of y", y.grad
    yield "gradient of the schedule", dict(detector.named_parameters())["schedule.offsets.rho_box"].grad


def analysis():
    from l2box.admm import analysis

    y, h, _ = signals()
    y, h = y[:, 0], h[:, 0]
    rho = 1.01 * analysis.penalty_threshold(h, qam=16).amax(0)
    solver = l2box.load("l2box", iterations=10, rho_box=rho, rho_sphere=rho)
    run, last = analysis.convergence(solver, y, h), analysis.stationarity(solver, y, h)
    yield "threshold", rho
    yield "convergence", torch.stack([run.residual, run.lagrangian, run.objective])
    yield "stationarity", torch.stack([last.consensus, last.gradient, last.box, last.sphere])
    yield "bound", analysis.iteration_bound(solver, y, h, 1e-3)


def links():
    np.savez("site.npz", H=site(), columns=site()[..., 0].T)
    channels = ["rayleigh", "awgn", "kronecker", "kronecker:rx=0.7:tx=0.2", "rician:k=5", "umi"]
    channels += ["uma:ghz=2:rows=3:pathloss=true", "site.npz", "site.npz:name=columns:axes=bn:split=false"]
    for channel in channels:
        y, h, n0, symbols, bits, true_h = l2box.Link(6, 3, 64, channel).draw(2, 16, 5)
        yield f"{channel} signals", torch.cat([part.flatten() for part in (y, h, n0, symbols, true_h)])
        yield f"{channel} bits", bits
    options = {"vectors_per_channel": 2, "power_spread": 6, "power_control": True, "estimation_error": -15}
    link = l2box.Link(antennas=6, users=4, qam=16, channel="site.npz", **options)
    for stream in ("train", "validation", "tune", "test"):
        batch = link.draw(4, snr_db=(10, 20), generator=torch.Generator().manual_seed(1), stream=stream)
        for name in ("y", "h", "n0", "symbols", "bits", "true_h"):
            yield f"{stream} {name}", getattr(batch, name)
    yield "default", l2box.Link().draw(1, 14).y


def subclasses():
    y, h, n0 = signals()
    detectors = {
        "solve": own.LeastSquares(qam=16),
        "solve_llr": own.Soft(),
        "estimate": own.OwnEstimate(),
        "llr": own.OwnLlr(),
        "forward": own.OwnForward(),
        "helpers": own.OwnHelpers(),
        "mmse": own.CautiousMmse(),
        "l2box": own.ShrunkAdmm(backend="torch"),
        "ep": own.ClippedEp(),
    }
    for name, detector in detectors.items():
        yield from calls(name, detector, y, h, n0, soft=name in ("solve_llr", "llr", "mmse", "l2box", "ep"))
    yield from points("ber", l2box.ber(detectors, l2box.Link(6, 4), snr_db=[14], max_vectors=100, soft=True))


def direct_solves():
    y, h, n0 = signals()
    for name in ("l2box", "64x32-16qam-plus", "zf", "mmse", "ep", "vamp", "kbest", "admin"):
        detector = l2box.load(name)
        yield f"{name} solve", detector.solve(y, h[:, 0], n0)
        if name not in ("kbest", "admin"):
            yield f"{name} solve_llr", detector.solve_llr(y, h[:, 0], n0)


def sweeps_and_plots():
    detectors = {"l2box": l2box.load("l2box", backend="torch"), "mine": own.ridge}
    seen = []
    results = l2box.ber(detectors, l2box.Link(6, 4), [12, 16], max_vectors=300, progress=seen.append)
    yield from points("sweep", results)
    yield "progress", [point.detector for point in seen[-1]]
    yield "curve", [point.vector_errors for point in results.curve("mine")]
    yield "printed", "mine" in str(results)
    for path in ("mine.csv", "mine.json"):
        results.save(path, overwrite=True)
        yield from points(path, l2box.Results.load(path))
    figure = l2box.plots.ber_curves(results, "mine.pdf", labels={"l2box": "Ours", "mine": "ZF"}, overwrite=True)
    yield "labels", {"Ours", "ZF"} <= set(figure.axes[0].get_legend_handles_labels()[1])
    yield "pdf", Path("mine.pdf").read_bytes()[:4].decode()
    yield "title", l2box.plots.ber_curves("mine.json", rate="ser", title="Mine").axes[0].get_title()


def tuning():
    link = l2box.Link(6, 4)
    for name, detector in {"l2box": l2box.load("l2box", iterations=5, backend="torch"), "own": own.Soft()}.items():
        tuned = l2box.tune(detector, link, 14, vectors=100, evaluations=8, seed=1)
        yield f"{name} options", np.hstack([tuned.options[key] for key in sorted(tuned.options)])
        yield f"{name} rates", [tuned.before.ber, tuned.after.ber]
        yield f"{name} detector", tuned.detector.estimate(*signals())


def in_sionna():
    from l2box.sionna import Peer, SionnaDetector

    y, h, n0 = signals()
    detector = SionnaDetector(l2box.load("64x32-16qam-plus", backend="torch"))
    yield "white", detector(y, h, n0[..., None, None] * torch.eye(6))
    yield "coloured", detector(y, h, 0.1 * torch.eye(6) + 0.02 * h @ h.mH)
    yield "own", SionnaDetector(own.Soft())(y, h, n0[..., None, None] * torch.eye(6))
    yield "peer", Peer("kbest", 16, k=4).bits(y, h, n0)


def trained(label, path):
    """Training is in single precision, so its result is compared in single precision."""
    detector = l2box.load(path, backend="torch")
    yield f"{label} estimate", detector.estimate(*signals()[:2]).to(torch.complex64)
    yield f"{label} llr", detector.llr(*signals()).float()
    content = torch.load(path, weights_only=True)
    yield f"{label} step", content["global_step"]
    yield f"{label} weights", sorted(content["state_dict"])
    yield f"{label} link", [content["l2box"]["link"][name] for name in ("antennas", "users", "qam")]
    yield f"{label} layers", content["l2box"]["detector"]["layers"]
    yield f"{label} validation", np.float32([content["l2box"]["validation"][name] for name in ("ber", "loss")])


def training():
    small = {"antennas": 6, "users": 4, "layers": 3, "steps": 3, "validation_channels": 4}
    path = l2box.train("64x32-16qam", out="run", progress=False, **small)
    yield "best", path.as_posix()
    yield from trained("last", "run/last.ckpt")


def resumed_run(name):
    shutil.copytree(STORED / name, name)
    yield from trained("half", f"{name}/last.ckpt")
    l2box.train(out=name, resume=True, progress=False)
    yield from trained("whole", f"{name}/last.ckpt")


def sweep(name, **options):
    """The sweep that `stored` holds half of, under this name."""
    np.savez("site.npz", H=site())
    detectors = {"mmse": l2box.load("mmse"), "trained": l2box.load("64x16-16qam-plus", backend="torch")}
    detectors["l2box"] = l2box.load("l2box", iterations=4, backend="torch")
    link = l2box.Link(6, 2, vectors_per_channel=100, **SWEEPS[name])
    return l2box.ber(detectors, link, [8, 12], min_errors=0, max_vectors=4000, soft=True, out=name, **options)


def resumed_sweep(name):
    shutil.copy(STORED / name, name)
    yield from points("half", l2box.Results.load(name))
    sweep(name, resume=True)
    yield from points("whole", l2box.Results.load(name))


RUNS = {"run": {}, "run-estimated": {"estimation_error": -8, "llr_weight": 1}}
SWEEPS = {
    "sweep.json": {},
    "sweep-estimated.csv": {"estimation_error": -12},
    "sweep-umi.json": {"channel": "umi", "power_control": True},
    "sweep-file.json": {"channel": "site.npz"},
}
PLAIN = (inputs_and_states, kernel, analysis, links, subclasses, direct_solves, sweeps_and_plots, tuning, in_sionna)
USES = {use.__name__: use for use in (*PLAIN, training)}
for use, names in ((checkpoint, CHECKPOINTS), (named, NAMED), (resumed_run, RUNS), (resumed_sweep, SWEEPS)):
    USES |= {f"{use.__name__}-{name}": partial(use, name) for name in names}
