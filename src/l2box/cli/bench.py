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
import sys
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import product
from typing import TYPE_CHECKING, Any

from l2box import checks
from l2box.checks.syntax import parse_value
from l2box.cli.flags import SPEC_HELP, add_link_flags, given
from l2box.files.atomic import check_output

if TYPE_CHECKING:
    from l2box.detector import Detector
    from l2box.evaluation.timing import Benchmark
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
    add("--out", metavar="FILE", help="write the times, counts and settings to a .json file")
    add("--plot", metavar="FILE", help="draw error rate against time in a .png, .pdf or .svg file")
    add("--overwrite", action="store_true", help="replace existing files")


def run(args: argparse.Namespace) -> None:
    import torch

    from l2box.evaluation.meters import matrix_product_rate
    from l2box.evaluation.settings import describe_software
    from l2box.evaluation.timing import benchmark
    from l2box.evaluation.timing_table import benchmark_record, format_benchmark
    from l2box.files.results import write_times

    _check_outputs(args)
    peers, cases, counts = _peers(args.peers), _cases(args), _numbers("--vectors", args.vectors)
    shared = any(link.vectors_per_channel > 1 for link, _ in cases)
    rate = matrix_product_rate() if shared else None
    capability = torch.backends.cpu.get_cpu_capability()
    machine = f"float32, {torch.get_num_threads()} thread(s), {capability}, torch {torch.__version__}"
    done: list[Benchmark] = []
    options = {name: getattr(args, name) for name in ("seconds", "llr", "prepared", "seed")}
    for ((link, snr_db), detectors), vectors in product(cases.items(), counts):
        done.append(benchmark(detectors | _load_peers(peers, link), link, snr_db, vectors=vectors, **options))
        try:
            if len(done) == 1:
                print(machine + (f"; matrix products reach {rate / 1e9:.0f} GFLOP/s" if rate else ""))
            print(f"\n{format_benchmark(done[-1], rate)}", flush=True)
        finally:  # after each table, so that neither an interrupt nor a closed pipe costs the earlier ones
            if args.out is not None:
                settings = options | {"matrix_product_flops": rate} | describe_software(1)
                write_times(
                    args.out, settings, [benchmark_record(each) for each in done], args.overwrite or len(done) > 1
                )
    if args.plot is not None:
        from l2box.plots.bench import error_against_time

        error_against_time(done, args.plot, args.overwrite)


def _check_outputs(args: argparse.Namespace) -> None:
    if args.plot is not None:
        from l2box.plots.figures import FORMATS

        check_output(args.plot, args.overwrite, FORMATS)
    if args.out is not None:
        check_output(args.out, args.overwrite, [".json"])


def _cases(args: argparse.Namespace) -> dict[tuple["Link", float], dict[str, "Detector"]]:
    """The detectors for each link and SNR, all loaded before any time is spent."""
    from l2box.catalog.links import Spec, link_for, trained_snr
    from l2box.files.shipped import checkpoint_names

    specs = [Spec(text) for text in args.detectors or checkpoint_names()]
    trained, others = [spec for spec in specs if spec.own_link], [spec for spec in specs if not spec.own_link]
    if others and not args.detectors:  # these are general's checkpoints, of which each link picks its own
        others = [Spec("general")]
    cases: dict[tuple[Link, float], list[Spec]] = {}
    snrs: dict[Link, float] = {}
    for flags, leaders in product(list(_variants(args)), [[spec] for spec in trained] or [[]]):
        link = link_for(leaders + others, **flags)
        middle = sum(trained_snr(leaders) or (DEFAULT_SNR, DEFAULT_SNR)) / 2
        snr_db = snrs.setdefault(link, middle if args.snr is None else args.snr)
        cases.setdefault((link, snr_db), []).extend(leaders)
    return {case: {spec.text: spec.load(case[0].qam) for spec in own + others} for case, own in cases.items()}


def _variants(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The link's options, with each of --sizes and --sharing in turn."""
    if args.sizes is not None and ("antennas" in args or "users" in args):
        raise ValueError("give --sizes, or --antennas and --users, not both")
    if args.sharing is not None and "vectors_per_channel" in args:
        raise ValueError("give --sharing or --vectors-per-channel, not both")
    sizes = [{}] if args.sizes is None else [_size(text) for text in args.sizes.split(",")]
    for size, each in product(sizes, _numbers("--sharing", args.sharing)):
        yield given(args) | size | ({"vectors_per_channel": each} if each else {})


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
    """Those that can work on the link: all need one QAM order, and K-best an antenna for each user."""
    from l2box.catalog import load
    from l2box.qam import Qam

    if names and Qam(link.qam).mixed:
        warnings.warn("Sionna's detectors take no mixed orders, so they are left out", stacklevel=1)
        return {}
    able = [name for name in names if name != "kbest" or link.users <= link.antennas]
    return {f"sionna-{name}": load(f"sionna-{name}", link.qam) for name in able}
