"""Whatever was released gives the answers that it gave then. Mend a failure in the code, never in `stored`."""

import json
import sys

import numpy as np
import pytest
from release.command_uses import flags
from release.python_uses import STORED
from release.record import USES, answers

import l2box

RELEASED = json.loads((STORED / "names.json").read_text())
# As a share of an array's largest entry, by precision: room for another processor's rounding.
TOLERANCE = {np.dtype("float32"): 5e-4, np.dtype("float64"): 1e-6}


@pytest.mark.parametrize("use", USES)
def test_the_answers_are_the_stored_ones(use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setitem(sys.modules, "my_module", None)  # so that the user's module is forgotten afterwards
    del sys.modules["my_module"]
    found = answers(use)
    with np.load(STORED / "answers.npz") as file:
        stored = {key.removeprefix(f"{use}: "): file[key] for key in file if key.startswith(f"{use}: ")}
    assert stored and list(found) == list(stored)
    for label, expected in stored.items():
        if expected.dtype.kind in "fc":
            tolerance = TOLERANCE[expected.real.dtype] * np.abs(expected).max()
            np.testing.assert_allclose(found[label], expected, rtol=0, atol=tolerance, err_msg=label, strict=True)
        else:
            np.testing.assert_array_equal(found[label], expected, err_msg=label, strict=True)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_is_still_there(command):
    assert set(RELEASED["flags"][command]) <= set(flags(command))


@pytest.mark.parametrize("name", RELEASED["names"])
def test_every_name_is_still_there(name):
    module = l2box if name == "l2box" else getattr(l2box, name)
    assert set(RELEASED["names"][name]) <= {each for each in module.__all__ if hasattr(module, each)}
