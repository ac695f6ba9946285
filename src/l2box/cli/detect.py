"""Detect the received vectors in a file.

Reads y, h and any n0 or covariance. Writes symbols, bits and, given the noise, llr, in the input's axis order and grid.
Says whether the decisions explain y as well as the noise allows.
"""

import argparse

import l2box
from l2box.cli.flags import SPEC_HELP, add_flags, given
from l2box.files.signal_options import DetectOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a .npz, .npy, .pt, .h5, MATLAB or text file")
    parser.add_argument("--detector", default="general", help=f"{SPEC_HELP} (default: general)")
    parser.add_argument("--out", required=True, metavar="FILE", help="a .npz or .mat file")
    add_flags(parser, DetectOptions)


def run(args: argparse.Namespace) -> None:
    print(l2box.detect_file(args.input, args.out, detector=args.detector, **given(args, DetectOptions)).summary)
