import os
import shutil
import sys

import numpy as np
import pytest
import torch

import l2box
from l2box.catalog import Spec, specs
from l2box.catalog.kinds import GENERAL
from l2box.catalog.links import link_for, trained_snr
from l2box.cli.main import main
from l2box.files import shipped
from l2box.link import names

MINE = """
import torch, l2box

class Mine(l2box.Detector):
    def __init__(self, qam=16, steps=2, damping=1.0):
        super().__init__(qam)
        self.steps, self.damping = steps, damping
        self.gain = torch.nn.Parameter(torch.ones(steps))

    @property
    def options(self):
        return super().options | {"steps": self.steps, "damping": self.damping}

    def solve(self, y, h, n0):
        return self.damping * self.gain.prod() * torch.linalg.lstsq(h, y.mT).solution.mT
"""
BATCH = l2box.Link(6, 3).draw(4, 20)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])


@pytest.fixture
def mine(tmp_path):
    """A user's class, and a tuned detector of it in mine.ckpt."""
    (tmp_path / "my_models.py").write_text(MINE)
    detector = l2box.load("my_models:Mine:steps=3", qam=4, damping=0.5)
    detector.gain.data = torch.tensor([2.0, 3.0, 0.25])
    l2box.save(detector, "mine.ckpt")
    yield type(detector)
    del sys.modules["my_models"]


