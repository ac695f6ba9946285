"""Write test vectors, for detect or for other tools.

The file holds y, h, n0, the sent symbols and their bits. With --slot it holds whole slots, with pilots in place of
h and n0. No training or tuning ever sees these draws.
"""

import argparse
import math

import l2box
from l2box.cli.flags import add_flags, add_link_flags, given
from l2box.files.atomic import SIGNAL_SUFFIXES, check_output
from l2box.files.signal_options import DrawOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="FILE", help="a .npz or .mat file")
    add_flags(parser, DrawOptions)
    add_link_flags(parser, slots=True)


def run(args: argparse.Namespace) -> None:
    from l2box.catalog.links import link_for
    from l2box.qam import Qam

    options = DrawOptions(**given(args, DrawOptions))
    check_output(args.out, options.overwrite, SIGNAL_SUFFIXES)  # before a channel file is read
    link = link_for([], **given(args))
    l2box.signals.draw_file(args.out, link, **dict(options))
    each = link.vectors_per_draw
    amount = f"{math.ceil(options.vectors / each):,} slots of {each:,}" if link.slot else f"{options.vectors:,}"
    sent = f"{link.antennas}x{link.users}, {Qam(link.qam)}-QAM at {options.snr:g} dB"
    print(f"wrote {amount} vectors, {sent}, to {args.out}")
