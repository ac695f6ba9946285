"""Tune the rivals, and make the paper's three figures with the counts behind them."""

from functools import partial

import torch
from store import Row, read, rows, sweep, write

import l2box
from l2box.admm import analysis
from l2box.plots import ber_curves, paper

LINK = l2box.Link(128, 128, 16)
# The label of each curve, and its detector before tuning. Every detector of the paper gets 20 iterations.
DETECTORS = {
    "l2-box ADMM": "l2box:iterations=20",
    "l2-box, learned penalties": "128x128-16qam",
    "l2-box, plus": "128x128-16qam-plus",
    "PS-ADMM": "ps-admm:iterations=20",
    "ADMM": "admm:iterations=20",
    "ADMIN": "admin:iterations=20",
    "EP": "ep:iterations=10:initial_variance=3",
    "VAMP": "vamp:iterations=30",
    "OCD-BOX": "ocd-box:iterations=20",
    "MMSE": "mmse",
    "K-best": "kbest:k=10",
}
# The SNR at which each is tuned, where its BER is near 1e-3, and the vectors and candidates that it gets.
# ADMM is tuned further down its curve: its best penalty at 21 dB leaves an error floor.
TUNING = {
    "l2-box ADMM": (23, 4096, 156),
    "PS-ADMM": (20, 4096, 100),
    "ADMM": (24, 8192, 12),
    "ADMIN": (23, 4096, 40),
    "EP": (18, 512, 16),
    "VAMP": (17, 2048, 10),
    "OCD-BOX": (23, 2048, 12),
}
FACTORS = "U³ + BU² + BU"
FORMULAS = {
    "MMSE": FACTORS,
    "OCD-BOX": "T (2BU + U)",
    "TASER, for QPSK": "T (2U³/3 + 5U²/2 + 37U/12)",
    "K-best": "U³ to 4^(QU)",
    "ADMM": f"{FACTORS} + T (U² + U/2)",
    "ADMIN": f"{FACTORS} + T (U² + U)",
    "PS-ADMM": f"{FACTORS} + T (U² + Q(Q + 1)U/2)",
    "l2-box ADMM": f"{FACTORS} + QT (U² + U)",
    "EP": "BU² + BU + T U³",
    "VAMP": f"{FACTORS} + T U²",
    "`general`": "Depends on the vector",
}
TIMED_VECTORS = {16: 2000, 32: 512, 64: 128, 128: 64}
COUNTS = ("vectors", "vector_errors", "symbols", "symbol_errors", "bits", "bit_errors")
PENALTY_FACTORS = (0.3, 1, 3, 10)
RESIDUAL_VECTORS, RESIDUAL_ITERATIONS, EPSILON = 16, 1000, 1e-3


def tuned(run, label):
    """The detector of a curve, tuned now unless paper-tuned.json already holds it."""
    if label not in TUNING:
        return l2box.load(DETECTORS[label])
    records = read("paper-tuned", run.folder)
    if label not in records:
        snr_db, vectors, evaluations = TUNING[label]
        link = l2box.Link(128, 128, 16, vectors_per_channel=16)
        found = l2box.tune(l2box.load(DETECTORS[label]), link, snr_db, vectors=vectors, evaluations=evaluations)
        kept = [part for part in DETECTORS[label].split(":") if part.partition("=")[0] not in found.options]
        constants = [f"{name}={str(value).strip('[]').replace(' ', '')}" for name, value in found.options.items()]
        records[label] = {
            "detector": ":".join(kept + constants),
            "command": f"l2box tune {DETECTORS[label]} --antennas 128 --users 128 --vectors-per-channel 16 "
            f"--snr {snr_db} --vectors {vectors} --evaluations {evaluations}",
            "before": {name: getattr(found.before, name) for name in COUNTS},
            "after": {name: getattr(found.after, name) for name in COUNTS},
        }
        write("paper-tuned", records, run.folder)
    return l2box.load(records[label]["detector"])


def ber_figure(run):
    """The paper's error rates at 128x128."""
    detectors = {label: tuned(run, label) for label in DETECTORS}
    rule = {"seed": 0, "min_errors": 200, "max_vectors": 10_000, "target_ber": 1e-4}
    results = sweep(run, "paper-ber", detectors, LINK, "14:28", **rule)
    ber_curves(results, run.figure("paper-ber"), labels={label: label for label in detectors}, overwrite=True)


