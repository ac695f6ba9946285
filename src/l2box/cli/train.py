"""Train a schedule, and compare it with the baselines on fresh draws.

Flags override CONFIG. DIR receives best.ckpt, last.ckpt, config.yaml and the TensorBoard events.
"""

import argparse
import shlex
import sys
from pathlib import Path
from typing import Any

from l2box.cli.link_flags import add_link_flags, link_options
from l2box.syntax import parse_value

_SWITCH = {"action": argparse.BooleanOptionalAction}
_MODEL: dict[str, dict[str, Any]] = {
    "layers": {"type": int, "help": "unrolled iterations (20)"},
    "learn": {"choices": ("penalties", "all"), "help": "which scalars to learn (penalties)"},
    "rho_box": {"type": parse_value, "help": "the untrained rho_1q, such as 0.27,0.39"},
    "rho_sphere": {"type": parse_value, "help": "the untrained rho_2q"},
    "equilibrate": _SWITCH | {"help": "for users of unequal power"},
    "branches": {"type": int, "help": "schedules that share one factorisation (1)"},
    "guard": _SWITCH | {"help": "add the least-squares solution as a candidate"},
}
_TRAINING: dict[str, dict[str, Any]] = {
    "snr": {"help": "dB; drawn uniformly between the ends (17:23)"},
    "steps": {"type": int, "help": "optimiser steps (1000)"},
    "seed": {"type": int, "help": "of every draw (0)"},
    "lr": {"type": float, "help": "the peak learning rate (0.05, or 0.02 with --learn all)"},
    "channels_per_step": {"type": int, "metavar": "N", "help": "for each process (8)"},
    "loss_floor": {"type": float, "help": "a cross-entropy below this counts as solved (0.003)"},
    "llr_weight": {"type": float, "help": "how much the soft output's loss moves the layers (0)"},
    "staircase": _SWITCH | {"help": "with --learn all, start from the staircase schedule (on)"},
    "freeze": {"metavar": "NAMES", "help": "scalars to leave as they start, such as carry,look_ahead"},
    "init": {"metavar": "CKPT", "help": "start from this checkpoint; without CONFIG, take its settings too"},
    "validate_every": {"type": int, "metavar": "STEPS", "help": "validate and save this often (100)"},
    "validation_channels": {"type": int, "metavar": "N", "help": "the size of the validation set (128)"},
}
_TRAINER = ("accelerator", "devices", "num_nodes", "strategy", "max_time", "profiler", "log_every_n_steps")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="a YAML file, or a name from `l2box list`")
    parser.add_argument("--out", required=True, metavar="DIR", help="the run's folder")
    parser.add_argument("--resume", action="store_true", help="continue the run in DIR")
    parser.add_argument("--no-compare", action="store_true", help="skip the comparison at the end")
    add_link_flags(parser)
    for title, flags in (("model", _MODEL), ("training", _TRAINING)):
        group = parser.add_argument_group(f"{title} (defaults in brackets)")
        for name, keywords in flags.items():
            group.add_argument(f"--{name.replace('_', '-')}", **keywords)
    group = parser.add_argument_group("options of Lightning's Trainer")
    for name in _TRAINER:
        group.add_argument(f"--trainer.{name}", type=parse_value, metavar="VALUE")


def run(args: argparse.Namespace) -> None:
    from l2box.training.run import Run

    given = {name: value for name, value in vars(args).items() if value is not None}
    settings = link_options(args) | {name: given[name] for name in (*_MODEL, *_TRAINING) if name in given}
    if trainer := {name: given[f"trainer.{name}"] for name in _TRAINER if f"trainer.{name}" in given}:
        settings["trainer"] = trainer
    job = Run(args.config, args.out, args.resume, settings)
    try:
        best = job.execute(progress=True)
    except KeyboardInterrupt:
        print("\nAdd --resume to continue from the last checkpoint.", file=sys.stderr)
        raise
    if job.config.is_first_process():
        _report(best, compare=not args.no_compare)


def _report(best: Path, compare: bool) -> None:
    from l2box.files.checkpoints import LAST, read_checkpoint

    saved = read_checkpoint(best)
    print(f"{best}: step {saved.step}, validation BER {saved.validation['ber']:.2e}", flush=True)
    if (reached := read_checkpoint(best.parent / LAST).step) < saved.config["steps"]:
        print(f"Stopped at step {reached} of {saved.config['steps']}. Add --resume to continue.")
        return
    if saved.step == 0:
        print("Training did not beat its starting point. Try a smaller --lr, more --steps or another --snr.")
    if compare:
        from l2box.training.comparison import compare_run

        print("Tuning constant penalties to compare with...", file=sys.stderr)
        result = compare_run(saved)
        low, high = saved.link["snr"]
        print(f"\nOn {result.counts['trained'].vectors:,} fresh vectors at {low:g} to {high:g} dB:")
        print(f"{'':16}{'BER':>10}{'SER':>10}{'bit errors':>12}")
        for name, counts in result.counts.items():
            rates = (f"{rate:.2e}" if rate else "-" for rate in (counts.ber, counts.ser))
            print(f"{name:16}{''.join(f'{rate:>10}' for rate in rates)}{counts.bit_errors:>12,}")
        print(f"The best constants are {result.best_constants}\n")
    print(f"See the curves with: tensorboard --logdir {shlex.quote(str(best.parent))}")
