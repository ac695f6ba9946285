"""Write test vectors, for detect or for other tools.

The file holds y, h, n0, the sent symbols and their bits. No training or tuning ever sees these draws.
"""

import argparse
import json

from l2box.cli.link_flags import add_link_flags, link_options
from l2box.syntax import parse_snr


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="FILE", help="a .npz or .mat file")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.add_argument("--snr", default="20", metavar="DB", help="per receive antenna (default: 20)")
    parser.add_argument("--vectors", type=float, default=1000, metavar="N", help="default: 1000")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument(
        "--batch-axis", choices=("first", "last"), default="first", help="h as NxBxU (the default) or as BxUxN"
    )
    add_link_flags(parser)


def run(args: argparse.Namespace) -> None:
    from l2box import checks
    from l2box.files.arrays import check_output
    from l2box.files.signals import BATCH_FIRST, write_signals
    from l2box.link.link import Link
    from l2box.qam import Qam

    check_output(args.out, args.overwrite)
    snr_db, *more = parse_snr(args.snr)
    if more:
        raise ValueError(f"draw takes one snr, got {args.snr}")
    link = Link(**link_options(args))
    vectors = checks.integer("vectors", args.vectors)
    batch = link.draw(vectors, snr_db, args.seed)

    tensors = {"y": batch.y, "h": batch.h, "sent": batch.symbols, "bits": batch.bits.char()}
    if link.estimation_error is not None:
        tensors["true_h"] = batch.true_h
    if args.batch_axis == "last":  # the channels go last of all, as MATLAB's pages do
        lead = batch.n0.ndim
        tensors = {
            name: each.permute(*range(lead, each.ndim), *reversed(range(lead))) for name, each in tensors.items()
        }
    arrays = {name: each.numpy() for name, each in tensors.items()}
    about = {"n0": batch.n0.flatten()[0].item(), "snr_db": snr_db, BATCH_FIRST: int(args.batch_axis == "first")}
    settings = json.dumps(link.describe() | {"seed": args.seed, "batch_axis": args.batch_axis})
    write_signals(args.out, arrays | about | {"settings": settings}, Qam(link.qam), "unit")
    print(f"wrote {vectors:,} vectors, {link.antennas}x{link.users}, {link.qam}-QAM at {snr_db:g} dB, to {args.out}")
