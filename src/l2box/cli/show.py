"""Show what a checkpoint was trained on, and its schedule."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from l2box.admm.model import Unfolded
    from l2box.files.checkpoints import Checkpoint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CKPT", help="a file, or a name from `l2box list`")


def run(args: argparse.Namespace) -> None:
    from l2box.catalog import restore
    from l2box.files.checkpoints import read_checkpoint

    saved = read_checkpoint(args.checkpoint)
    detector = restore(saved)
    print(f"{args.checkpoint}\nsha256:     {saved.sha256}\nstep:       {saved.step}")
    training = {name: value for name, value in saved.config.items() if name not in saved.link | saved.detector}
    parts = {"trained on": saved.link, "detector": saved.detector, "training": training, "validation": saved.validation}
    for title, part in parts.items():
        print(f"{title + ':':11} {', '.join(f'{name}={_text(value)}' for name, value in part.items())}")
    _print_schedule(detector)


def summary(saved: "Checkpoint") -> str:
    model, (low, high) = saved.detector, saved.link["snr"]
    branches = f" x {model['branches']} branches" if model["branches"] > 1 else ""
    return (
        f"{model['layers']} layers{branches}, learns {model['learn']}, {saved.link['channel']}, {low:g} to {high:g} dB"
    )


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _print_schedule(detector: "Unfolded") -> None:
    import torch

    table = detector.schedule(torch.empty(0))
    width = 9 * detector.qam.planes + 3
    names = list(detector.schedule.offsets)  # the learned scalars are the table's first
    for branch in range(detector.branches):
        print(f"\nBranch {branch + 1}, least significant plane first")
        print("layer" + "".join(f"{name:>{width + 2}}" for name in names))
        for layer, row in enumerate(table[:, : len(names), :, branch].tolist(), 1):
            cells = ("".join(f"{value:9.3g}" for value in planes) for planes in row)
            print(f"{layer:5}" + "".join(f"{cell:>{width + 2}}" for cell in cells))
