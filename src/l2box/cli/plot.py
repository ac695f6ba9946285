"""Draw and tabulate the result files of `l2box ber` together.

Every curve of every file is shown. Where links differ, or a detector has a curve in several files, the names say so.
"""

import argparse
from typing import Any

import l2box
from l2box.cli.flags import add_output
from l2box.files.atomic import PLOT_SUFFIXES, check_output, require_apart


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="a .json or .csv file from l2box ber --out")
    add_figure_flags(parser, "--out", "general=Ours; FILE:NAME=LABEL renames one file's")
    add("--rate", choices=("ber", "ser", "bler"), help="(default: bler for coded sweeps, and otherwise ber)")
    add("--by-layer", action="store_true", help="show the errors after each layer, in place of those by SNR")
    add("--overwrite", action="store_true", help="replace existing files")


def add_figure_flags(group: Any, plot_flag: str, example: str) -> None:
    """Those that `l2box ber` and `l2box show` have too. The `example` is of --labels."""
    add_output(group, plot_flag, "draw the curves in a .png, .pdf or .svg file")
    add_output(group, "--table", "write a table as .tex, .md, .csv, or .dat for pgfplots")
    about = f"rename curves in plots and tables, as in {example}"
    group.add_argument("--labels", nargs="+", action="extend", default=[], metavar="NAME=LABEL", help=about)


def run(args: argparse.Namespace) -> None:
    from l2box.evaluation.comparison import compared
    from l2box.evaluation.paper_table import WRITERS

    if not (args.out or args.table):
        raise ValueError("give --out for a plot, --table for a table, or both")
    for file in args.files:
        require_apart(args.table, file, "the table would replace the result file")
    outputs = [
        str(check_output(output, args.overwrite, suffixes))
        for output, suffixes in ((args.out, PLOT_SUFFIXES), (args.table, WRITERS))
        if output
    ]
    sweeps = {file: l2box.Results.load(file) for file in args.files}
    coded = {bool(sweep.settings.get("code")): file for file, sweep in sweeps.items()}
    if len(coded) > 1 and args.rate in (None, "bler"):
        remedy = "pass --rate ber or --rate ser to compare the errors before decoding"
        raise ValueError(f"{coded[True]} is a coded sweep and {coded[False]} is not: {remedy}")
    results = compared(sweeps, args.labels)
    if args.out:
        draw = l2box.plots.ber_by_layer if args.by_layer else l2box.plots.ber_curves
        draw(results, args.out, rate=results.rate(args.rate), overwrite=args.overwrite)
    if args.table:
        results.save_table(args.table, rate=args.rate, by_layer=args.by_layer, overwrite=args.overwrite)
    print(f"wrote {' and '.join(outputs)}: {'; '.join(results.settings['detectors'])}")
