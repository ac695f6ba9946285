"""The fingerprint sees every edit that can change the answers of a user's code, and no other edit."""

import argparse
import dataclasses
import importlib
import json
import sys
import types

import pytest
import torch

import l2box
from l2box.evaluation.fingerprint import fingerprint
from l2box.evaluation.functions import FunctionDetector

HELPER = "LIMIT = 2.0\nUNUSED = 1\ndef clip(x):\n    return x.real.clamp(-LIMIT, LIMIT) + 1j * x.imag\n"
OWN = '''
import functools, torch, l2box
import helper
SNRS, RIDGE, TABLE = [10], 0.5, torch.tensor([1.0, 1.5])
def solve(y, h, power=1):
    """Least squares."""
    return torch.linalg.solve(h.mH @ h + RIDGE**power * torch.eye(h.shape[-1]), h.mH @ y[..., None])[..., 0]
@torch.no_grad()
def function(y, h, n0):
    return helper.clip(TABLE[0] * solve(y, h))  # clipped
def made(gain):
    return lambda y, h, n0: gain * function(y, h, n0)
closure = made(1.25)
bound = functools.partial(lambda y, h, n0, gain: gain * function(y, h, n0), gain=1.25)
class Base(l2box.Detector):
    def solve(self, y, h, n0):
        return self.gain * function(y, h[:, None], n0)
class Mine(Base):
    def __init__(self, gain):
        super().__init__()
        self.gain = gain
built = Mine(1.25)
'''
NAMES = ("function", "closure", "bound", "built")


@pytest.fixture
def written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(name, old="", new=""):
        for module, text in {"helper": HELPER, "own": OWN}.items():
            (tmp_path / f"{module}.py").write_text(text.replace(old, new) if old else text)
            sys.modules.pop(module, None)
        found = getattr(importlib.import_module("own"), name)
        return found if isinstance(found, l2box.Detector) else FunctionDetector(found)

    yield load
    del sys.modules["own"], sys.modules["helper"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "edit", [("0.5", "0.6"), ("1.0,", "1.1,"), ("power=1", "power=2"), (" + RIDGE", " - RIDGE"), ("2.0", "3.0")]
)
def test_an_edit_to_anything_that_it_reaches_is_seen(written, name, edit):
    assert fingerprint(written(name)) != fingerprint(written(name, *edit))


@pytest.mark.parametrize("name", NAMES[1:])
def test_a_value_that_it_was_built_with_is_seen(written, name):
    assert fingerprint(written(name)) != fingerprint(written(name, "1.25", "1.3"))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "edit",
    [
        ("[10]", "[10, 12]"),
        ("# clipped", ""),
        ("Least", "Plain"),
        ("import helper", "\n\nimport helper"),
        ("D = 1", "D = 2"),
    ],
)
def test_other_edits_are_not(written, name, edit):
    assert fingerprint(written(name)) == fingerprint(written(name, *edit))


@pytest.mark.parametrize("name", ["function", "built"])
def test_a_sweep_continues_until_the_code_is_edited(written, name):
    def sweep(detector, vectors):
        return l2box.ber({"mine": detector}, l2box.Link(4, 2), 0, max_vectors=vectors, out="a.json", resume=True)

    sweep(detector := written(name), 10)
    assert sweep(detector, 20).points[0].vectors == 20 and sweep(written(name), 30).points[0].vectors == 30
    with pytest.raises(ValueError, match="json: mine has changed"):
        sweep(written(name, "0.5", "5.0"), 40)


def test_the_code_inside_a_receiver_counts():
    class Soft(l2box.Detector):
        def solve_llr(self, y, h, n0):
            return self.scale * torch.ones(*y.shape[:2], h.shape[-1], 4)

    first, second = Soft(), Soft()
    first.scale, second.scale = 1, 2
    assert fingerprint(l2box.Receiver(first)) != fingerprint(l2box.Receiver(second))


@pytest.mark.parametrize(
    "kind", [argparse.Namespace, types.SimpleNamespace, dataclasses.make_dataclass("Slots", ["gain"], slots=True)]
)
def test_a_value_in_any_container_is_seen(kind):
    settings = kind(gain=1.0)
    detector = FunctionDetector(lambda y, h, n0: settings.gain * y)
    before = fingerprint(detector)
    assert fingerprint(detector) == before
    settings.gain = 2.0
    assert fingerprint(detector) != before


def test_a_value_that_cannot_be_read_counts_as_changed():
    sparse = torch.eye(2).to_sparse()
    assert fingerprint(detector := FunctionDetector(lambda y, h, n0: y @ sparse)) == fingerprint(detector)
    unset = FunctionDetector(lambda y, h, n0: later)
    assert fingerprint(unset) != fingerprint(unset)
    later = None


def test_a_variant_is_seen_inside_a_search_and_on_an_instance():
    def variant(gain):
        model = l2box.load("unfolded:layers=2:search=4")
        model.unfolded.project_box = lambda v, bound, layer: gain * v
        return fingerprint(model)

    assert variant(1) == variant(1) != variant(2)


@pytest.mark.parametrize("is_old", [False, True])
def test_a_sweep_continues_until_its_channel_function_is_edited(is_old, tmp_path):
    def sweep(offset, vectors):
        def channel(count, generator):
            return torch.randn(count, 4, 2, dtype=torch.complex64, generator=generator) + offset

        link = l2box.Link(4, 2, channel=channel)
        l2box.ber({"mmse": l2box.load("mmse")}, link, 10, min_errors=0, max_vectors=vectors, out=path, resume=True)
        if is_old:
            content = json.loads(path.read_text())
            del content["settings"]["link"]["channel_function"]
            path.write_text(json.dumps(content))

    path = tmp_path / "a.json"
    sweep(0, 100)
    sweep(0, 200)
    with pytest.raises(ValueError, match="cannot continue"):
        sweep(3, 300)


def test_a_channel_file_is_known_by_its_content(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.save({"h": l2box.Link(4, 2).draw(40, 10).h}, "site.pt")
    for name, vectors in ("site.pt", 10), (str(tmp_path / "site.pt"), 20):
        link = l2box.Link(4, 2, channel=name)
        (point,) = l2box.ber({"zf": l2box.load("zf")}, link, 10, max_vectors=vectors, out="a.json", resume=True)
    assert point.vectors == 20
