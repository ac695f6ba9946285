"""Measure time, multiplications and working memory, beside the fused MMSE, a plain torch MMSE and Sionna's detectors.

Each checkpoint runs on the link and at the middle of the SNRs that it was trained on, unless flags say
otherwise. Any other detector, such as general, runs on all of those links. With no detector, general and every
shipped checkpoint are run.

Times are medians of the wall time, after a warm-up. Under `runs`, `fused` means the core. `time/MMSE` and `time/plain`
are the time over each MMSE's, and `EP/time` and `LMMSE/time` the speed over Sionna's. On shared channels, `GFLOP/s` is
the rate of the layers' matrix products, and `share` compares it with the best BLAS rate. `work MB` is the peak memory
during a call, beyond its inputs and result.
"""

import argparse
import re
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import product
from typing import Any

import l2box
from l2box import checks
from l2box.checks import Record
from l2box.checks.syntax import parse_value
from l2box.cli.flags import SPEC_HELP, add_flags, add_link_flags, add_output, given
from l2box.evaluation.options import BenchOptions
from l2box.files.atomic import PLOT_SUFFIXES, check_output

PEERS = ("lmmse", "ep", "kbest")
DEFAULT_SNR = 20.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("detectors", nargs="*", metavar="DETECTOR", help=SPEC_HELP)
    add_link_flags(parser)
    group = parser.add_argument_group("benchmark")
    add = group.add_argument
    add("--sizes", help="run at each of these numbers of antennas and users, as in 64x16,128x128")
    add("--sharing", help="run at each of these numbers of vectors per channel, as in 1,12")
    add("--vectors", help="vectors in one call; a list runs each (default: by size and speed)")
    add("--snr", type=float, help=f"in dB (default: the middle of a checkpoint's range, or {DEFAULT_SNR:g})")
    add("--peers", help=f"Sionna's detectors, or none (default: {','.join(PEERS)}, if installed)")
    add_flags(group, BenchOptions)
    add_output(group, "--out", "write the times, counts and settings to a .json file")
    add_output(group, "--plot", "draw error rate against time in a .png, .pdf or .svg file")
    add("--overwrite", action="store_true", help="replace existing files")


def run(args: argparse.Namespace) -> None:
    from l2box.evaluation.meters import matrix_product_rate
    from l2box.evaluation.settings import describe_software
    from l2box.evaluation.timing import benchmark
    from l2box.evaluation.timing_table import benchmark_record, format_benchmark
    from l2box.files.results import write_times

    options = BenchOptions(**given(args, BenchOptions))
    for output, suffixes in ((args.plot, PLOT_SUFFIXES), (args.out, [".json"])):
        if output:
            check_output(output, args.overwrite, suffixes)
    peers, cases, counts = _peers(args.peers), _cases(args), _numbers("--vectors", args.vectors)
    rate = matrix_product_rate() if any(link.vectors_per_channel > 1 for link, _ in cases) else None
    done = []
    for ((link, snr_db), detectors), vectors in product(cases.items(), counts):
        done.append(benchmark(detectors | _load_peers(peers, link), link, snr_db, vectors, options))
        settings = dict(options) | {"matrix_product_flops": rate} | describe_software(1)
        try:
            if len(done) == 1:
                machine = "float32, {machine[threads]} thread(s), {machine[instructions]}, torch {versions[torch]}"
                products = f"; matrix products reach {rate / 1e9:.0f} GFLOP/s" if rate else ""
                print(machine.format(**settings) + products)
            print(f"\n{format_benchmark(done[-1], rate)}", flush=True)
        finally:  # after each table, so that neither an interrupt nor a closed pipe costs the earlier ones
            if args.out:
                write_times(args.out, settings, list(map(benchmark_record, done)), args.overwrite or len(done) > 1)
    if args.plot:
        from l2box.plots.bench import error_against_time

        error_against_time(done, args.plot, args.overwrite)


def _cases(args: argparse.Namespace) -> dict[tuple["l2box.Link", float], Record]:
    """The detectors for each link and SNR, all loaded before any time is spent."""
    from l2box.catalog.links import Spec, link_for, trained_snr
    from l2box.files.shipped import checkpoint_names

    specs = list(map(Spec, args.detectors or checkpoint_names()))
    others = [spec for spec in specs if not spec.trained_on]
    if not args.detectors:  # these are general's checkpoints, of which each link picks its own
        others = [Spec("general")]
    cases: dict[Any, list[Spec]] = {}  # the checkpoints of each link
    for flags, own in product(_variants(args), [[spec] for spec in specs if spec.trained_on] or [[]]):
        cases.setdefault(link_for(own + others, **flags), []).extend(own)

    def snr_db(own: list[Spec]) -> float:
        return sum(trained_snr(own) or [DEFAULT_SNR] * 2) / 2 if args.snr is None else args.snr

    return {
        (link, snr_db(own)): {spec.text: spec.load(link.qam) for spec in own + others} for link, own in cases.items()
    }


def _variants(args: argparse.Namespace) -> Iterator[Record]:
    """The link's options, with each of --sizes and --sharing in turn."""
    sizes = [{}] if args.sizes is None else map(_size, args.sizes.split(","))
    for size, each in product(sizes, _numbers("--sharing", args.sharing)):
        variant = size | ({"vectors_per_channel": each} if each else {})
        if twice := [name for name in variant if name in args]:
            raise ValueError(f"give {twice[0]} by its own flag, or in --sizes or --sharing, not both")
        yield given(args) | variant


def _size(text: str) -> Record:
    if not (match := re.fullmatch(r"(\d{1,9})x(\d{1,9})", text.strip().lower())):
        raise ValueError(f"--sizes takes antennas x users, as in 64x16,128x128, got {text!r}")
    return {"antennas": int(match[1]), "users": int(match[2])}


def _numbers(flag: str, text: str | None) -> list[Any]:
    return [None] if text is None else [checks.integer(flag, parse_value(part)) for part in text.split(",")]


def _peers(text: str | None) -> list[str]:
    if text is None and find_spec("sionna") is None:
        warnings.warn("Sionna is not installed, so its detectors are left out", stacklevel=1)
        return []
    names = list(PEERS) if text is None else [] if text == "none" else text.split(",")
    checks.known("peer", names, PEERS)
    return names


def _load_peers(names: list[str], link: "l2box.Link") -> Record:
    """Those that can work on the link: all need one QAM order, and K-best an antenna for each user."""
    if names and len(set(checks.listed(link.qam))) > 1:
        warnings.warn("Sionna's detectors take no mixed orders, so they are left out", stacklevel=1)
        return {}
    able = [f"sionna-{name}" for name in names if name != "kbest" or link.users <= link.antennas]
    return {name: l2box.load(name, link.qam) for name in able}
