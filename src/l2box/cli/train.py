"""Train a detector, and compare it with the baselines on fresh draws.

Flags override CONFIG. DIR receives best.ckpt, last.ckpt, config.yaml and the TensorBoard events.
"""

import argparse
import shlex
import sys
from typing import TYPE_CHECKING

from l2box.cli.flags import add_flags, given
from l2box.training.settings import DrawSettings, RunSettings, TrainerOptions, TrainingSettings, UnfoldedSettings

if TYPE_CHECKING:
    from l2box.files.checkpoints import Checkpoint
    from l2box.training.run import Run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="a YAML file, or a name from `l2box list`")
    parser.add_argument("--out", required=True, metavar="DIR", help="the run's folder")
    parser.add_argument("--resume", action="store_true", help="continue the run in DIR, or start it if there is none")
    parser.add_argument("--no-compare", action="store_true", help="skip the comparison at the end")
    add_flags(parser.add_argument_group("link"), DrawSettings)
    add_flags(parser.add_argument_group("the unfolded detector"), UnfoldedSettings)
    add_flags(parser.add_argument_group("training"), TrainingSettings)
    add_flags(parser.add_argument_group("Lightning's Trainer"), TrainerOptions, "trainer.")


def run(args: argparse.Namespace) -> None:
    from l2box.training.run import Run

    settings = given(args, RunSettings)
    if trainer := given(args, TrainerOptions, "trainer."):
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
        print("Training did not beat its starting point. Try more --steps, a smaller --lr or another --snr.")
    if compare:
        _print_comparison(training, saved)
    print(f"See the curves with: tensorboard --logdir {shlex.quote(str(folder))}")


def _print_comparison(training: "Run", saved: "Checkpoint") -> None:
    from l2box.evaluation.table import format_rows
    from l2box.training.comparison import compare_run

    print("Comparing with the baselines...", file=sys.stderr)
    errors, constants = compare_run(training, saved)
    where = "at {:g} to {:g} dB".format(*saved.link["snr"]) if "snr" in saved.link else "from the mixture"
    print(f"\nOn {errors['trained'].vectors:,} fresh vectors {where}:")
    rows = [["", "BER", "SER", "bit errors"]]
    for name, counts in errors.items():
        rates = (f"{rate:.2e}" if rate else "-" for rate in (counts.ber, counts.ser))
        rows.append([name, *rates, f"{counts.bit_errors:,}"])
    print(format_rows(rows))
    print(f"The best constants are {constants}\n" if constants else "")
