"""Write test vectors, for detect or for other tools.

The file holds y, h, n0, the sent symbols and their bits. With --slot it holds whole slots, with pilots in place of
h and n0. No training or tuning ever sees these draws.
"""

import argparse

from l2box.checks.syntax import parse_snr
from l2box.cli.flags import add_link_flags, given


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="FILE", help="a .npz or .mat file")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.add_argument("--snr", default="20", metavar="DB", help="per receive antenna (default: 20)")
    parser.add_argument(
        "--vectors", type=float, default=1000, metavar="N", help="rounded up to whole slots (default: 1000)"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument(
        "--batch-axis", choices=("first", "last"), default="first", help="h as NxBxU (the default) or as BxUxN"
    )
    add_link_flags(parser, slots=True)


def run(args: argparse.Namespace) -> None:
    from l2box.catalog.links import link_for
    from l2box.files.arrays import OUTPUT_SUFFIXES
    from l2box.files.atomic import check_output
    from l2box.qam import Qam
    from l2box.signals import draw_file

    check_output(args.out, args.overwrite, OUTPUT_SUFFIXES)  # before a channel file is read
    snr, *more = parse_snr(args.snr)
    if more:
        raise ValueError(f"draw takes one snr, got {args.snr}")
    link = link_for([], **given(args))
    options = {name: getattr(args, name) for name in ("vectors", "seed", "batch_axis", "overwrite")}
    draw_file(args.out, link, snr=snr, **options)
    orders = ",".join(map(str, Qam(link.qam).orders or [link.qam]))
    each = link.vectors_per_draw
    amount = f"{-(-args.vectors // each):,.0f} slots of {each:,}" if link.slot else f"{args.vectors:,.0f}"
    print(f"wrote {amount} vectors, {link.antennas}x{link.users}, {orders}-QAM at {snr:g} dB, to {args.out}")
