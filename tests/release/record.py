"""Store a release's answers, and its half-finished runs and sweeps.

`stored` came from commit bf6c17b, release 0.1.0, and is never made again:

    PYTHONPATH=THAT_CHECKOUT/src:tests python -m release.record
"""

import json
import shutil
from contextlib import chdir, suppress
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import torch
from release import command_uses, python_uses
from release.python_uses import RUNS, STORED, SWEEPS

import l2box

USES = python_uses.USES | command_uses.USES
COMMANDS = ("train", "ber", "detect", "draw", "tune", "bench", "list", "show")
# As a share of an array's largest entry, by precision: room for another processor's rounding.
TOLERANCE = {np.dtype("float32"): 5e-4, np.dtype("float64"): 1e-6}


def answers(use, uses=USES):
    """The answers of a use, as arrays. It runs in the current folder, which should be empty."""
    pairs = uses[use]()
    return {label: np.array(value.detach().numpy() if torch.is_tensor(value) else value) for label, value in pairs}


def assert_same_answers(found, folder, use):
    with np.load(folder / "answers.npz") as file:
        stored = {key.removeprefix(f"{use}: "): file[key] for key in file if key.startswith(f"{use}: ")}
    assert stored and list(found) == list(stored)
    for label, expected in stored.items():
        if expected.dtype.kind in "fc":
            tolerance = TOLERANCE[expected.real.dtype] * np.abs(expected).max()
            np.testing.assert_allclose(found[label], expected, rtol=0, atol=tolerance, err_msg=label, strict=True)
        else:
            np.testing.assert_array_equal(found[label], expected, err_msg=label, strict=True)


def store_half_a_run(name):
    draw, steps = l2box.Link.draw, iter(range(6))

    def draw_until_interrupted(link, *arguments, stream):
        if stream == "train" and next(steps, None) is None:
            raise KeyboardInterrupt
        return draw(link, *arguments, stream=stream)

    small = {"antennas": 6, "users": 4, "layers": 3, "learn": "all", "snr": "10:16", "validation_channels": 4}
    with patch.object(l2box.Link, "draw", draw_until_interrupted), suppress(KeyboardInterrupt):
        l2box.train(small | RUNS[name], out=name, steps=8, validate_every=4, progress=False)
    shutil.copytree(name, STORED / name, ignore=shutil.ignore_patterns("events.*", "untrained", "mmse", "hparams.*"))


def store_half_a_sweep(name):
    def interrupt(points):
        raise KeyboardInterrupt

    python_uses.sweep(name, progress=interrupt)
    shutil.copy(name, STORED)


def in_empty_folder(job, name):
    with TemporaryDirectory() as folder, chdir(folder):
        return job(name)


if __name__ == "__main__":
    torch.set_num_threads(1)
    STORED.mkdir()
    for name in RUNS:
        in_empty_folder(store_half_a_run, name)
    for name in SWEEPS:
        in_empty_folder(store_half_a_sweep, name)
    found = {f"{use}: {label}": value for use in USES for label, value in in_empty_folder(answers, use).items()}
    np.savez_compressed(STORED / "answers.npz", **found)
    names = {"l2box": l2box.__all__, "plots": l2box.plots.__all__, "sionna": l2box.sionna.__all__}
    flags = {name: command_uses.flags(name) for name in COMMANDS}
    (STORED / "names.json").write_text(json.dumps({"names": names, "flags": flags}) + "\n")
