"""List the detectors, and the shipped configs and checkpoints."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command takes none."""


def run(args: argparse.Namespace) -> None:
    from l2box.catalog import DETECTORS, PEERS, option_names
    from l2box.cli.show import summary
    from l2box.files.checkpoints import read_checkpoint
    from l2box.files.shipped import checkpoint_names, config_names

    print("Detectors, with their options")
    for name, kind in DETECTORS.items():
        print(f"  {name:10} {', '.join(option_names(kind))}".rstrip())
    print(f"\nWith Sionna installed\n  {', '.join(PEERS)}\n\nCheckpoints")
    for name in checkpoint_names():
        print(f"  {name:22} {summary(read_checkpoint(name))}")
    print("\nConfigs")
    for name in config_names():
        print(f"  {name}")
