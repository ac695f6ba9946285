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

import l2box
from l2box import checks
from l2box.cli.flags import SPEC_HELP, add_flags, add_link_flags, add_output, given
from l2box.cli.plot import add_figure_flags
from l2box.evaluation.options import SweepOptions
from l2box.files.atomic import PLOT_SUFFIXES, check_output, require_apart

DEFAULT_SNR = "10:2:20"
_REMEDY = "pass --overwrite to start afresh; --resume replaces only the files that this sweep wrote"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("detectors", nargs="+", metavar="DETECTOR", help=SPEC_HELP)
    add_link_flags(parser, slots=True)
    sweep = parser.add_argument_group("sweep")
    add = sweep.add_argument
    add("--snr", help=f"in dB: 20, 10,12,15 or 16:2:22 (default: the checkpoint's range, or {DEFAULT_SNR})")
    add("--ebn0", dest="ebn0_db", help="in place of --snr, with n0 = 1 / (Eb/N0 x bits per symbol x code rate)")
    add_flags(sweep, SweepOptions)
    add("--quiet", action="store_true", help="show no progress")
    figures = parser.add_argument_group("plots and tables")
    add_figure_flags(figures, "--plot", "general=Ours 'mmse=Linear MMSE'")
    add_output(figures, "--layer-plot", "draw the error rate by layer in a plot's file; implies --by-layer")


def run(args: argparse.Namespace) -> int:
    from l2box.catalog.links import Spec, link_for, trained_snr
    from l2box.evaluation.ranks import joined
    from l2box.evaluation.saving import Interrupted, UnsavedResults

    options = SweepOptions(**given(args, SweepOptions), progress=not args.quiet, distributed=True)
    options.by_layer |= bool(args.layer_plot)
    checks.distinct("the detector {} is given twice", args.detectors)
    specs = list(map(Spec, args.detectors))
    if args.snr is None and args.ebn0_db is None:
        args.snr = _steps(trained_snr(specs))
    link = link_for(specs, **given(args))
    detectors = {spec.text: spec.load(link.qam) for spec in specs}
    with joined(True) as ranks:
        link.keep_apart(args.table, options.out)
        ranks.first(lambda: _check_outputs(args, options))
    try:
        results = l2box.ber(detectors, link, args.snr, **dict(options))
    except Interrupted as interrupt:
        results = interrupt.results
    except UnsavedResults as error:
        print(error.results, flush=True)
        raise
    if ranks.rank == 0:
        if results.points:
            _report(results, args, options)
        if not results.finished:
            print(f"l2box ber: interrupted; {_advice(results, options)}", file=sys.stderr)
    return 0 if results.finished else 130


def _steps(trained: tuple[float, float] | None) -> str:
    """A checkpoint's training range, in whole steps that give at most nine points."""
    if trained is None:
        return DEFAULT_SNR
    low, high = trained
    return f"{low}:{max(1, math.ceil((high - low) / 8))}:{high}"


def _check_outputs(args: argparse.Namespace, options: SweepOptions) -> None:
    from l2box.evaluation.comparison import CLASH, parse_labels
    from l2box.evaluation.paper_table import WRITERS
    from l2box.evaluation.points import ML_ESTIMATE
    from l2box.evaluation.saving import wrote

    is_continued = options.resume and options.out and options.out.exists()
    earlier = l2box.Results.load(args.out).settings if is_continued else {}
    require_apart(args.layer_plot, args.plot, "--plot and --layer-plot need a file each, but both name")
    require_apart(args.table, options.out, "the table would replace the result file")
    for output, suffixes in ((args.plot, PLOT_SUFFIXES), (args.layer_plot, PLOT_SUFFIXES), (args.table, WRITERS)):
        if output:
            is_replaceable = options.overwrite or bool(options.out and wrote(options.out, earlier, output))
            check_output(output, is_replaceable, suffixes, _REMEDY)

    if args.labels and not (args.plot or args.layer_plot or args.table):
        raise ValueError("--labels renames the curves of --plot, --layer-plot and --table: give one of those")
    names = dict.fromkeys([*args.detectors, *[ML_ESTIMATE] * options.ml, *earlier.get("detectors", ())])
    labels = parse_labels(args.labels, names)
    checks.distinct(CLASH, (labels.get(name, name) for name in names))


def _report(results: "l2box.Results", args: argparse.Namespace, options: SweepOptions) -> None:
    from l2box.evaluation.comparison import compared
    from l2box.evaluation.saving import ResultFile

    shown = compared({"": results}, args.labels) if args.labels else results
    with ExitStack() as afterwards:  # neither a closed pipe nor one output that fails may cost the others
        for output, write in (
            (args.layer_plot, args.layer_plot and partial(l2box.plots.ber_by_layer, shown)),
            (args.plot, args.plot and partial(l2box.plots.ber_curves, shown)),
            (args.table, partial(shown.save_table, by_layer="by_layer" in args)),  # not for --layer-plot alone
        ):
            if output:
                noted = partial(ResultFile(options.out).add_output, write) if options.out else write
                afterwards.callback(noted, output, overwrite=options.overwrite)
        print(results, flush=True)


def _advice(results: "l2box.Results", options: SweepOptions) -> str:
    if options.out is None:
        return "--out would let it be continued"
    if not results.points:
        return "nothing was counted or written, so run the same command again"
    return f"the same command with --resume{' in place of --overwrite' if options.overwrite else ''} continues it"
