"""Show what a checkpoint was trained on and what it learned, or write its schedule as a figure or a table."""

import argparse
from typing import TYPE_CHECKING, Any

import l2box
from l2box import checks
from l2box.cli.plot import add_figure_flags
from l2box.files.atomic import check_output

if TYPE_CHECKING:
    from torch import Tensor

    from l2box.admm.schedule import Schedule

FEW_VALUES = 32  # a larger array is shown by its shape alone


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoints", nargs="+", metavar="CKPT", help="a file, or a name from `l2box list`")
    add_figure_flags(parser, "--plot", "runs/a/best.ckpt=Ours")
    add("--overwrite", action="store_true", help="replace existing files")


def run(args: argparse.Namespace) -> None:
    from l2box.evaluation.comparison import CLASH, parse_labels
    from l2box.evaluation.paper_table import WRITERS

    labels = parse_labels(args.labels, args.checkpoints)
    names = [labels.get(each, each if len(args.checkpoints) > 1 else "") for each in args.checkpoints]
    checks.distinct(CLASH, names)
    models = dict(zip(names, args.checkpoints, strict=True))
    if args.table is not None:
        check_output(args.table, args.overwrite, WRITERS)
    if args.plot is not None:
        l2box.plots.schedule(models, args.plot, overwrite=args.overwrite)
    if args.table is not None:
        l2box.export.schedule_table(models, args.table, overwrite=args.overwrite)
    if outputs := " and ".join(str(each) for each in (args.plot, args.table) if each):
        print(f"wrote {outputs}")
    for name in () if outputs else args.checkpoints:
        _print_checkpoint(name)


def _print_checkpoint(name: str) -> None:
    from l2box.catalog.kinds import GENERAL
    from l2box.catalog.saved import restore
    from l2box.files.checkpoints import read_checkpoint
    from l2box.general.building import schedule_of

    name = GENERAL[16] if name == "general" else name
    saved = read_checkpoint(name)
    detector = None if saved.kind in ("custom", "receiver") else restore(saved)
    print(f"{name}\nkind:       {saved.kind}\nsha256:     {saved.sha256}\nstep:       {saved.step}")
    training = {name: value for name, value in saved.config.items() if name not in saved.link | saved.detector}
    parts = {"trained on": saved.link, "detector": saved.detector, "training": training, "validation": saved.validation}
    for title, part in parts.items():
        if part:
            print(f"{title + ':':11} {', '.join(f'{name}={_text(value)}' for name, value in part.items())}")
    if (schedule := schedule_of(detector)) is not None:
        _print_schedule(schedule)
    else:
        _print_weights(saved.weights)


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {_text(part)}" for name, part in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return f"{value:.4g}" if isinstance(value, float | complex) else str(value)


def _print_weights(weights: dict[str, "Tensor"]) -> None:
    from l2box.evaluation.table import format_rows

    rows = [
        [name, tuple(array.shape), _text(array.tolist()) if array.numel() <= FEW_VALUES else ""]
        for name, array in weights.items()
    ]
    print(f"\n{format_rows([['weights', 'shape', 'values'], *rows], left=range(3))}")


def _print_schedule(schedule: "Schedule") -> None:
    from l2box.evaluation.table import format_rows

    names = schedule()
    for branch in range(schedule.branches):
        layers = enumerate(zip(*(each[..., branch].tolist() for each in names.values()), strict=True), 1)
        rows = [[layer, *("".join(f"{value:10.3g}" for value in planes) for planes in row)] for layer, row in layers]
        print(f"\nBranch {branch + 1}, least significant plane first")
        print(format_rows([["layer", *names], *rows], left=()))
