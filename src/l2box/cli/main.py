"""Parse the command line and run a subcommand. Nothing here or in a subcommand's header imports torch."""

import argparse
import re
import sys
from collections.abc import Sequence
from importlib import import_module

from l2box import __version__

# Each module has `add_arguments(parser)` and `run(args)`, and its docstring is its help.
COMMANDS = ("train", "ber", "detect", "draw", "tune", "bench", "list", "show", "export")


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
    try:
        return args.run(args) or 0
    except BrokenPipeError:
        sys.stdout = None  # the reader has gone, so the flush at exit would fail too
        return 141
    except (ValueError, OSError, MemoryError) as error:
        print(f"l2box {args.command}: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"l2box {args.command}: interrupted", file=sys.stderr)
        return 130
