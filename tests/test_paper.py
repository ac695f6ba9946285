"""The committed results in docs/paper are those of today's detectors and checkpoints."""

import importlib.util
import json
import shutil
from pathlib import Path

import pytest

import l2box

PAPER = Path(__file__).parents[1] / "docs" / "paper"


@pytest.fixture(scope="module")
def reproduce():
    spec = importlib.util.spec_from_file_location("reproduce", PAPER / "reproduce.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="module")
def detectors(reproduce):
    assert json.loads((PAPER / "tuned.json").read_text()).keys() == reproduce.TUNING.keys()
    return {label: reproduce.tuned(PAPER, label) for label in reproduce.DETECTORS}


def test_every_curve_is_of_the_detector_as_shipped(reproduce, detectors):
    recorded = l2box.Results.load(PAPER / "ber.json")
    assert recorded.settings["detectors"].keys() == detectors.keys()
    assert reproduce.unchanged(recorded, detectors).keys() == detectors.keys(), "run python docs/paper/reproduce.py"


def test_a_point_of_the_main_curves_counts_again_as_recorded(reproduce, detectors):
    recorded = l2box.Results.load(PAPER / "ber.json")
    chosen = {label: detectors[label] for label in ("l2-box ADMM", "PS-ADMM", "VAMP")}
    for point in l2box.ber(chosen, reproduce.LINK, 14, min_errors=recorded.settings["min_errors"]):
        assert point.bit_errors == pytest.approx(recorded.curve(point.detector)[0].bit_errors, rel=0.02)


def test_a_sweep_is_continued_but_for_a_detector_that_changed(reproduce, tmp_path):
    def run(rho):
        detectors = {"zf": l2box.load("zf"), "admm": l2box.load("admm", rho=rho)}
        return reproduce.sweep(tmp_path / "a.json", detectors, l2box.Link(4, 3), "12", max_vectors=200)

    first, second = run(0.2), run(5)
    assert second.curve("zf") == first.curve("zf")  # the seconds too, so it was not run again
    assert second.curve("admm")[0].bit_errors > first.curve("admm")[0].bit_errors


def test_a_figure_is_redrawn_from_its_counts(reproduce, tmp_path, capsys):
    for name in ("tuned.json", "residual.json"):
        shutil.copy(PAPER / name, tmp_path)
    reproduce.residual_figure(tmp_path)
    assert (tmp_path / "residual.png").read_bytes().startswith(b"\x89PNG")
    assert not capsys.readouterr().err
