"""Measure time per vector and working memory, beside a plain torch MMSE and Sionna's detectors.

Each checkpoint runs on the link and at the middle of the SNRs that it was trained on, unless flags say
otherwise. Any other detector runs on all of those links. With no detector, every shipped checkpoint is run.
"""

import argparse
import re
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import product
from typing import TYPE_CHECKING, Any

from l2box import checks
from l2box.cli.detector_specs import SPEC_HELP, implied_by, link_for, load_detector
from l2box.cli.link_flags import add_link_flags
from l2box.syntax import parse_snr_ends, parse_value

if TYPE_CHECKING:
    from l2box.detector import Detector
    from l2box.evaluation.timing import Comparison
    from l2box.link.link import Link

PEERS = ("lmmse", "ep", "kbest")
DEFAULT_SNR = 20.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("detectors", nargs="*", metavar="DETECTOR", help=SPEC_HELP)
    add_link_flags(parser)
    add = parser.add_argument_group("benchmark").add_argument
    add("--sizes", metavar="BxU,...", help="run at each of these sizes, as in 64x16,128x128")
    add("--sharing", metavar="M,...", help="run at each of these numbers of vectors per channel")
    add("--vectors", metavar="N,...", help="vectors in one call; a list runs each (default: by size and speed)")
    add("--snr", type=float, metavar="DB", help=f"(default: the middle of a checkpoint's range, or {DEFAULT_SNR:g})")
    add("--peers", metavar="NAME,...", help=f"Sionna's detectors, or none (default: {','.join(PEERS)}, if installed)")
    add("--seconds", type=float, default=1.5, help="to spend timing each detector on each link (default 1.5)")
    add("--llr", action="store_true", help="time the soft output of the detectors that have one")
    add("--prepared", action="store_true", help="give the l2-box detectors channels that are already factorised")
    add("--seed", type=int, default=0, help="of the draws (default 0)")
    add("--plot", metavar="FILE", help="draw error rate against time in a .png or .pdf file")
    add("--overwrite", action="store_true", help="replace an existing plot")


def run(args: argparse.Namespace) -> None:
    import torch

    from l2box.evaluation.meters import matrix_product_rate
    from l2box.evaluation.timing import compare
    from l2box.evaluation.timing_table import format_comparison

    if args.plot is not None:
        from l2box.plots.curves import check_figure_path

        check_figure_path(args.plot, args.overwrite)
    peers, cases, counts = _peers(args.peers), _cases(args), _numbers("--vectors", args.vectors)
    shared = any(link.vectors_per_channel > 1 for link, _ in cases)
    rate = matrix_product_rate() if shared else None
    capability = torch.backends.cpu.get_cpu_capability()
    machine = f"float32, {torch.get_num_threads()} thread(s), {capability}, torch {torch.__version__}"
    comparisons: list[Comparison] = []
    options = {name: getattr(args, name) for name in ("seconds", "llr", "prepared", "seed")}
    for ((link, snr_db), detectors), vectors in product(cases.items(), counts):
        comparisons.append(compare(detectors | _load_peers(peers, link), link, snr_db, vectors=vectors, **options))
        if len(comparisons) == 1:
            print(machine + (f"; matrix products reach {rate / 1e9:.0f} GFLOP/s" if rate else ""))
        print(f"\n{format_comparison(comparisons[-1], rate)}", flush=True)
    if args.plot is not None:
        from l2box.plots.bench import error_against_time

        error_against_time(comparisons, args.plot)


def _cases(args: argparse.Namespace) -> dict[tuple["Link", float], dict[str, "Detector"]]:
    """The detectors for each link and SNR, all loaded before any time is spent."""
    from l2box.files.shipped import checkpoint_names

    specs = args.detectors or checkpoint_names()
    trained = [spec for spec in specs if "antennas" in implied_by([spec])]
    others = [spec for spec in specs if spec not in trained]
    cases: dict[tuple[Link, float], list[str]] = {}
    snrs: dict[Link, float] = {}
    for flags, leaders in product(list(_variants(args)), [[spec] for spec in trained] or [[]]):
        link = link_for(leaders + others, flags)
        middle = sum(parse_snr_ends(implied_by(leaders).get("snr", DEFAULT_SNR))) / 2
        snr_db = snrs.setdefault(link, middle if args.snr is None else args.snr)
        cases.setdefault((link, snr_db), []).extend(leaders)
    return {case: {spec: load_detector(spec, case[0].qam) for spec in own + others} for case, own in cases.items()}


def _variants(args: argparse.Namespace) -> Iterator[argparse.Namespace]:
    """The flags, with each of --sizes and --sharing in turn."""
    if args.sizes is not None and (args.antennas is not None or args.users is not None):
        raise ValueError("give --sizes, or --antennas and --users, not both")
    if args.sharing is not None and args.vectors_per_channel is not None:
        raise ValueError("give --sharing or --vectors-per-channel, not both")
    sizes = [{}] if args.sizes is None else [_size(text) for text in args.sizes.split(",")]
    for size, each in product(sizes, _numbers("--sharing", args.sharing)):
        yield argparse.Namespace(**vars(args) | size | ({"vectors_per_channel": each} if each else {}))


def _size(text: str) -> dict[str, int]:
    if not (match := re.fullmatch(r"(\d{1,9})x(\d{1,9})", text.strip().lower())):
        raise ValueError(f"--sizes takes antennas x users, as in 64x16,128x128, got {text!r}")
    return {"antennas": int(match[1]), "users": int(match[2])}


def _numbers(flag: str, text: str | None) -> list[Any]:
    return [None] if text is None else [checks.integer(flag, parse_value(part)) for part in text.split(",")]


def _peers(text: str | None) -> list[str]:
    if text is None and find_spec("sionna") is None:
        print("l2box bench: Sionna is not installed, so its detectors are left out", file=sys.stderr)
        return []
    names = list(PEERS) if text is None else [] if text == "none" else text.split(",")
    checks.known("peer", names, PEERS)
    return names


def _load_peers(names: list[str], link: "Link") -> dict[str, "Detector"]:
    able = [name for name in names if name != "kbest" or link.users <= link.antennas]
    return {f"sionna-{name}": load_detector(f"sionna-{name}", link.qam) for name in able}
