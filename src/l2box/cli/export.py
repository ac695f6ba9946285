"""Write a checkpoint's numbers as JSON or for MATLAB.

The file holds the scalars of every layer as the iteration uses them, the read-out and the options.
"""

import argparse

import l2box


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CKPT", help="a file or a name from `l2box list`, as in general:qam=64")
    parser.add_argument("--out", required=True, metavar="FILE", help="a .json or .mat file")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def run(args: argparse.Namespace) -> None:
    from l2box.export import write

    print(f"wrote {write(l2box.load(args.checkpoint), args.out, overwrite=args.overwrite)}")
