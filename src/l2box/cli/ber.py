"""Measure error rates by SNR, with every detector on the same draws.

The link and the SNRs default to those that the first checkpoint was trained on. Ctrl-C keeps what was
counted. Under torchrun the processes share the work, and the counts stay the same.
"""

import argparse
import math
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from l2box.cli.detector_specs import SPEC_HELP, implied_by, link_for, load_detector
from l2box.cli.link_flags import add_link_flags
from l2box.syntax import parse_snr, parse_snr_ends, parse_value

if TYPE_CHECKING:
    from l2box.evaluation.points import Point

DEFAULT_SNR = "10:2:20"
_PASSED_ON = ("seed", "min_errors", "max_vectors", "target_ber", "same_vectors", "soft", "out", "resume", "overwrite")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("detectors", nargs="+", metavar="DETECTOR", help=SPEC_HELP)
    add_link_flags(parser)
    add = parser.add_argument_group("sweep").add_argument
    add("--snr", metavar="DB", help=f"20, 10,12,15 or 16:2:22 (default: the checkpoint's range, or {DEFAULT_SNR})")
    add("--seed", type=int, help="of the draws (default 0)")
    add("--min-errors", type=parse_value, metavar="N", help="vector errors that end a point; 0 for none (default 200)")
    add("--max-vectors", type=parse_value, metavar="N", help="the cap on a point (default 100000)")
    add("--target-ber", type=float, metavar="BER", help="end a curve at its first point with this rate or less")
    add("--same-vectors", action="store_true", help="count every detector for as long as the one that needs most")
    add("--soft", action="store_true", help="also measure the information per bit of the LLRs")
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="FILE", help="write the counts and settings to a .json or .csv file")
    add("--plot", metavar="FILE", help="draw the curves in a .png or .pdf file")
    add("--resume", action="store_true", help="add to --out: finish it, or give more detectors, SNRs or vectors")
    add("--overwrite", action="store_true", help="replace existing files")
    add("--quiet", action="store_true", help="show no progress")


def run(args: argparse.Namespace) -> int:
    from l2box.evaluation.ranks import joined
    from l2box.evaluation.sweep import ber

    if args.resume and (args.out is None or args.overwrite):
        raise ValueError("--resume continues the file given as --out: it needs --out, and excludes --overwrite")
    if twice := [spec for spec in args.detectors if args.detectors.count(spec) > 1]:
        raise ValueError(f"the detector {twice[0]} is given twice")
    snr_db = _trained_snrs(args.detectors) if args.snr is None else parse_snr(args.snr)
    link = link_for(args.detectors, args)
    detectors = {spec: load_detector(spec, link.qam) for spec in args.detectors}
    options = {name: getattr(args, name) for name in _PASSED_ON if getattr(args, name) is not None}
    with joined(True) as ranks:
        ranks.first(lambda: _check_plot(args))
    with _terminate_as_interrupt(), _progress(snr_db, args.quiet or ranks.rank > 0) as progress:
        results = ber(detectors, link, snr_db, progress=progress, distributed=True, **options)

    if ranks.rank == 0:
        try:
            if results.points:
                print(results, flush=True)
        finally:  # a closed pipe must not cost the plot
            if results.points and args.plot is not None:
                from l2box.plots import ber_curves

                ber_curves(results, args.plot, overwrite=True)
        if not results.finished:
            advice = "the same command with --resume continues it" if args.out else "--out would let it be continued"
            print(f"l2box ber: interrupted; {advice}", file=sys.stderr)
    return 0 if results.finished else 130


def _trained_snrs(specs: list[str]) -> list[float]:
    """The first checkpoint's training range, in whole steps that give at most nine points."""
    trained = implied_by(specs).get("snr")
    if trained is None:
        return parse_snr(DEFAULT_SNR)
    low, high = parse_snr_ends(trained)
    return parse_snr(f"{low}:{max(1, math.ceil((high - low) / 8))}:{high}")


def _check_plot(args: argparse.Namespace) -> None:
    if args.plot is None:
        return
    from l2box.plots.curves import check_figure_path

    check_figure_path(args.plot, args.overwrite or (args.resume and os.path.exists(args.out)))


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A scheduler ends a job with SIGTERM, which should keep the counts as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def _progress(snr_db: list[float], quiet: bool) -> Iterator[Callable[[list["Point"]], None]]:
    """A bar over the SNRs, beside the counts of the point that is furthest from its end."""
    from tqdm import tqdm

    snrs = sorted(set(snr_db))
    terminal = sys.stderr.isatty()
    interval = 0.2 if terminal else 15.0  # a log file gets few lines
    layout = "{percentage:3.0f}%|{bar:12}| {elapsed}  {desc}"
    bar: Any = None

    def show(points: list["Point"]) -> None:
        nonlocal bar
        slowest = min(points, key=lambda point: (point.stop != "interrupted", point.vector_errors))
        text = f"{slowest.snr_db:g} dB, {slowest.vector_errors} errors in {slowest.vectors} vectors: {slowest.detector}"
        if bar is None:  # only now, so that a refusal is not preceded by a bar
            bar = tqdm(
                desc=text,
                total=len(snrs),
                bar_format=layout,
                mininterval=interval,
                miniters=0,
                leave=not terminal,
                disable=quiet,
                dynamic_ncols=terminal,
            )
        bar.set_description_str(text, refresh=False)
        bar.update(snrs.index(slowest.snr_db) + (slowest.stop != "interrupted") - bar.n)

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()
