import json
import math
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import l2box
from l2box.cli.main import main
from l2box.general.blend import KNEE

ROOT = Path(__file__).parents[1]


def scrambled(**options):
    """A short schedule in which every scalar of every branch matters."""
    detector = l2box.load("unfolded", learn="all", backend="torch", **options).requires_grad_(False)
    generator = torch.Generator().manual_seed(0)
    for offsets in detector.parameters():
        offsets += 0.2 * torch.randn(offsets.shape, generator=generator)
    return detector


def read(path):
    if path.suffix == ".json":
        return json.loads(path.read_text())
    return scipy.io.loadmat(path, simplify_cells=True)


@pytest.mark.parametrize("suffix", [".json", ".mat"])
def test_the_scalars_are_those_that_the_iteration_uses(tmp_path, suffix):
    detector = scrambled(qam=64, layers=4, branches=2, rho_box=[1, 2, 3], guard=True)
    content = read(l2box.export.write(detector, tmp_path / f"x{suffix}"))
    offsets = {name: value.double().numpy() for name, value in detector.schedule.offsets.items()}
    assert list(content["scalars"]) == list(offsets)
    np.testing.assert_allclose(content["scalars"]["rho_box"], np.exp(offsets["rho_box"]) * [[1], [2], [3]], rtol=1e-14)
    np.testing.assert_allclose(content["scalars"]["slope"], np.exp(offsets["slope"]), rtol=1e-14)
    np.testing.assert_array_equal(content["scalars"]["carry"], offsets["carry"])
    a0, a1, a2, b0, b1 = detector.readout.offsets.tolist()
    readout = {"a0": a0, "a1": 1 + a1, "a2": 0.5 + a2, "b0": math.exp(b0), "b1": math.exp(b1)}
    assert content["readout"] == pytest.approx(readout, rel=1e-14)
    assert (content["format_version"], content["kind"]) == (3, "unfolded")
    assert (content["options"]["qam"], content["options"]["guard"]) == (64, True)


@pytest.mark.parametrize("suffix", [".json", ".mat"])
def test_the_search_and_the_blend_are_there_when_they_are_used(tmp_path, suffix):
    detector = scrambled(layers=2, search=8, restarts=2, blend=True)
    content = read(l2box.export.write(detector, tmp_path / f"x{suffix}"))
    assert (content["options"]["search"], content["options"]["restarts"]) == (8, 2)
    assert list(content["blend"]) == list(detector.blend.state_dict()) and "weights" not in content
    for name, value in detector.blend.state_dict().items():
        np.testing.assert_array_equal(content["blend"][name], value)
    assert content["constants"]["knee"] == KNEE
    assert not {"blend", "constants"} & set(read(l2box.export.write(scrambled(), tmp_path / f"plain{suffix}")))


def leaves(part):
    return [x for each in part.values() for x in leaves(each)] if isinstance(part, dict) else list(np.ravel(part))


def test_every_learned_number_of_the_pipeline_changes_the_export(tmp_path):
    detector = scrambled(layers=2, search=8, restarts=2, blend=True)
    before = read(l2box.export.write(detector, tmp_path / "x.json"))
    assert {"price", "effort", "skip_layers"} <= set(before["options"])
    for name, values in detector.named_parameters():
        values += 0.1
        after = read(l2box.export.write(detector, tmp_path / "x.json", overwrite=True))
        changed = sum(old != new for old, new in zip(leaves(before), leaves(after), strict=True))
        assert changed == values.numel(), name
        before = after


def test_matlab_gets_no_integers(tmp_path):
    content = scipy.io.loadmat(l2box.export.write(l2box.load("l2box", qam=[4, 16]), tmp_path / "x.mat"))
    options = content["options"][0, 0]
    assert options["qam"].dtype == options["iterations"].dtype == content["format_version"].dtype == np.float64
    assert options["tolerance"].size == 0


def test_a_detector_of_ones_own_gives_its_weights(tmp_path):
    class Mine(l2box.Detector):
        def __init__(self):
            super().__init__()
            self.net = torch.nn.Sequential(torch.nn.Linear(3, 2))
            self.turn = torch.nn.Parameter(torch.tensor([1 + 2j, 3j]))

    detector = Mine()
    as_json, as_mat = (read(l2box.export.write(detector, tmp_path / name)) for name in ("x.json", "x.mat"))
    assert as_json["kind"] == "custom" and "scalars" not in as_json
    assert as_json["weights"]["turn"] == {"real": [1, 0], "imag": [2, 3]}
    assert as_mat["weights"]["turn"].tolist() == [1 + 2j, 3j]
    for content in (as_json, as_mat):
        np.testing.assert_array_equal(content["weights"]["net_0_weight"], detector.net[0].weight.detach())
    detector.net_0_bias = torch.nn.Parameter(torch.zeros(1))
    with pytest.raises(ValueError, match="also becomes net_0_bias"):
        l2box.export.write(detector, tmp_path / "y.json")


