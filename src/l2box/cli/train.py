"""Train a detector, and compare it with the baselines on fresh draws.

Flags override CONFIG. DIR receives best.ckpt, last.ckpt, config.yaml and the TensorBoard events.
"""

import argparse
import shlex
import sys
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from l2box.syntax import parse_value
from l2box.training.settings import KEYS, TRAINER_OPTIONS, Settings

if TYPE_CHECKING:
    from l2box.files.checkpoints import Checkpoint
    from l2box.training.run import Run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="a YAML file, or a name from `l2box list`")
    parser.add_argument("--out", required=True, metavar="DIR", help="the run's folder")
    parser.add_argument("--resume", action="store_true", help="continue the run in DIR, or start it if there is none")
    parser.add_argument("--no-compare", action="store_true", help="skip the comparison at the end")
    groups: dict[str, Any] = {}
    for setting in (each for each in fields(Settings) if each.metadata):
        title, about, flag = (setting.metadata[key] for key in ("group", "help", "flag"))
        if title not in groups:
            groups[title] = parser.add_argument_group(f"{title} (defaults in brackets)")
        form = {"action": argparse.BooleanOptionalAction} if setting.type is bool else {"type": parse_value}
        default = "" if setting.default in (None, ()) else f" ({str(setting.default).lower()})"
        name = f"--{setting.name.replace('_', '-')}"
        groups[title].add_argument(name, default=argparse.SUPPRESS, help=about + default, **form | flag)
    group = parser.add_argument_group("options of Lightning's Trainer")
    for name in TRAINER_OPTIONS:
        group.add_argument(f"--trainer.{name}", type=parse_value, default=argparse.SUPPRESS, metavar="VALUE")


def run(args: argparse.Namespace) -> None:
    from l2box.training.run import Run

    given = vars(args)
    settings = {name: given[name] for name in KEYS if name in given}
    if trainer := {name: given[f"trainer.{name}"] for name in TRAINER_OPTIONS if f"trainer.{name}" in given}:
        settings["trainer"] = trainer
    training = Run(args.config, args.out, args.resume, settings)
    try:
        training.execute(progress=True)
    except KeyboardInterrupt:
        print("\nAdd --resume to continue from the last checkpoint.", file=sys.stderr)
        raise
    if training.config.is_first_process():
        _report(training, compare=not args.no_compare)


def _report(training: "Run", compare: bool) -> None:
    from l2box.files.checkpoints import BEST, read_checkpoint

    folder, steps = training.folder, training.config.steps
    saved = read_checkpoint(folder / BEST)
    print(f"{folder / BEST}: step {saved.step}, validation BER {saved.validation['ber']:.2e}", flush=True)
    if training.step < steps:
        print(f"Stopped at step {training.step} of {steps}. Add --resume to continue.")
        return
    if saved.step == 0:
        print("Training did not beat its starting point. Try a smaller --lr, more --steps or another --snr.")
    if compare:
        _print_comparison(training, saved)
    print(f"See the curves with: tensorboard --logdir {shlex.quote(str(folder))}")


def _print_comparison(training: "Run", saved: "Checkpoint") -> None:
    from l2box.evaluation.table import format_rows
    from l2box.training.comparison import compare_run

    print("Comparing with the baselines...", file=sys.stderr)
    result = compare_run(training.job, saved)
    where = "at {:g} to {:g} dB".format(*saved.link["snr"]) if "snr" in saved.link else "from the mixture"
    print(f"\nOn {result.counts['trained'].vectors:,} fresh vectors {where}:")
    rows = [["", "BER", "SER", "bit errors"]]
    for name, counts in result.counts.items():
        rates = (f"{rate:.2e}" if rate else "-" for rate in (counts.ber, counts.ser))
        rows.append([name, *rates, f"{counts.bit_errors:,}"])
    print(format_rows(rows))
    print(f"The best constants are {result.best_constants}\n" if result.best_constants else "")
