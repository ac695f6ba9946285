"""Store the answers of release 83a4314, and the files that it wrote.

`stored` is never made again:

    PYTHONPATH=THAT_CHECKOUT/src:tests python -m release.second.record
"""

import inspect
import json
import pkgutil
import re
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from release import record
from release.command_uses import flags
from release.second import exact_uses, quality
from release.second.exact_uses import GENERAL, ORDERS, STORED, SWEEPS, USES

import l2box

CHECKOUT = Path(l2box.__file__).parents[2]
RUNS = {
    "run-general": {"init": "general-16qam", "channel": "kronecker", "antennas": 8, "users": 6, "lr": 0.003},
    "run-mixture": {
        "detector": "oampnet:layers=3",
        "users": "2..4",
        "antennas_per_user": "1..2",
        "mixture": [{"name": "plain", "weight": 2}, {"channel": "kronecker:rx=0..0.9", "power_spread": "0..6"}],
    },
}


def store_half_a_run(name):
    from lightning.pytorch import Callback

    class Interrupt(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 3:
                raise KeyboardInterrupt

    small = {"steps": 4, "validate_every": 2, "validation_channels": 8, "progress": False}
    with suppress(KeyboardInterrupt):
        l2box.train(out=name, callbacks=[Interrupt()], **RUNS[name], **small)
    (STORED / name).mkdir()
    for file in ("best.ckpt", "last.ckpt", "config.yaml"):
        shutil.copy(Path(name, file), STORED / name)


def store_half_a_sweep(name):
    def interrupt(points):
        raise KeyboardInterrupt

    exact_uses.sweep(name, progress=interrupt)
    shutil.copy(name, STORED)


def store_files():
    shutil.copy(CHECKOUT / "checkpoints" / GENERAL.name, GENERAL)
    l2box.export.write(l2box.load("general"), STORED / "general.json")
    own = exact_uses.Descent()
    own.steps.data = torch.linspace(0.1, 0.4, 4)
    l2box.save(own, STORED / "own.ckpt")
    link = l2box.Link(6, 4, ORDERS, vectors_per_channel=5, estimation_error=-30)
    l2box.signals.draw_file(STORED / "signals.mat", link, snr=14, vectors=20, batch_axis="last")


def arguments(name):
    """Each argument's name, kind and default."""
    parameters = inspect.signature(pkgutil.resolve_name(name)).parameters.values()
    return [[each.name, each.kind.name, repr(each.default)] for each in parameters]


def reference():
    """All that the release's docs/api.md lists."""
    _, functions, detector, values = (CHECKOUT / "docs/api.md").read_text(encoding="utf-8").split("\n## ")

    def rows(section):
        lines = (line for line in section.splitlines() if line.startswith("| `"))
        return [[re.findall("`(.*?)`", cell) for cell in line.split("|")[1:-1]] for line in lines]

    members = {"l2box.Detector": [name for names, _ in rows(detector) for name in names]}
    members |= {name: listed for (name,), _, listed in rows(values)}
    methods = [f"{kind}.{name}" for kind, names in members.items() for name in names]
    methods = [name for name in methods if inspect.isroutine(getattr(*_owner_and_member(name), None))]
    signatures = {name: arguments(name) for name in (*(row[0][0] for row in rows(functions)), *methods)}
    return {"arguments": signatures, "members": members}


def _owner_and_member(name):
    owner, _, member = name.rpartition(".")
    return pkgutil.resolve_name(owner), member


def losses(case):
    return quality.losses(*quality.CASES[case]())


def answers(use):
    return record.answers(use, USES)


if __name__ == "__main__":
    torch.set_num_threads(1)
    STORED.mkdir()
    store_files()
    for name in RUNS:
        record.in_empty_folder(store_half_a_run, name)
    for name in SWEEPS:
        record.in_empty_folder(store_half_a_sweep, name)
    found = {f"{use}: {key}": value for use in USES for key, value in record.in_empty_folder(answers, use).items()}
    np.savez_compressed(STORED / "answers.npz", **found)
    measured = {case: record.in_empty_folder(losses, case) for case in quality.CASES}
    (STORED / "quality.json").write_text(json.dumps(measured, indent=1) + "\n")
    names = reference() | {"flags": {name: flags(name) for name in (*record.COMMANDS, "export")}}
    (STORED / "names.json").write_text(json.dumps(names) + "\n")
