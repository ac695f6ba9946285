"""Write a checkpoint's numbers as JSON, for MATLAB, or as a model file for C and the MEX function.

The file holds every number as the detector uses it, and the options.
"""

import argparse

import l2box


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CKPT", help="a file or a name from `l2box list`, as in general:qam=64")
    parser.add_argument("--out", required=True, metavar="FILE", help="a .json, .mat or .l2box file")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def run(args: argparse.Namespace) -> None:
    from l2box.export import write

    print(f"wrote {write(l2box.load(args.checkpoint), args.out, overwrite=args.overwrite)}")
