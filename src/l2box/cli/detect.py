"""Detect the received vectors in a file.

Reads y, h and an optional n0. Writes symbols, bits and, given n0, llr, in the input's axis order and grid.
"""

import argparse
import os
import sys
from typing import TYPE_CHECKING, Any

from l2box.cli.detector_specs import SPEC_HELP, load_detector
from l2box.syntax import parse_qam

if TYPE_CHECKING:
    from l2box.detector import Detector
    from l2box.files.signals import Signals


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a .npz, .npy, .pt, .h5 or MATLAB file")
    parser.add_argument("--detector", required=True, help=SPEC_HELP)
    parser.add_argument("--out", required=True, metavar="FILE", help="a .npz or .mat file")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.add_argument("--qam", type=parse_qam, help="default: the input's variable qam, or the detector's own")
    parser.add_argument(
        "--grid",
        choices=("unit", "integer"),
        help="symbols of unit mean energy (the default, if the received power agrees), or odd integers as in qammod",
    )
    parser.add_argument(
        "--batch-axis", choices=("first", "last"), help="h is NxBxU or BxUxN (default: as the shapes show)"
    )
    parser.add_argument("--y-name", metavar="NAME", help="the variable that holds y (default: y, Y or r)")
    parser.add_argument("--h-name", metavar="NAME", help="the variable that holds h (default: h or H)")
    parser.add_argument("--h-file", metavar="FILE", help="the file that holds h, if it is not INPUT")
    parser.add_argument(
        "--n0", type=_number_or_name, help="the noise variance, or its variable (default: n0, N0 or no, if present)"
    )


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def run(args: argparse.Namespace) -> None:
    from l2box.files.arrays import check_output
    from l2box.files.grids import check_grid, check_not_transposed
    from l2box.files.signals import read_signals, write_signals

    for source in filter(None, (args.input, args.h_file)):
        if os.path.realpath(source) == os.path.realpath(args.out):
            raise ValueError(f"the output would replace the input {source}: choose another name")
    check_output(args.out, args.overwrite)
    options = {name: getattr(args, name) for name in ("h_file", "y_name", "h_name", "n0", "batch_axis", "qam")}
    signals = read_signals(args.input, **options)
    detector = load_detector(args.detector, signals.qam if args.qam is None else args.qam)
    qam = detector.qam
    if signals.n0 is None and detector.needs_n0:
        raise ValueError(
            f"{args.detector} needs n0, the noise variance, and {args.input} holds {signals.file.listing()}: "
            "give its value or its variable with --n0"
        )
    if args.batch_axis is None and signals.layout.batch_axis == "last":
        check_not_transposed(signals.y, signals.h, qam)
    doubts = check_grid(signals.y, signals.h, signals.n0, qam, args.grid)
    if signals.qam not in (None, qam.order):
        doubts.append(f"{args.input} states {signals.qam}-QAM, but --qam is {qam.order}")
    if other := signals.other_order(qam, args.grid == "integer"):
        doubts.append(f"{other[0]} in {args.input} holds {other[1]}-QAM symbols, but {qam.order}-QAM is being detected")
        if args.qam is None:
            raise ValueError(f"{doubts[-1]}: pass --qam {other[1]}, or --qam {qam.order} if those were not sent")
    for doubt in doubts:
        print(f"l2box detect: warning: {doubt}", file=sys.stderr)

    scale = qam.scale if args.grid == "integer" else 1.0
    results = _detect(detector, signals, scale)
    symbols = results["symbols"]
    if args.grid == "integer":
        results["symbols"] = (symbols * scale).round()
    arrays = {name: signals.layout.restore(values) for name, values in results.items()}
    about = {"detector": args.detector, "checkpoint_sha256": getattr(detector, "checkpoint_hash", None) or ""}
    write_signals(args.out, arrays | about, qam, args.grid or "unit")

    antennas, users = signals.h.shape[-2:]
    read = f", from {', '.join(signals.names)}" if signals.names else ""
    print(f"{symbols.size // users:,} vectors, {antennas}x{users}, {qam.order}-QAM{read}")
    if sent := signals.sent(qam, scale):
        print(
            f"{(abs(symbols - sent[1]) > 1 / qam.scale).sum():,} symbol errors in {symbols.size:,}, against {sent[0]}"
        )
    lack = "without n0" if signals.n0 is None else f"from {args.detector}"
    print(f"wrote {', '.join(results)} to {args.out}" + ("" if "llr" in results else f" (no llr {lack})"))


def _detect(detector: "Detector", signals: "Signals", scale: float) -> dict[str, Any]:
    """`scale` is the factor from the unit grid to the file's."""
    import torch

    from l2box import checks

    y, h, qam = signals.y if scale == 1 else signals.y / scale, signals.h, detector.qam
    n0 = None if signals.n0 is None else signals.n0 / scale**2
    checks.entries("bits", (*y.shape[:-1], h.shape[-1], qam.bits_per_symbol))
    symbols = detector(y, h, n0)
    results = {"symbols": symbols, "bits": qam.bits(torch.from_numpy(symbols)).to(torch.int8).numpy()}
    if n0 is not None and detector.has_llr:
        results["llr"] = detector.llr(y, h, n0)
    return results
