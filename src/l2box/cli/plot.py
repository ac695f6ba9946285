"""Draw and tabulate the result files of `l2box ber` together.

Every curve of every file is shown. Where links differ, or a detector has a curve in several files, the names say so.
"""

import argparse

import l2box
from l2box import checks
from l2box.files.atomic import check_output

LABELS_HELP = "rename curves in plots and tables, as in general=Ours 'mmse=Linear MMSE'"
TABLE_HELP = "write a table as .tex, .md, .csv, or .dat for pgfplots"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="a .json or .csv file from l2box ber --out")
    add("--out", metavar="FILE", help="draw the curves in a .png, .pdf or .svg file")
    add("--table", metavar="FILE", help=TABLE_HELP)
    add_labels(parser, f"{LABELS_HELP}; FILE:NAME=LABEL renames one file's")
    add("--rate", choices=("ber", "ser", "bler"), help="(default: bler for coded sweeps, and otherwise ber)")
    add("--by-layer", action="store_true", help="show the errors after each layer, in place of those by SNR")
    add("--overwrite", action="store_true", help="replace existing files")


def add_labels(flags: argparse._ActionsContainer, about: str = LABELS_HELP) -> None:
    flags.add_argument("--labels", nargs="+", action="extend", default=[], metavar="NAME=LABEL", help=about)


def check_table(table: str, overwrite: bool, result_files: list[str], *remedy: str) -> None:
    """Refuse a table that could not be written, or that would take the place of counts."""
    from l2box.evaluation.paper_table import WRITERS

    path = checks.path("--table", table)
    if any(checks.path("a result file", each).resolve() == path.resolve() for each in result_files):
        raise ValueError(f"the table would replace the result file {table}: choose another name")
    check_output(path, overwrite, WRITERS, *remedy)


def run(args: argparse.Namespace) -> None:
    from l2box.evaluation.comparison import compared

    if args.out is None and args.table is None:
        raise ValueError("give --out for a plot, --table for a table, or both")
    if args.out is not None:
        from l2box.plots.figures import FORMATS

        check_output(args.out, args.overwrite, FORMATS)
    if args.table is not None:
        check_table(args.table, args.overwrite, args.files)
    sweeps = {file: l2box.Results.load(file) for file in args.files}
    coded = {bool(sweep.settings.get("code")): file for file, sweep in sweeps.items()}
    if len(coded) > 1 and args.rate in (None, "bler"):
        remedy = "pass --rate ber or --rate ser to compare the errors before decoding"
        raise ValueError(f"{coded[True]} is a coded sweep and {coded[False]} is not: {remedy}")
    results = compared(sweeps, args.labels)
    if args.out is not None:
        draw = l2box.plots.ber_by_layer if args.by_layer else l2box.plots.ber_curves
        draw(results, args.out, rate=results.rate(args.rate), overwrite=args.overwrite)
    if args.table is not None:
        results.save_table(args.table, rate=args.rate, by_layer=args.by_layer, overwrite=args.overwrite)
    print(f"wrote {' and '.join(filter(None, (args.out, args.table)))}: {'; '.join(results.settings['detectors'])}")
