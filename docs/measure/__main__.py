"""Measure the manual's figures, and fill its tables from the counts.

    python docs/measure hard soft tables

Counts are saved as they are made, and a stopped run continues. Stored counts are kept, except those of a detector
whose checkpoint or options have changed. Timings are always taken anew, and need an idle machine.
"""

import argparse
import re
import sys
import time
from pathlib import Path

import defaults
import detection
import fit
import grid
import learning
import paper
import pusch
import realtime
import receiver
import receiver_grids
import small
import soundness
import speed
import torch
from store import COUNTS, DOCS, Run

# Each has GROUPS, whose functions take a `Run`, and TABLES, whose functions yield the titles and then the rows.
MODULES = (
    detection,
    learning,
    grid,
    pusch,
    receiver,
    receiver_grids,
    paper,
    defaults,
    soundness,
    speed,
    small,
    realtime,
    fit,
)
TABLES = {name: table for module in MODULES for name, table in module.TABLES.items()}


def filled(text):
    """A page asks for a table with a line such as `<!-- table: soft -->`, and the rows that follow are replaced."""

    def table(match):
        titles, *rows = TABLES[match[2]]()
        lines = ("| " + " | ".join(map(str, row)) + " |\n" for row in (titles, ["---"] * len(titles), *rows))
        return match[1] + "".join(lines)

    return re.sub(r"^(<!-- table: ([\w-]+) -->\n)(?:\|.*\n)*", table, text, flags=re.M)


def tables(run):
    """Rewrite the tables of the README and the manual from docs/measure/counts."""
    for page in (DOCS.parent / "README.md", *DOCS.glob("*.md")):
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")


GROUPS = {name: group for module in MODULES for name, group in module.GROUPS.items()} | {"tables": tables}


def main(arguments=None):
    about = (f"  {name:17} {group.__doc__.splitlines()[0]}" for name, group in GROUPS.items())
    parser = argparse.ArgumentParser(
        "python docs/measure",
        description=__doc__,
        epilog="\n".join(["groups:", *about]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("groups", nargs="+", choices=GROUPS, metavar="GROUP")
    add("--out", type=Path, default=COUNTS, metavar="DIR", help="count in this folder: an empty one counts everything")
    add("--again", action="store_true", help="count the core's detectors and the receiver again, after a code change")
    add("--capture", type=Path, metavar="FILE", help="for receiver-block: the test vectors of NVIDIA/nsight-training")
    args = parser.parse_args(arguments)
    torch.set_num_threads(1)
    run = Run(args.out.expanduser(), args.again, args.capture)
    run.folder.mkdir(parents=True, exist_ok=True)
    for name in args.groups:
        began = time.process_time()
        GROUPS[name](run)
        print(f"{name} took {time.process_time() - began:.0f} s of the processor\n", flush=True)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("interrupted: run it again, without --again, to continue")
    except ValueError as error:
        sys.exit(f"error: {error}")
