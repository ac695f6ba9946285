"""C and Octave give Python's LLRs. They are linked to the core that is installed, so no engine is compiled here."""

import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import l2box

ROOT = Path(__file__).parents[2]
CORE, PACKAGE = ROOT / "src/core", Path(l2box.__file__).parent
LINKED = [f"-I{CORE}", f"-L{PACKAGE}", f"-Wl,-rpath,{PACKAGE}", "-ll2box"]

needs_c = pytest.mark.skipif(shutil.which("cc") is None, reason="there is no C compiler")
needs_octave = pytest.mark.skipif(shutil.which("mkoctfile") is None, reason="Octave's mkoctfile is not installed")


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("callers")
    l2box.export.write(l2box.load("general"), folder / "general.l2box")
    return folder


@needs_c
def test_the_c_example_gives_pythons_llrs_as_int8(folder):
    run(
        "cc",
        "-std=c11",
        "-Wall",
        "-Werror",
        "-pthread",
        CORE / "programs/example.c",
        *LINKED,
        "-o",
        "example",
        cwd=folder,
    )
    assert "errors in 119808 bits" in run("./example", "general.l2box", "slot.bin", cwd=folder)
    assert_pythons_llrs(folder / "slot.bin", l2box.load("general"))


def assert_pythons_llrs(path, detector):
    layout = [("y", "i2", (12, 8, 624, 2)), ("h", "i2", (4, 8, 624, 2)), ("llr", "i1", (12, 624, 4, 4))]
    (slot,) = np.fromfile(path, np.dtype(layout))
    y, h = (slot[name].astype(np.float32).view(np.complex64)[..., 0] for name in "yh")
    ours = -6 * detector.llr(y.transpose(2, 0, 1), h.T[:, None], 2 * 400**2 / 3)
    assert (abs(ours) < 120).sum() > 1000
    assert abs(slot["llr"].swapaxes(0, 1) - ours.clip(-120, 120)).max() <= 0.501


@needs_c
def test_the_last_releases_example_runs_with_its_own_header_and_model_file(tmp_path):
    released = ROOT / "tests/data/937ba1a"
    run(
        "cc",
        "-std=c11",
        "-pthread",
        released / "example.c",
        f"-I{released}",
        *LINKED[1:],
        "-o",
        "example",
        cwd=tmp_path,
    )
    assert "errors in 119808 bits" in run("./example", released / "general.l2box", "slot.bin", cwd=tmp_path)
    assert_pythons_llrs(tmp_path / "slot.bin", l2box.load(released / "general-16qam.ckpt"))


