"""Find a detector's best constant parameters for a link.

The search starts from the detector's own values and minimises the bit errors on fixed draws that `ber` never
uses. It prints the tuned detector on stdout, in the form that `ber` takes.
"""

import argparse
import sys

import l2box
from l2box.checks.syntax import format_spec, parse_snr_ends, parse_spec
from l2box.cli.flags import SPEC_HELP, add_link_flags, given

FEW_ERRORS = 30  # vector errors: with fewer, the search fits the draws and not the link


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("detector", metavar="DETECTOR", help=SPEC_HELP)
    add_link_flags(parser)
    add("--snr", required=True, help="in dB: a value, or a range such as 17:23 to draw from")
    add("--seed", type=int, default=0)
    add("--vectors", type=int, help="vectors to tune on (default: 32,768 symbols' worth)")
    add("--evaluations", type=int, help="most candidates to try (default: 25 a constant)")


def run(args: argparse.Namespace) -> None:
    from tqdm import tqdm

    from l2box.catalog.links import Spec, link_for
    from l2box.evaluation.table import link_title

    snr_db = parse_snr_ends(args.snr)
    spec = Spec(args.detector)
    link = link_for([spec], **given(args))
    detector = spec.load(link.qam)
    with tqdm(desc="tuning", unit=" candidates", leave=False, disable=None, delay=0.5) as bar:

        def progress(done: int, limit: int) -> None:
            bar.total = limit
            bar.update(done - bar.n)

        tuned = l2box.tune(
            detector,
            link,
            snr_db,
            seed=args.seed,
            vectors=args.vectors,
            evaluations=args.evaluations,
            progress=progress,
        )

    print(f"{link_title(link.describe())}, {tuned.after.vectors:,} tuning vectors:", file=sys.stderr)
    for when, counts in (("before", tuned.before), ("after", tuned.after)):
        rate = f", BER {counts.ber:.2e}" if counts.bit_errors else ""
        print(f"  {when:6} {counts.bit_errors:,} bit errors in {counts.bits:,}{rate}", file=sys.stderr)
    if tuned.after.vector_errors < FEW_ERRORS:
        advice = "lower --snr or raise --vectors"
        print(f"  {tuned.after.vector_errors} vector errors are too few to tune on: {advice}", file=sys.stderr)
    name, options = parse_spec(args.detector)
    print(format_spec(name, options | tuned.options))
