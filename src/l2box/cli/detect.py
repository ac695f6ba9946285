"""Detect the received vectors in a file.

Reads y, h and any n0 or covariance. Writes symbols, bits and, given the noise, llr, in the input's axis order and grid.
Says whether the decisions explain y as well as the noise allows.
"""

import argparse

from l2box.cli.flags import SPEC_HELP

OPTIONS = (
    *("detector", "overwrite", "qam", "grid", "batch_axis", "axes"),
    *("y_name", "h_name", "h_file", "n0", "n0_per", "covariance", "plot"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a .npz, .npy, .pt, .h5, MATLAB or text file")
    parser.add_argument("--detector", default="general", help=f"{SPEC_HELP} (default: general)")
    parser.add_argument("--out", required=True, metavar="FILE", help="a .npz or .mat file")
    parser.add_argument("--overwrite", action="store_true", help="replace the outputs if they exist")
    parser.add_argument("--plot", metavar="FILE", help="draw each user's equalised symbols, as .png, .pdf or .svg")
    parser.add_argument(
        "--qam",
        help="one order, or one for each user (default: the variable qam, or the detector's own)",
    )
    parser.add_argument(
        "--grid",
        choices=("unit", "integer"),
        help="symbols of unit mean energy (the default, if the received power agrees), or odd integers as in qammod",
    )
    parser.add_argument(
        "--batch-axis", choices=("first", "last"), help="h is NxBxU or BxUxN (default: as the file shows)"
    )
    parser.add_argument(
        "--axes",
        metavar="H[,Y]",
        help="any other order, as in nub,nb: b for antennas, u for users, n for channels, m for vectors sharing one, "
        "c for real and imaginary parts",
    )
    parser.add_argument("--y-name", metavar="NAME", help="the variable that holds y (default: y, Y or r)")
    parser.add_argument("--h-name", metavar="NAME", help="the variable that holds h (default: h or H)")
    parser.add_argument("--h-file", metavar="FILE", help="the file that holds h, if it is not INPUT")
    parser.add_argument(
        "--n0", type=_number_or_name, help="the noise variance, or its variable (default: n0, N0 or no, if present)"
    )
    parser.add_argument("--n0-per", choices=("vector", "antenna"), help="where the shape of n0 fits both")
    parser.add_argument(
        "--covariance",
        metavar="NAME|estimate",
        help="the variable that holds the noise's covariance (default: covariance, if present), or estimate it "
        "from the residuals of zero-forcing's decisions",
    )


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def run(args: argparse.Namespace) -> None:
    from l2box.signals import detect_file

    print(detect_file(args.input, args.out, **{name: getattr(args, name) for name in OPTIONS}).summary)
