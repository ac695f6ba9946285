"""Release 83a4314 keeps working. Mend a failure in the code, never in `stored`."""

import json
import pkgutil

import pytest
import torch
from release.command_uses import flags
from release.python_uses import signals
from release.record import assert_same_answers
from release.second import quality, record
from release.second.exact_uses import GENERAL, STORED, USES

import l2box

RELEASED = json.loads((STORED / "names.json").read_text())
QUALITY = json.loads((STORED / "quality.json").read_text())
STANDARD_ERRORS = 3


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def worse(found, released):
    limits = {name: mean + STANDARD_ERRORS * error for name, (mean, error) in released.items()}
    return {name: (found[name][0], limit) for name, limit in limits.items() if not found[name][0] <= limit}


@pytest.mark.parametrize("use", USES)
def test_the_answers_are_the_stored_ones(use):
    assert_same_answers(record.answers(use), STORED, use)


@pytest.mark.parametrize("case", QUALITY)
def test_a_search_is_no_worse_than_it_was(case):
    assert worse(record.losses(case), QUALITY[case]) == {}


def test_a_weaker_detector_would_be_noticed():
    found = quality.losses(*quality.detected("ep", *quality.LINKS["8x8"]))
    assert list(worse(found, QUALITY["general, 8x8"])) == ["symbol errors", "lost bits"]


@pytest.mark.parametrize("source", ["general", GENERAL], ids=["shipped", "released"])
def test_general_still_shows_its_layers_and_has_gradients(source):
    detector, (y, h, n0) = l2box.load(source), signals()
    layers = detector.detection(y, h, n0, by_layer=True).layers
    trace = detector.trace(y, h)
    assert layers.shape == (3, 2, 4, len(trace), 1) and len(trace) == detector.options["layers"]
    torch.testing.assert_close(trace[-1].estimate, layers[..., -1, 0])
    assert {"search", "restarts", "shallow", "guard", "tolerance", "backend"} <= detector.options.keys()
    assert detector.takes_prior and detector.takes_mixed_orders and detector.has_layers

    assert not any(each.requires_grad for each in detector.parameters())
    detector.requires_grad_().llr(y.requires_grad_(), h.requires_grad_(), n0).sigmoid().sum().backward()
    learned = torch.cat([each.grad.flatten() for each in detector.parameters() if each.grad is not None])
    assert all(each.isfinite().all() and each.any() for each in (y.grad, h.grad, learned))


@pytest.mark.parametrize("name", RELEASED["arguments"])
def test_every_argument_keeps_its_place_and_its_default(name):
    released, today = RELEASED["arguments"][name], record.arguments(name)
    assert [each for each in released if each not in today] == []
    positional = [each for each in released if each[1].startswith("POSITIONAL")]
    assert today[: len(positional)] == positional


@pytest.mark.parametrize("name", RELEASED["members"])
def test_every_member_is_still_there(name):
    kind = pkgutil.resolve_name(name)
    present = dir(kind()) if kind is l2box.Detector else [*dir(kind), *kind.__annotations__]
    assert set(RELEASED["members"][name]) <= set(present)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_is_still_there(command):
    assert set(RELEASED["flags"][command]) <= set(flags(command))