def time_figure(run):
    """The paper's run times. It needs an idle machine."""
    detectors = {label: tuned(run, label) for label in DETECTORS}
    detectors["MMSE"] = l2box.load("mmse", backend="torch")
    # The rivals are all plain torch, so this is the like-for-like curve. The other l2-box curves use the core.
    detectors["l2-box ADMM, plain torch"] = l2box.load(
        "l2box", **detectors["l2-box ADMM"].options | {"backend": "torch"}
    )
    sweeps = []
    for size, vectors in TIMED_VECTORS.items():
        (run.folder / f"paper-time-{size}.json").unlink(missing_ok=True)
        sweeps.append(sweep(run, f"paper-time-{size}", detectors, l2box.Link(size, size), 20, max_vectors=vectors))
    figure = paper.run_times(sweeps, {label: label for label in detectors})
    figure.axes[0].set_title("As many antennas as users, 16-QAM, 20 dB, one thread", fontsize=10)
    figure.savefig(run.figure("paper-time"), dpi=300, bbox_inches="tight")


def cost(run):
    """The real multiplications of the paper's detectors, and of `general`."""
    others = {"TASER, for QPSK": ("taser", 4, 2), "`general`": ("general", 16, 100)}
    for label in FORMULAS:
        name, qam, vectors = others.get(label, (None, 16, 2))
        detector = l2box.load(name, qam) if name else tuned(run, label)
        count = partial(l2box.multiplications, detector, *l2box.Link(128, 128, qam).draw(vectors, 20)[:3])
        Row(run, "paper-cost", label, detector).get("multiplications", count)


def cost_table():
    yield ["Detector", "Formula", "Millions counted"]
    counted = rows("paper-cost")
    for label, formula in FORMULAS.items():
        yield [label, formula, f"{counted[label]['multiplications'] / 1e6:.1f}"]


def residual_record(batch, penalties):
    """The median residual by iteration, and what the paper's claims about it need."""
    y, h = batch[:2]
    short, full = (l2box.load("l2box", iterations=count, **penalties) for count in (20, RESIDUAL_ITERATIONS))
    history = analysis.convergence(full, y, h)
    below = history.residual < EPSILON
    bound = analysis.iteration_bound(full, y, h, EPSILON)
    return penalties | {
        "vectors": len(y),
        "epsilon": EPSILON,
        "first_iteration_below_epsilon": [int(each.byte().argmax()) + 1 if each.any() else None for each in below.T],
        "least_theorem_2_bound": float(bound.min()) if bound.isfinite().any() else None,
        "vectors_whose_lagrangian_rose": int((history.lagrangian.diff(dim=0) > 1e-6).any(0).sum()),
        "after_20": {"bits": batch.bits.numel(), "bit_errors": int((short.bits(y, h) != batch.bits).sum())},
        "after_all": {"bits": batch.bits.numel(), "bit_errors": int((full.bits(y, h) != batch.bits).sum())},
        "median_residual": [float(f"{value:.3g}") for value in history.residual.quantile(0.5, dim=1)],
    }


def residual_figure(run):
    """The paper's residual by iteration."""
    batch = LINK.draw(RESIDUAL_VECTORS, 20, dtype=torch.complex128)
    best, names = tuned(run, "l2-box ADMM").options, ("rho_box", "rho_sphere")
    cases = {
        f"{factor:g} x tuned": {name: [round(factor * rho, 6) for rho in best[name]] for name in names}
        for factor in PENALTY_FACTORS
    }
    threshold = analysis.penalty_threshold(batch.h).amax(0)
    cases["Theorem 1"] = dict.fromkeys(names, (threshold + 0.1).round(decimals=1).tolist())
    records = {} if run.again else read("paper-residual", run.folder)
    for label, penalties in cases.items():
        if not penalties.items() <= records.get(label, {}).items():
            records[label] = residual_record(batch, penalties)
            write("paper-residual", records, run.folder)
    figure = paper.residuals({label: records[label]["median_residual"] for label in cases})
    figure.axes[0].set_title(f"128x128, 16-QAM, 20 dB, median of {RESIDUAL_VECTORS} channels", fontsize=10)
    figure.savefig(run.figure("paper-residual"), dpi=300, bbox_inches="tight")


GROUPS = {"paper-ber": ber_figure, "paper-time": time_figure, "paper-cost": cost, "paper-residual": residual_figure}
TABLES = {"complexity": cost_table}
