import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import l2box
from l2box.catalog.kinds import DETECTORS
from l2box.cli.main import main
from l2box.files.checkpoints import read_checkpoint
from l2box.files.shipped import checkpoint_names
from l2box.training.config import merge, read_config

ROOT = Path(__file__).parents[1]


def python(*arguments, **keywords):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=300, **keywords)
    assert done.returncode == 0, done.stderr
    return done


def test_help_does_not_import_torch():
    done = python("-X", "importtime", "-m", "l2box", "--help")
    assert "train" in done.stdout and " torch" not in done.stderr


@pytest.fixture
def checkout(tmp_path):
    """A copy of what is packaged, with a stale core in it and no .gitignore to hide that."""
    copy = tmp_path / "checkout"
    for name in ("src", "configs", "checkpoints"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    (copy / "src/l2box/libl2box.stale").touch()
    return copy


def hook(name, checkout, *arguments, **environment):
    """Call the build backend as pip does."""
    script = f"import sys, hatchling.build; print(hatchling.build.{name}(*sys.argv[1:]))"
    return python("-c", script, *arguments, cwd=checkout, env=os.environ | environment)


def unpack(wheel, tmp_path):
    """Returns how to run Python with that copy, outside the checkout."""
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    return {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}


def test_a_wheel_from_the_sdist_has_a_fresh_core_and_detects_without_lightning_or_matplotlib(checkout, tmp_path):
    if not all(map(shutil.which, ("c++", "cmake", "make"))):
        pytest.skip("the build tools are not installed, and would have to be downloaded")
    assert hook("get_requires_for_build_wheel", checkout).stdout.strip() == "[]"
    quick = os.environ | {"CMAKE_ARGS": "-DL2BOX_SETS= -DCMAKE_BUILD_TYPE=Debug"}
    python("-m", "build", "--no-isolation", "--outdir", tmp_path, checkout, env=quick)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        assert not [name for name in sdist.getnames() if "libl2box" in name]
    (wheel,) = tmp_path.glob("*-py3-none-*.whl")
    outside = unpack(wheel, tmp_path)
    (library,) = tmp_path.glob("site/l2box/libl2box.*")
    assert not wheel.name.endswith("any.whl") and b"libstdc++" not in library.read_bytes()
    script = """
import sys, torch, l2box
from l2box.files.shipped import config_path
state = torch.get_rng_state()
batch = l2box.Link(64, 32).draw(4, 30)
assert torch.equal(l2box.load("64x32-16qam", backend="kernel").bits(batch.y, batch.h), batch.bits)
assert torch.equal(state, torch.get_rng_state())
assert not {"lightning", "matplotlib"} & set(sys.modules)
print(config_path("64x32-16qam"))
"""
    done = python("-c", script, **outside)
    assert Path(done.stdout.strip()) == tmp_path.resolve() / "site/l2box/shipped/configs/64x32-16qam.yaml"


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_either_compiler_alone_is_enough(compiler, checkout, tmp_path):
    for tool in (compiler, "as", "ld"):
        (tmp_path / tool).symlink_to(shutil.which(tool) or pytest.skip(f"{tool} is not installed"))
    assert "ziglang" not in hook("get_requires_for_build_wheel", checkout, PATH=str(tmp_path), CXX="").stdout


def test_without_any_tools_the_build_asks_for_them_and_then_gives_a_wheel_that_runs_in_torch(checkout, tmp_path):
    bare = {"PATH": str(tmp_path), "CXX": ""}
    asked = hook("get_requires_for_build_wheel", checkout, **bare).stdout
    assert all(tool in asked for tool in ("ziglang", "cmake", "ninja"))
    assert hook("get_requires_for_build_wheel", checkout, **bare, L2BOX_CORE="off").stdout.strip() == "[]"

    assert (
        "core was not built, so detection will use torch: it needs"
        in hook("build_wheel", checkout, "..", **bare).stderr
    )
    outside = unpack(next(tmp_path.glob("*-py3-none-any.whl")), tmp_path)
    assert not list(tmp_path.glob("site/l2box/libl2box.*"))
    python("-m", "l2box", "train", "demo", "--steps", "2", "--no-compare", "--out", "run", **outside)
    assert (tmp_path / "run/best.ckpt").is_file()
    l2box.signals.draw_file(tmp_path / "in.npz", l2box.Link(16, 4), snr=30, vectors=20)
    done = python("-m", "l2box", "detect", "in.npz", "--out", "out.npz", **outside)
    with np.load(tmp_path / "in.npz") as sent, np.load(tmp_path / "out.npz") as found:
        assert "general" in str(found["detector"]) and np.array_equal(found["bits"], sent["bits"])
    assert done.stderr.count("the compiled core was not built") == 1


@pytest.mark.parametrize("name", checkpoint_names())
def test_a_shipped_checkpoint_holds_its_config_and_beats_the_untrained_model(name):
    config = merge(read_config(name))
    assert merge(read_checkpoint(name).config).plain() == config.plain()
    assert read_checkpoint(name).step > 0
    if name == "receiver":  # tests/receiver compares it with the untrained one
        return
    if name.startswith("general"):  # the layers alone, since the search would hide them
        batch = l2box.Link(32, 32, config.qam).draw(256, 8 + 3.5 * (config.qam.bit_length() - 2))
        if config.qam == 2:  # on Rayleigh channels even untrained layers reach maximum likelihood
            batch = l2box.Link(32, 32, 2, "kronecker:rx=0.7:tx=0.7").draw(1024, 12)
        pair = l2box.load(name, search=0), config.untrained().unfolded
    else:
        batch, pair = config.link().draw(256, sum(config.snr) / 2), (l2box.load(name), config.untrained())
    trained, untrained = (each.bits(*batch[:3]) != batch.bits for each in pair)
    assert trained.sum() < untrained.sum()


@pytest.mark.parametrize("name", [name for name in checkpoint_names() if name.endswith("plus")])
def test_a_plus_checkpoint_has_no_error_floor_and_calibrated_llrs(name):
    detector, config = l2box.load(name), merge(read_config(name))
    clean, noisy = config.link().draw(256, 80), config.link().draw(256, config.snr[0])
    assert torch.equal(detector.bits(clean.y, clean.h), clean.bits)
    llr = detector.llr(noisy.y, noisy.h, noisy.n0)
    foretold, made = (-llr.abs()).sigmoid().sum().item(), ((llr > 0) != noisy.bits).sum().item()
    assert foretold == pytest.approx(made, rel=0.2)


def test_list_and_show(capsys):
    assert main(["list"]) == 0
    assert {*DETECTORS, *checkpoint_names(), "demo"} <= set(capsys.readouterr().out.split())
    assert main(["show", "128x128-16qam"]) == 0
    shown = capsys.readouterr().out
    last = torch.stack(l2box.load("128x128-16qam").penalties())[:, -1].flatten().tolist()
    assert "antennas=128" in shown
    assert [float(cell) for cell in shown.splitlines()[-1].split()] == pytest.approx([20, *last], rel=0.01)


@pytest.mark.skipif(not (shutil.which("cmake") and shutil.which("g++")), reason="needs CMake and GCC")
@pytest.mark.parametrize(("system", "unaligned"), [("Windows", True), ("Linux", False)])
def test_gcc_for_windows_spills_no_avx_register_with_an_aligned_move(system, unaligned, tmp_path):
    settings = {"SYSTEM_NAME": system, "SYSTEM_PROCESSOR": "AMD64", "CXX_COMPILER": "g++"}
    settings |= {"TRY_COMPILE_TARGET_TYPE": "STATIC_LIBRARY", "EXPORT_COMPILE_COMMANDS": "ON"}
    options = [f"-DCMAKE_{name}={value}" for name, value in settings.items()]
    subprocess.run(["cmake", "-S", ROOT / "src/core", "-B", tmp_path, "-DL2BOX_PROGRAMS=OFF", *options], check=True)
    wide = [line for line in (tmp_path / "compile_commands.json").read_text().splitlines() if "-mavx2" in line]
    assert len(wide) == 4 and all(("-Wa,-muse-unaligned-vector-move" in line) == unaligned for line in wide)
