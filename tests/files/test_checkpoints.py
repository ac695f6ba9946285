import random
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import l2box
from l2box.cli.main import main
from l2box.files.checkpoints import read_checkpoint
from l2box.problem import Problem
from l2box.training.config import merge, read_config

DATA = Path(__file__).parents[1] / "data"
FIXTURE = DATA / "checkpoint_v1.ckpt"


def edited(tmp_path, edit):
    content = torch.load(FIXTURE, weights_only=True)
    edit(content)
    torch.save(content, tmp_path / "edited.ckpt")
    return tmp_path / "edited.ckpt"


def test_version_1_gives_the_outputs_recorded_with_it():
    detector, recorded = l2box.load(FIXTURE), dict(np.load(DATA / "checkpoint_v1.npz"))
    y, h, n0 = recorded["y"], recorded["h"], recorded["n0"]
    np.testing.assert_allclose(detector.estimate(y, h), recorded["estimate"], atol=1e-4)
    # Those were the read-out's own LLRs, which today fall back to LMMSE's where the estimate may be wrong.
    y, h, x = (torch.as_tensor(each) for each in (y, h, recorded["estimate"]))
    problem = Problem(y[:, None], h, torch.as_tensor(n0).to(y.real).expand(len(y))[:, None])
    own = detector.readout(detector.qam, x[:, None], problem)[:, 0]
    np.testing.assert_allclose(own, recorded["llr"], rtol=1e-3, atol=1e-2)
    assert merge(read_checkpoint(FIXTURE).config) == merge(read_config(DATA / "config_v1.yaml"))


def test_version_2_gives_the_outputs_recorded_with_it():
    saved, recorded = read_checkpoint(DATA / "checkpoint_v2.ckpt"), dict(np.load(DATA / "checkpoint_v2.npz"))
    llr = l2box.load(saved.path).llr(recorded["y"], recorded["h"], recorded["n0"])
    np.testing.assert_allclose(llr, recorded["llr"], rtol=1e-3, atol=1e-2)
    assert (read_checkpoint(FIXTURE).kind, saved.kind) == ("unfolded", "oampnet")
    assert merge(saved.config) == merge(read_config(DATA / "config_v2.yaml"))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda c: c["l2box"].update(format_version=2, kind="os:system"), "damaged: kind"),
        (lambda c: c["l2box"].update(format_version=5), "newer format version 5"),
        (lambda c: c.pop("l2box"), "foreign"),
        (lambda c: c.update(code=Path("x")), "foreign"),
        (lambda c: c["l2box"]["detector"].update(layers=4), "do not fit"),
        (lambda c: c["l2box"]["detector"].update(layers=10**9), "damaged: layers must be at most"),
        (lambda c: c["state_dict"]["detector.readout.offsets"].fill_(torch.nan), "finite"),
    ],
)
def test_a_bad_checkpoint_is_told_apart(tmp_path, edit, message):
    with pytest.raises(ValueError, match=message):
        l2box.load(edited(tmp_path, edit))


@pytest.mark.parametrize(("cut", "message"), [(slice(900), "truncated"), (slice(9, None), "foreign")])
def test_other_files_are_told_apart(tmp_path, cut, message):
    (tmp_path / "x.ckpt").write_bytes(FIXTURE.read_bytes()[cut])
    with pytest.raises(ValueError, match=message):
        l2box.load(tmp_path / "x.ckpt")


def test_wrong_requests_are_named(tmp_path):
    with pytest.raises(ValueError, match="trained for 16-QAM, but qam is 64"):
        l2box.load(FIXTURE, qam=64)
    with pytest.raises(ValueError, match="unknown checkpoint option 'layers'"):
        l2box.load(FIXTURE, layers=2)
    with pytest.raises(ValueError, match=re.escape("best.ckpt")):
        l2box.load(tmp_path)


def test_damaged_bytes_give_the_same_weights_or_a_clear_error(tmp_path):
    rng, whole, path = random.Random(0), read_checkpoint(FIXTURE), tmp_path / "x.ckpt"
    refused = 0
    for _ in range(200):
        data = bytearray(FIXTURE.read_bytes())
        at = rng.randrange(len(data))
        data[at : at + rng.choice([1, 1, 50, len(data)])] = rng.randbytes(1)
        path.write_bytes(data)
        try:
            weights = l2box.load(path).state_dict()
            assert all(torch.equal(weights[name], value) for name, value in whole.weights.items())
        except ValueError as error:
            assert str(path) in str(error)
            refused += 1
    assert refused > 100


def test_damaged_entries_are_shown_or_refused(tmp_path, capsys):
    rng, statuses = random.Random(0), set()
    values = [None, -1, 2**70, 0.5, float("nan"), "x", [], [[]], {}, {1: 2}, torch.zeros(2), torch.zeros(2).to_sparse()]

    def damage(content):
        ours = content["l2box"]
        part = rng.choice([content, content["state_dict"], ours, ours["link"], ours["detector"], ours["validation"]])
        key = rng.choice(list(part))
        part.pop(key) if rng.random() < 0.2 else part.update({key: rng.choice(values)})

    for _ in range(200):
        statuses.add(status := main(["show", str(edited(tmp_path, damage))]))
        assert bool(status) == ("edited.ckpt" in capsys.readouterr().err)
    assert statuses == {0, 1}
