"""Parse the command line and run a subcommand. Nothing here or in a subcommand's header imports torch."""

import argparse
import re
import sys
from collections.abc import Sequence
from importlib import import_module

from l2box import __version__
from l2box.cli.process import is_out_of_memory, notices_as_lines
from l2box.files.interrupts import terminate_as_interrupt

# Each module has `add_arguments(parser)` and `run(args)`, and its docstring is its help.
COMMANDS = ("train", "ber", "plot", "detect", "draw", "tune", "bench", "list", "show", "export")
_TO_REDUCE = {
    "train": "--channels-per-step, --vectors-per-channel, --layers or --branches",
    "ber": "--vectors-per-channel, --antennas, --users, or a detector's k or branches",
    "detect": "the vectors in one file, or the detector's k or branches",
    "draw": "--vectors",
    "tune": "--vectors, --vectors-per-channel, --antennas or --users",
    "bench": "--vectors, --sharing or --sizes",
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="l2box", description="Train, run and compare detectors for massive MIMO uplinks."
    )
    parser.add_argument("--version", action="version", version=f"l2box {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"l2box.cli.{name}")
        about = module.__doc__ or ""
        # Abbreviations are off: a flag added later would break a script that relied on one.
        command = commands.add_parser(name, help=about.partition("\n")[0], description=about, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def join_negative_values(words: Sequence[str]) -> list[str]:
    """Write `--snr -4:2:10` as `--snr=-4:2:10`, since argparse would take the value for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w.-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(join_negative_values(sys.argv[1:] if argv is None else argv))
    prefix = f"l2box {args.command}:"
    try:
        with terminate_as_interrupt(), notices_as_lines(prefix):
            return args.run(args) or 0
    except BrokenPipeError:
        sys.stdout = None  # the reader has gone, so the flush at exit would fail too
        return 141
    except KeyboardInterrupt:
        print(f"{prefix} interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if is_out_of_memory(error):
            advice = f": reduce {_TO_REDUCE[args.command]}" if args.command in _TO_REDUCE else ""
            print(f"{prefix} error: out of memory{advice}", file=sys.stderr)
        elif isinstance(error, ValueError | OSError):
            print(f"{prefix} error: {error}", file=sys.stderr)
        else:
            raise
        return 1
