"""Tune the rivals, and make the paper's three figures with the counts behind them.

    python docs/paper/reproduce.py [ber] [time] [residual] [--out DIR] [--fresh]

What DIR already holds is kept, so an interrupted run continues where it stopped. The default DIR is this
folder, which holds the finished results: name another, or pass --fresh, to count again.
"""

import argparse
import json
import sys
from pathlib import Path

import torch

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
TIMED_VECTORS = {16: 4000, 32: 2000, 64: 1000, 96: 600, 128: 400}
COUNTS = ("vectors", "vector_errors", "symbols", "symbol_errors", "bits", "bit_errors")
PENALTY_FACTORS = (0.3, 1, 3, 10)
RESIDUAL_VECTORS, RESIDUAL_ITERATIONS, EPSILON = 16, 1000, 1e-3


def write_json(path: Path, records: dict) -> None:
    lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in records.items())
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_suffix(".partial")
    scratch.write_text(f"{{\n{lines}\n}}\n")
    scratch.replace(path)


def read_json(path: Path) -> dict:
    return json.loads(path.read_text()) if path.exists() else {}


def tuned(out: Path, label: str) -> l2box.Detector:
    """The detector of a curve, tuned now unless tuned.json already holds it."""
    if label not in TUNING:
        return l2box.load(DETECTORS[label])
    records = read_json(out / "tuned.json")
    if label not in records:
        snr_db, vectors, evaluations = TUNING[label]
        print(f"tuning {label}", file=sys.stderr)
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
        write_json(out / "tuned.json", records)
    return l2box.load(records[label]["detector"])


def unchanged(results: l2box.Results, detectors: dict) -> dict:
    """The entries in `results` that still describe these detectors. Options that were added since do not count."""
    now = l2box.ber(detectors, l2box.Link(2, 2), 20, max_vectors=1).settings["detectors"]
    return {
        label: entry
        for label, entry in results.settings["detectors"].items()
        if label in now and entry | {"options": now[label]["options"] | entry["options"]} == now[label]
    }


def sweep(path: Path, detectors: dict, link: l2box.Link, snr_db: str, **stop: float) -> l2box.Results:
    """Continue the sweep in `path`. The curve of a detector that has changed since is counted again."""
    if path.exists():
        old = l2box.Results.load(path)
        same = unchanged(old, detectors)
        points = [point for point in old if point.detector in same]
        l2box.Results(old.settings | {"detectors": same}, points).save(path, overwrite=True)

    def progress(points: list) -> None:
        print(f"{path.name}: {points[0].snr_db:g} dB, {max(p.vectors for p in points)} vectors", file=sys.stderr)

    results = l2box.ber(detectors, link, snr_db, out=path, resume=True, progress=progress, **stop)
    if not results.finished:
        raise KeyboardInterrupt
    print(results)
    return results


def ber_figure(out: Path) -> None:
    detectors = {label: tuned(out, label) for label in DETECTORS}
    results = sweep(out / "ber.json", detectors, LINK, "14:28", min_errors=200, max_vectors=10_000, target_ber=1e-4)
    ber_curves(results, out / "ber.png", labels={label: label for label in detectors}, overwrite=True)


def time_figure(out: Path) -> None:
    detectors = {label: tuned(out, label) for label in DETECTORS}
    detectors["MMSE"] = l2box.load("mmse", backend="torch")
    # The rivals are all plain torch, so this is the like-for-like curve. The other l2-box curves use the kernel.
    detectors["l2-box ADMM, plain torch"] = l2box.load(
        "l2box", **detectors["l2-box ADMM"].options | {"backend": "torch"}
    )
    sweeps = [
        sweep(out / f"time-{size}.json", detectors, l2box.Link(size, size, 16), "20", min_errors=0, max_vectors=vectors)
        for size, vectors in TIMED_VECTORS.items()
    ]
    figure = paper.run_times(sweeps, {label: label for label in detectors})
    figure.axes[0].set_title("As many antennas as users, 16-QAM, 20 dB, one thread", fontsize=10)
    figure.savefig(out / "time.png", dpi=300, bbox_inches="tight")


def residual_record(batch: tuple, penalties: dict) -> dict:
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


def residual_figure(out: Path) -> None:
    batch = LINK.draw(RESIDUAL_VECTORS, 20, dtype=torch.complex128)
    best, names = tuned(out, "l2-box ADMM").options, ("rho_box", "rho_sphere")
    cases = {
        f"{factor:g} x tuned": {name: [round(factor * rho, 6) for rho in best[name]] for name in names}
        for factor in PENALTY_FACTORS
    }
    threshold = analysis.penalty_threshold(batch.h).amax(0)
    cases["Theorem 1"] = dict.fromkeys(names, (threshold + 0.1).round(decimals=1).tolist())
    records = read_json(out / "residual.json")
    for label, penalties in cases.items():
        if not penalties.items() <= records.get(label, {}).items():
            print(f"residual.json: {label}", file=sys.stderr)
            records[label] = residual_record(batch, penalties)
            write_json(out / "residual.json", records)
    figure = paper.residuals({label: records[label]["median_residual"] for label in cases})
    figure.axes[0].set_title(f"128x128, 16-QAM, 20 dB, median of {RESIDUAL_VECTORS} channels", fontsize=10)
    figure.savefig(out / "residual.png", dpi=300, bbox_inches="tight")


FIGURES = {"ber": ber_figure, "time": time_figure, "residual": residual_figure}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("figures", nargs="*", metavar="FIGURE", help="ber, time or residual (default: all)")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent, metavar="DIR")
    parser.add_argument("--fresh", action="store_true", help="discard the figures' counts, but keep the tuning")
    args = parser.parse_args()
    if unknown := set(args.figures) - set(FIGURES):
        parser.error(f"unknown figure {min(unknown)!r}: choose from {', '.join(FIGURES)}")
    args.out = args.out.expanduser()
    torch.set_num_threads(1)
    try:
        for name in args.figures or FIGURES:
            counts = [f"time-{size}" for size in TIMED_VECTORS] if name == "time" else [name]
            for stem in counts if args.fresh else ():
                (args.out / f"{stem}.json").unlink(missing_ok=True)
            FIGURES[name](args.out)
    except KeyboardInterrupt:
        sys.exit("interrupted: run it again, without --fresh, to continue")
    except ValueError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