def test_version_1_still_holds_what_it_held(tmp_path):
    old = read(ROOT / "tests/data/export_v1.json")
    new = read(l2box.export.write(l2box.load(ROOT / "tests/data/checkpoint_v1.ckpt"), tmp_path / "x.json"))
    assert old["options"].items() <= new["options"].items()
    assert all(new[name] == old[name] for name in ("kind", "checkpoint_sha256"))
    for group in ("scalars", "readout"):
        assert list(new[group]) == list(old[group])
        np.testing.assert_allclose(list(new[group].values()), list(old[group].values()), rtol=1e-12)


def test_the_command_writes_once_and_refuses_clearly(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert main(["export", "64x32-16qam:guard=true", "--out", "~/x.json"]) == 0
    assert read(tmp_path / "x.json")["options"]["guard"] is True
    for words, message in (
        ("64x16-16qam --out ~/x.json", "--overwrite"),
        ("64x16-16qam --out ~/x.npz", ".json, .mat or .l2box"),
        ("kbest --out ~/y.json", "kbest has no learned numbers"),
    ):
        assert main(["export", *words.split()]) == 1
        assert message in capsys.readouterr().err
    assert main(["export", "64x16-16qam", "--out", "~/x.json", "--overwrite"]) == 0
    assert read(tmp_path / "x.json")["options"]["layers"] == 10
    assert [path.name for path in tmp_path.iterdir()] == ["x.json"]


@pytest.mark.skipif(shutil.which("octave") is None, reason="Octave is not installed, so the MATLAB function is not run")
@pytest.mark.parametrize("suffix", [".json", ".mat"])
@pytest.mark.parametrize(
    ("detector", "link", "snr_db"),
    [
        ("64x32-16qam-plus", {"antennas": 64, "users": 32}, 13),
        ({"qam": 64, "layers": 5, "branches": 3, "equilibrate": True, "guard": True}, {"power_spread": 12}, 22),
        ({"qam": 4, "layers": 12, "tolerance": 0.02}, {}, 4),
        (
            {"qam": 64, "layers": 4, "by_precision": True, "feedback": True},
            {"channel": "kronecker", "power_spread": 9},
            22,
        ),
        ({"qam": 4, "layers": 3, "feedback": True}, {}, 8),
        ({"layers": 4, "shallow": 2}, {"antennas": 16, "users": 16}, 20),
        ({"layers": 4, "shallow": 2}, {"antennas": 27, "users": 18}, 20),
        ({"layers": 4, "shallow": 2}, {"antennas": 25, "users": 17}, 20),
    ],
)
def test_octave_gives_the_layers_estimates(tmp_path, detector, link, snr_db, suffix):
    detector = l2box.load(detector, backend="torch") if isinstance(detector, str) else scrambled(**detector)
    link = l2box.Link(**{"antennas": 9, "users": 5} | link, qam=detector.qam, vectors_per_channel=60)
    batch = link.draw(60, snr_db, dtype=torch.complex128)
    y, h = batch.y[0].numpy(), batch.h[0, 0].numpy()
    l2box.export.write(detector, tmp_path / f"model{suffix}")
    scipy.io.savemat(tmp_path / "in.mat", {"y": y.T, "H": h})
    model = "load('model.mat')" if suffix == ".mat" else "jsondecode(fileread('model.json'))"
    script = f"load in.mat; [x, layers] = l2box_layers({model}, y, H); save -v7 out.mat x layers"
    octave = ["octave", "--no-gui", "--norc", "--no-history", "--path", ROOT / "docs", "--eval", script]
    done = subprocess.run(octave, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr

    theirs, ours = scipy.io.loadmat(tmp_path / "out.mat"), detector.detection(y, h, by_layer=True)
    layers = theirs["layers"].swapaxes(0, 1).reshape(ours.layers.shape)
    np.testing.assert_allclose(layers, ours.layers, rtol=0, atol=1e-9)
    np.testing.assert_allclose(theirs["x"].T, ours.estimate, rtol=0, atol=1e-9)
    if detector.branches > 1:  # the draws must exercise the choice
        won = np.isclose(ours.layers[:, :, -1], ours.estimate[..., None]).all(1)
        assert won[:, 1:].any() and won.any(1).all() != detector.guard
    if detector.tolerance:
        assert 0 < (ours.layers[:, :, -1] == ours.layers[:, :, -2]).mean() < 1


def test_a_receiver_is_refused_in_a_sentence(tmp_path):
    with pytest.raises(ValueError, match=r"^a receiver cannot be exported, .* inside it$"):
        l2box.export.write(l2box.load("receiver"), tmp_path / "r.json")
