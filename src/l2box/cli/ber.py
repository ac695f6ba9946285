"""Measure error rates by SNR, with every detector on the same draws.

The link and the SNRs default to those that the first checkpoint was trained on. Ctrl-C keeps what was
counted. Under torchrun the processes share the work, and the counts stay the same. With --slot, `receiver`
detects from the pilots, and a plain detector is told the true channel.
"""

import argparse
import math
import sys
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

import l2box
from l2box import checks
from l2box.checks.syntax import parse_snr, parse_value
from l2box.cli.flags import SPEC_HELP, add_link_flags, given
from l2box.cli.plot import TABLE_HELP, add_labels, check_table
from l2box.files.atomic import check_output

if TYPE_CHECKING:
    from l2box.evaluation.results import Results
    from l2box.evaluation.saving import ResultFile

DEFAULT_SNR = "10:2:20"
_REMEDY = "pass --overwrite to start afresh; --resume replaces only the files that this sweep wrote"
_PASSED_ON = (
    *("seed", "min_errors", "max_vectors", "target_ber", "same_vectors", "soft", "ml"),
    *("code", "passes", "target_bler", "out", "resume", "overwrite"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("detectors", nargs="+", metavar="DETECTOR", help=SPEC_HELP)
    add_link_flags(parser, slots=True)
    add = parser.add_argument_group("sweep").add_argument
    add("--snr", metavar="DB", help=f"20, 10,12,15 or 16:2:22 (default: the checkpoint's range, or {DEFAULT_SNR})")
    add("--ebn0", metavar="DB", help="in place of --snr, with n0 = 1 / (Eb/N0 x bits per symbol x code rate)")
    add("--seed", type=int, help="of the draws (default 0)")
    add("--min-errors", type=parse_value, metavar="N", help="wrong vectors or blocks that end a point (default 200)")
    add("--max-vectors", type=parse_value, metavar="N", help="the cap on a point (default 100000)")
    add("--target-ber", type=float, metavar="BER", help="end a curve at its first point with this rate or less")
    add("--same-vectors", action="store_true", help="count every detector for as long as the one that needs most")
    add("--soft", action="store_true", help="also measure the information per bit of the LLRs")
    add("--ml", action="store_true", help="also estimate maximum likelihood's errors, from below")
    add("--by-layer", action="store_true", help="also count the errors after each layer; --table then holds those")
    add = parser.add_argument_group("coded sweep").add_argument
    add("--code", metavar="CODE", help="count block errors with a 5G code, as in ldpc:k=768:n=1024[:iterations=12]")
    add("--passes", type=parse_value, metavar="N", help="rounds of detector and decoder (default 1)")
    add("--target-bler", type=float, metavar="BLER", help="end a curve at this block error rate, and print its SNR")
    output = parser.add_argument_group("output")
    add = output.add_argument
    add("--out", metavar="FILE", help="write the counts and settings to a .json or .csv file")
    add("--plot", metavar="FILE", help="draw the curves in a .png, .pdf or .svg file")
    add("--layer-plot", metavar="FILE", help="draw the error rate by layer in such a file; implies --by-layer")
    add("--table", metavar="FILE", help=TABLE_HELP)
    add_labels(output)
    add("--resume", action="store_true", help="add to --out: finish it, or give more detectors, SNRs or vectors")
    add("--overwrite", action="store_true", help="replace existing files")
    add("--quiet", action="store_true", help="show no progress")


def run(args: argparse.Namespace) -> int:
    from l2box.catalog.links import Spec, link_for, trained_snr
    from l2box.evaluation.ranks import joined
    from l2box.evaluation.saving import Interrupted, ResultFile, UnsavedResults

    if args.resume and (args.out is None or args.overwrite):
        raise ValueError("--resume continues the file given as --out: it needs --out, and excludes --overwrite")
    if args.snr is not None and args.ebn0 is not None:
        raise ValueError("give --snr or --ebn0, not both")
    if twice := [spec for spec in args.detectors if args.detectors.count(spec) > 1]:
        raise ValueError(f"the detector {twice[0]} is given twice")
    specs = [Spec(text) for text in args.detectors]
    stated = args.snr if args.ebn0 is None else args.ebn0
    axis = parse_snr(_steps(trained_snr(specs)) if stated is None else stated)
    link = link_for(specs, **given(args))
    detectors = {spec.text: spec.load(link.qam) for spec in specs}
    options = {name: getattr(args, name) for name in _PASSED_ON if getattr(args, name) is not None}
    options["snr_db" if args.ebn0 is None else "ebn0_db"] = axis
    options["by_layer"] = args.by_layer or args.layer_plot is not None
    file = None if args.out is None else ResultFile(checks.path("--out", args.out))
    with joined(True) as ranks:
        ranks.first(lambda: _check_outputs(args, file))
    try:
        results = l2box.ber(detectors, link, progress=not args.quiet, distributed=True, **options)
    except Interrupted as interrupt:
        results = interrupt.results
    except UnsavedResults as error:
        print(error.results, flush=True)
        raise
    if ranks.rank == 0:
        _report(results, args, file)
    return 0 if results.finished else 130


def _steps(trained: tuple[float, float] | None) -> str:
    """A checkpoint's training range, in whole steps that give at most nine points."""
    if trained is None:
        return DEFAULT_SNR
    low, high = trained
    return f"{low}:{max(1, math.ceil((high - low) / 8))}:{high}"


def _check_outputs(args: argparse.Namespace, file: "ResultFile | None") -> None:
    def may_replace(output: str) -> bool:
        return args.overwrite or (args.resume and file is not None and file.wrote(checks.path("an output", output)))

    plots = [path for path in (args.plot, args.layer_plot) if path is not None]
    if len({checks.path("a plot", path).resolve() for path in plots}) < len(plots):
        raise ValueError("--plot and --layer-plot need a file each")
    for path in plots:
        from l2box.plots.figures import FORMATS

        check_output(path, may_replace(path), FORMATS, _REMEDY)
    if args.table is not None:
        check_table(args.table, may_replace(args.table), [] if args.out is None else [args.out], _REMEDY)
    if args.labels:
        _check_labels(args)


def _check_labels(args: argparse.Namespace) -> None:
    from l2box.evaluation.comparison import parse_labels, require_distinct
    from l2box.evaluation.points import ML_ESTIMATE

    if args.plot is None and args.layer_plot is None and args.table is None:
        raise ValueError("--labels renames the curves of --plot, --layer-plot and --table: give one of those")
    names = dict.fromkeys([*args.detectors, *[ML_ESTIMATE] * args.ml])
    if args.resume and checks.path("--out", args.out).exists():
        names |= l2box.Results.load(args.out).settings["detectors"]
    labels = parse_labels(args.labels, names)
    require_distinct(labels.get(name, name) for name in names)


def _report(results: "Results", args: argparse.Namespace, file: "ResultFile | None") -> None:
    from l2box.evaluation.comparison import compared

    if results.points:
        shown = compared({"": results}, args.labels) if args.labels else results
        with ExitStack() as afterwards:  # neither a closed pipe nor one output that fails may cost the others
            for output, write in (
                (args.layer_plot, lambda *path, **how: l2box.plots.ber_by_layer(shown, *path, **how)),
                (args.plot, lambda *path, **how: l2box.plots.ber_curves(shown, *path, **how)),
                (args.table, partial(shown.save_table, by_layer=args.by_layer)),
            ):
                if output is not None:
                    noted = write if file is None else partial(file.add_output, write)
                    afterwards.callback(noted, checks.path("an output", output), overwrite=args.overwrite)
            print(results, flush=True)
    if not results.finished:
        print(f"l2box ber: interrupted; {_advice(results, args)}", file=sys.stderr)


def _advice(results: "Results", args: argparse.Namespace) -> str:
    if args.out is None:
        return "--out would let it be continued"
    if not results.points:
        return "nothing was counted or written, so run the same command again"
    if args.resume:
        return "the same command, with its --resume, continues it"
    return f"the same command with --resume{' in place of --overwrite' if args.overwrite else ''} continues it"
