"""List the detectors, and the shipped configs and checkpoints."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command takes none."""


def run(args: argparse.Namespace) -> None:
    from l2box.catalog.kinds import DETECTORS, FREE_AFTER_TRAINING, PEERS, RECEIVER_OPTIONS
    from l2box.evaluation.table import format_rows
    from l2box.files.shipped import checkpoint_names, config_names
    from l2box.general.building import option_names

    options = {"general": FREE_AFTER_TRAINING, "receiver": RECEIVER_OPTIONS}
    options |= {name: tuple(option_names(kind)) for name, kind in DETECTORS.items()}
    checkpoints = sorted(checkpoint_names(), key=lambda name: not name.startswith("general"))
    sections = {
        "Detectors, with their options": [["", name, ", ".join(names)] for name, names in options.items()],
        "With Sionna installed": [["", ", ".join(PEERS)]],
        "Checkpoints": [["", name, *_summary(name)] for name in checkpoints],
        "Configs": [["", name] for name in config_names()],
    }
    print("\n\n".join(f"{title}\n{format_rows(rows, left=range(4))}" for title, rows in sections.items()))


def _summary(name: str) -> list[str]:
    """A checkpoint's model, and what it was trained on."""
    from l2box.files.checkpoints import read_checkpoint

    saved = read_checkpoint(name)
    options, link = saved.detector, saved.link
    if saved.kind == "receiver":
        return ["a receiver, from pilots", link.get("slot", "a mixture of slots")]
    model = f"{options['layers']} layers" + (f" x {options['branches']}" if options.get("branches", 1) > 1 else "")
    model += f", learns {options['learn']}" if saved.kind == "unfolded" else f" of {saved.kind}"
    model += f", search {options['search']}" if options.get("search") else ""
    if "antennas" not in link:
        return [model, "a mixture of links"]
    return [model, "{}, {:g} to {:g} dB".format(link["channel"], *link["snr"])]