@pytest.fixture
def stand_ins(tmp_path, monkeypatch):
    """Small checkpoints under the names of `general`, each with as many layers as its order has bit planes."""
    for order, name in GENERAL.items():
        detector = l2box.load("unfolded", qam=order, layers=order.bit_length() // 2, guard=True)
        detector.trained_on = {"qam": order, "mixture": ["square", "tall"]}
        l2box.save(detector, tmp_path / "checkpoints" / f"{name}.ckpt")
    monkeypatch.setattr(shipped, "_folder", lambda kind: tmp_path / kind)


def test_a_spec_is_its_keywords():
    assert l2box.load("kbest:k=64:qam=qpsk").options == l2box.load("kbest", 4, k=64).options == {"qam": 4, "k": 64}
    assert l2box.load("ep:qam=4,64", qam=[4, 64], iterations=3).qam.plain == [4, 64]
    assert l2box.load("64x32-16qam:guard=true").guard


@pytest.mark.parametrize(
    ("source", "keywords", "message"),
    [
        ("kbest:k=64", {"k": 3}, "k is given twice"),
        ("kbest:64", {}, "options are written name=value"),
        ("generl", {}, "did you mean 'general'"),
        ("ep:qam=4", {"qam": 16}, "detects 4-QAM, but qam is 16"),
        ("ep:qam=16", {"qam": [4, 16]}, "detects 16-QAM, but qam is 4,16"),
        ("64x32-16qam", {"qam": [4, 4]}, "the highest of a list must be the checkpoint's"),
        ("64x32-16qam", {"qam": [16, 64]}, "trained for 16-QAM"),
        ("64x32-16qam:layers=3", {}, "unknown checkpoint option 'layers'"),
        ("mmse", {"into": l2box.Detector}, "mmse is no checkpoint"),
        ("64x32-16qam", {"into": "mine"}, "into must be an l2box.Detector"),
    ],
)
def test_bad_specs(source, keywords, message):
    with pytest.raises(ValueError, match=message):
        l2box.load(source, **keywords)


def test_a_checkpoint_takes_an_order_for_each_user():
    batch = l2box.Link(16, 4, qam=[4, 16, 4, 16]).draw(20, 30)
    detector = l2box.load("64x32-16qam-plus", qam=[4, 16, 4, 16], backend="torch")
    assert torch.equal(detector.bits(batch.y, batch.h), batch.bits)
    assert l2box.load(l2box.save(detector, "mixed.ckpt")).qam.plain == [4, 16, 4, 16]
    assert l2box.load("mixed.ckpt", qam=16).qam.plain == 16


@pytest.mark.usefixtures("stand_ins")
def test_the_highest_order_picks_general():
    assert [l2box.load("general", qam).layers for qam in (None, "QPSK", [4, 64, 16], 256)] == [2, 1, 3, 4]
    detector = l2box.load("general:qam=4,256:guard=false")
    assert (detector.layers, detector.qam.plain, detector.guard) == (4, [4, 256], False)


@pytest.mark.usefixtures("stand_ins")
def test_a_mixture_settles_only_its_order(capsys):
    assert link_for([Spec("general"), Spec("mmse")]) == l2box.Link()
    assert link_for([Spec("general"), Spec("general-64qam")], users=3) == l2box.Link(users=3, qam=64)
    assert trained_snr([l2box.load("general")]) is None
    assert main(["list"]) == main(["show", "general"]) == 0
    printed = capsys.readouterr().out
    assert "a mixture of links" in printed and "mixture=[square, tall]" in printed


def test_the_first_checkpoint_gives_the_link():
    detectors = [Spec("mmse"), l2box.load("64x16-16qam-plus-umi"), Spec("16x16-16qam")]
    assert link_for(detectors, channel="rician", users=8) == l2box.Link(64, 8, channel="rician")
    assert link_for(detectors) == l2box.Link(64, 16, channel="umi", power_control=True)
    assert trained_snr(detectors) == (10, 17)


def test_a_checkpoint_trained_on_an_array_asks_for_a_channel():
    detector = l2box.load("unfolded")
    detector.trained_on = {"antennas": 4, "users": 2, "channel": "<array>"}
    with pytest.raises(ValueError, match=r"was given in Python.*--channel"):
        link_for([detector])
    assert link_for([detector], channel="awgn") == l2box.Link(4, 2, channel="awgn")


def test_a_tuned_detector_is_saved_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    detector = l2box.load("64x32-16qam-plus:guard=false:backend=torch")
    for offsets in detector.parameters():
        offsets += 0.01
    assert l2box.save(detector, "~/tuned.ckpt") == tmp_path / "tuned.ckpt"
    again = l2box.load(tmp_path / "tuned.ckpt")
    assert (again.options, again.trained_on) == (detector.options, detector.trained_on)
    assert torch.equal(again.llr(*BATCH[:3]), detector.llr(*BATCH[:3]))
    with pytest.raises(ValueError, match="overwrite=True"):
        l2box.save(detector, "tuned.ckpt")
    with pytest.raises(ValueError, match="mmse has no parameters"):
        l2box.save(l2box.load("mmse"), "other.ckpt")
    with pytest.raises(ValueError, match="a detector and then a path"):
        l2box.save("other.ckpt", detector)


def test_weights_go_into_a_detector_its_class_or_its_name(mine):
    built = mine(4, steps=3, damping=0.5)
    assert l2box.load("mine.ckpt", into=built) is built
    for detector in (built, l2box.load("mine.ckpt", into=mine), l2box.load("mine.ckpt:into=my_models:Mine")):
        assert detector.options == {"qam": 4, "steps": 3, "damping": 0.5}
        assert detector.gain.tolist() == [2, 3, 0.25] and not detector.gain.requires_grad
    assert l2box.load("mine.ckpt:into=my_models:Mine:damping=2").damping == 2


def test_a_checkpoint_never_names_code(mine, tmp_path):
    assert b"my_models" not in (tmp_path / "mine.ckpt").read_bytes()
    with pytest.raises(ValueError, match=r"into=Mine\(\).*mine.ckpt:into=my_module:Mine"):
        l2box.load("mine.ckpt")


def test_weights_are_refused_by_a_detector_that_differs(mine):
    wider = mine(4, steps=3, damping=0.5)
    wider.more = torch.nn.Parameter(torch.ones(1))
    for detector, message in (
        (mine(16, steps=3, damping=0.5), "trained for 4-QAM, but Mine has qam 16"),
        (mine(4, steps=3), "saved with damping 0.5, but Mine has 1.0"),
        (wider, "only the detector has more"),
    ):
        with pytest.raises(ValueError, match=message):
            l2box.load("mine.ckpt", into=detector)
        assert detector.gain.tolist() == [1, 1, 1] and detector.gain.requires_grad
    with pytest.raises(ValueError, match=r"gain is \(3,\) in the file and \(5,\)"):
        l2box.load("mine.ckpt", into=mine, steps=5)


def test_a_subclass_of_unfolded_takes_a_shipped_schedule_and_is_saved_as_custom():
    class Wrapped(type(l2box.load("unfolded"))):
        pass

    detector = l2box.load("64x32-16qam-plus", into=Wrapped)
    assert torch.equal(detector.estimate(*BATCH[:2]), l2box.load("64x32-16qam-plus:backend=torch").estimate(*BATCH[:2]))
    with pytest.raises(ValueError, match="into="):
        l2box.load(l2box.save(detector, "wrapped.ckpt"))


@pytest.mark.usefixtures("mine")
def test_a_custom_checkpoint_is_shown_and_swept(capsys):
    assert main(["show", "mine.ckpt"]) == 0
    shown = capsys.readouterr().out
    assert "custom" in shown and "[2, 3, 0.25]" in shown
    sweep = "ber mine.ckpt:into=my_models:Mine --antennas 6 --users 3 --snr 40 --max-vectors 20 --out r.json"
    assert main(sweep.split()) == 0
    (point,) = l2box.Results.load("r.json")
    assert (point.bits, point.bit_errors) == (20 * 3 * 2, 0)


@pytest.mark.parametrize(
    "words",
    [
        "ber a.ckpt:backend=torch zf --max-vectors 4",
        "tune admin --snr 10 --vectors 4 --evaluations 2",
        "bench a.ckpt:backend=torch --vectors 4 --seconds 0.001 --peers none",
    ],
)
def test_a_command_reads_a_checkpoint_and_a_channel_file_once(words, monkeypatch):
    shutil.copy(shipped.checkpoint_path("16x16-16qam"), "a.ckpt")
    np.save("site.npy", np.random.default_rng(0).normal(size=(20, 6, 3, 2)) @ [1, 1j])
    os.utime("site.npy", (0, 0))
    reads = []
    read, build = specs.read_checkpoint, names.Recorded.__init__
    monkeypatch.setattr(specs, "read_checkpoint", lambda name: reads.append(name) or read(name))
    monkeypatch.setattr(names.Recorded, "__init__", lambda *given: reads.append(given[3]) or build(*given))
    assert main([*words.split(), "--antennas", "6", "--users", "3", "--channel", "site.npy"]) == 0
    assert reads == ["a.ckpt"] * ("a.ckpt" in words) + ["site.npy"]
