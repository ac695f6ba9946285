"""Whatever was released gives the answers that it gave then. Mend a failure in the code, never in `stored`."""

import json
import os
import subprocess
import sys

import pytest
from release.command_uses import flags
from release.python_uses import STORED
from release.record import USES, answers, assert_same_answers

import l2box

RELEASED = json.loads((STORED / "names.json").read_text())
SIONNA_EP = "named-sionna-ep"


@pytest.mark.parametrize("use", [use for use in USES if use != SIONNA_EP])
def test_the_answers_are_the_stored_ones(use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setitem(sys.modules, "my_module", None)  # so that the user's module is forgotten afterwards
    del sys.modules["my_module"]
    assert_same_answers(answers(use), STORED, use)


def test_sionnas_ep_gives_the_stored_answers_with_the_rounding_pinned():
    """It magnifies rounding ten billion times, so it gets a process in which every x86 processor rounds alike."""
    pinned = {"MKL_CBWR": "COMPATIBLE", "ATEN_CPU_CAPABILITY": "default", "OMP_NUM_THREADS": "1"}
    code = f"from release.record import *; assert_same_answers(answers({SIONNA_EP!r}), STORED, {SIONNA_EP!r})"
    subprocess.run([sys.executable, "-c", code], env=os.environ | pinned, cwd=STORED.parents[1], check=True)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_is_still_there(command):
    assert set(RELEASED["flags"][command]) <= set(flags(command))


@pytest.mark.parametrize("name", RELEASED["names"])
def test_every_name_is_still_there(name):
    module = l2box if name == "l2box" else getattr(l2box, name)
    assert set(RELEASED["names"][name]) <= {each for each in module.__all__ if hasattr(module, each)}
