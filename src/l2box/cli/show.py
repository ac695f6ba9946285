"""Show what a checkpoint was trained on, and what it learned."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor

    from l2box.admm.model import Unfolded

FEW_VALUES = 32  # a larger array is shown by its shape alone


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CKPT", help="a file, or a name from `l2box list`")


def run(args: argparse.Namespace) -> None:
    from l2box.catalog.kinds import GENERAL
    from l2box.catalog.saved import restore
    from l2box.files.checkpoints import read_checkpoint
    from l2box.general.building import layers_of

    name = GENERAL[16] if args.checkpoint == "general" else args.checkpoint
    saved = read_checkpoint(name)
    detector = None if saved.kind in ("custom", "receiver") else restore(saved)
    print(f"{name}\nkind:       {saved.kind}\nsha256:     {saved.sha256}\nstep:       {saved.step}")
    training = {name: value for name, value in saved.config.items() if name not in saved.link | saved.detector}
    parts = {"trained on": saved.link, "detector": saved.detector, "training": training, "validation": saved.validation}
    for title, part in parts.items():
        if part:
            print(f"{title + ':':11} {', '.join(f'{name}={_text(value)}' for name, value in part.items())}")
    if detector is not None and saved.kind == "unfolded":
        _print_schedule(layers_of(detector))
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


def _print_schedule(detector: "Unfolded") -> None:
    from l2box.evaluation.table import format_rows

    names = detector.schedule()
    for branch in range(detector.branches):
        layers = enumerate(zip(*(each[..., branch].tolist() for each in names.values()), strict=True), 1)
        rows = [[layer, *("".join(f"{value:10.3g}" for value in planes) for planes in row)] for layer, row in layers]
        print(f"\nBranch {branch + 1}, least significant plane first")
        print(format_rows([["layer", *names], *rows], left=()))