@needs_c
def test_the_timer_times_the_detector_that_python_runs(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/measure")
    realtime = runpy.run_path(str(ROOT / "docs/measure/realtime.py"))
    batch, detector = l2box.Link(4, 3, vectors_per_channel=12).draw(60, 12), l2box.load("general", effort="fast")
    llr, seconds, _ = realtime["time_in_c"](realtime["build_timer"](tmp_path), detector, batch, slots=2, seconds=60)
    assert len(seconds) == 2 and min(seconds) > 0
    assert (llr - detector.llr(*batch[:3]).clamp(-20, 20)).abs().max() <= 0.501 / 6


@needs_c
def test_the_yardstick_is_an_mmse_equaliser_beside_the_core(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/measure")
    small = runpy.run_path(str(ROOT / "docs/measure/small.py"))
    program, mmse = small["build_program"](tmp_path), l2box.load("mmse")
    model = small["exported"](mmse, tmp_path / "mmse.l2box")
    for users, samples in ((1, "bfloat16"), (4, "int16")):
        batch = l2box.Link(4, users).draw(12 * 3276, 3 * users)
        (plain, ours), seconds, _ = small["time_in_c"](program, [model], batch, samples, turns=2)
        assert seconds.shape == (2, 2) and seconds.min() > 0
        assert (ours - mmse.llr(*batch[:3]).clamp(-20, 20)).abs().mean() < 0.06
        assert (plain - ours).abs().mean() < 0.25  # its LLRs are max-log


@pytest.fixture(scope="module")
def octave(folder):
    """Runs a script with these variables, and returns those that it leaves."""
    run("mkoctfile", "--mex", "-Wall", "-Werror", CORE / "matlab/l2box_detect.c", *LINKED, cwd=folder)

    def evaluate(script, **variables):
        scipy.io.savemat(folder / "in.mat", {name: np.asarray(value) for name, value in variables.items()})
        script = f"model = 'general.l2box'; load in.mat; {script}; save -v7 out.mat"
        run("octave", "--no-gui", "--norc", "--no-history", "--eval", script, cwd=folder)
        return scipy.io.loadmat(folder / "out.mat", squeeze_me=True)

    return evaluate


@needs_octave
@pytest.mark.parametrize(
    ("antennas", "users", "dtype"), [(4, 2, torch.complex64), (7, 5, torch.complex128), (20, 18, torch.complex64)]
)
def test_octave_gives_pythons_llrs(octave, antennas, users, dtype):
    orders = [(16, 2, 4)[user % 3] for user in range(users)]
    y, h, n0 = l2box.Link(antennas, users, vectors_per_channel=3).draw(12, 13, dtype=dtype)[:3]
    n0, generator = float(n0[0, 0]), torch.Generator().manual_seed(0)
    prior = torch.randn(4, 3, users, 4, generator=generator, dtype=y.real.dtype)
    mixing = torch.randn(4, 1, antennas, antennas, generator=generator, dtype=dtype)
    covariance = n0 * (torch.eye(antennas) + mixing @ mixing.mH / antennas)
    variances = covariance[0, 0].diagonal().real
    general = l2box.load("general")
    cases = {
        "y, H, n0": general.llr(y, h, n0),
        "y, H, n0, 'effort', 'fast'": l2box.load("general", effort="fast").llr(y, h, n0),
        "y, H, n0, 'prior', P, 'qam', qam": l2box.load("general", qam=orders).llr(y, h, n0, prior=prior),
        "y, H, S": general.llr(y, h, covariance=covariance),
        "y, H, v": general.llr(y, h, covariance=variances),
        "y, H, n0 * reshape(1:4, 1, 1, 4)": general.llr(y, h, n0 * torch.arange(1.0, 5, dtype=prior.dtype)[:, None]),
        "y, real(H(:, :, 1)), n0": general.llr(y, h[0, 0].real.to(dtype), n0),
        "squeeze(y(:, 1, :)), H, n0": general.llr(y[:, 0], h[:, 0], n0),
    }
    script = "".join(f"llr{i} = l2box_detect(model, {arguments}); " for i, arguments in enumerate(cases))
    pages = {"H": h[:, 0].permute(1, 2, 0), "S": covariance[:, 0].permute(1, 2, 0), "v": variances[:, None]}
    columns = {"y": y.numpy().T, "P": prior.numpy().T, "qam": np.array(orders, float)}
    found = octave(f"{script} [~, symbols] = l2box_detect(model, y, H, n0)", n0=n0, **pages, **columns)
    tolerance = 1e-3 if dtype == torch.complex64 else 1e-9  # Python whitens and rounds n0 for itself
    for i, (arguments, ours) in enumerate(cases.items()):
        assert found[f"llr{i}"].dtype == ours.numpy().dtype
        np.testing.assert_allclose(found[f"llr{i}"].T, ours, rtol=tolerance, atol=tolerance, err_msg=arguments)
    np.testing.assert_array_equal(found["symbols"].T, general(y, h, n0))


@needs_octave
def test_octave_is_told_what_is_wrong(octave):
    cases = {
        "model, y, H": "usage",
        "'absent.l2box', y, H, 1": "cannot open absent.l2box",
        "'in.mat', y, H, 1": "not a model file",
        "model, y.', H, 1": "a row for each antenna, but have 3 and 4",
        "model, int16(y), H, 1": "y must be a full single or double array",
        "model, y, sparse(H), 1": "H must be a full",
        "model, y, cat(3, H, H), 1": "H has 2 pages, but y has 3 channels",
        "model, ones(4, 1, 1, 2), H, 1": "y has more than 3 axes",
        "model, ones(1025, 1), ones(1025, 1), 1": "to 1024 x 256, but is 1025 x 1",
        "model, y, H, ones(1, 4)": "noise must be 1 x 1",
        "model, y, H, []": "but is 0 x 0",
        "model, y, H, 1i": "noise must be real",
        "model, y, H, -1": "vector 1 failed: its noise is negative",
        "model, spoilt, H, 1": "vector 2 failed: its y, H, noise or prior holds a NaN",
        "model, y, H, 1, 'effort', 'quick'": "got 'quick'",
        "model, y, H, 1, 'qam', [16 8]": "got 8",
        "model, y, H, 1, 'qam', 64": "load that order's model",
        "model, y, H, 1, 'prior', ones(2, 4, 3)": "prior must be 4 x 2 x 3 x 1",
        "model, y, H, 1, 'priors', 1": "got 'priors'",
    }
    script = "spoilt = y; spoilt(1, 2) = NaN; [llr, ~, status] = l2box_detect(model, spoilt, H, 1); "
    script += "none = size(l2box_detect(model, y(:, []), H, 1)); "
    for i, arguments in enumerate(cases):
        script += f"try, l2box_detect({arguments}); said{i} = 'nothing'; catch, said{i} = lasterr; end; "
    found = octave(script + "1", y=np.ones((4, 3)), H=np.eye(4, 2))
    for i, (arguments, words) in enumerate(cases.items()):
        assert words in found[f"said{i}"], arguments
    assert found["status"].tolist() == [0, 1, 0] and found["llr"].any((0, 1)).tolist() == [True, False, True]
    assert found["none"].tolist() == [4, 2, 0]
