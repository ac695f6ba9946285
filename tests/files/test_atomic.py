import signal
import subprocess
import sys

import numpy as np
import pytest

import l2box
from l2box.cli.main import main
from l2box.files import atomic
from l2box.files.atomic import check_output, written


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    check_output("~/a.txt", False)
    with written("~/a.txt", False) as scratch:
        scratch.write_text("mine")
    assert [each.name for each in tmp_path.rglob("*")] == ["home", "a.txt"]
    with pytest.raises(ValueError, match="already exists"):
        check_output("~/a.txt", False)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("folder", "it is a folder"), ("file/a.npz", "Not a directory"), ("new/" + "x" * 300 + ".npz", "too long")],
    ids=["folder", "under a file", "long name"],
)
def test_an_unwritable_path_is_found_without_writing(tmp_path, name, cause):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    check_output(tmp_path / "new/deeper/a.npz", True)
    with pytest.raises(ValueError, match=f"cannot write .*{cause}"):
        check_output(tmp_path / name, True)
    assert {each.name for each in tmp_path.rglob("*")} == {"folder", "file"}


def test_sigterm_while_writing_keeps_the_old_file_and_leaves_no_other(tmp_path):
    script = """
import signal, sys
from l2box.files.atomic import written
with written(sys.argv[1], True) as scratch:
    scratch.write_text("old")
assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
with written(sys.argv[1], True) as scratch:
    scratch.write_text("half")
    signal.raise_signal(signal.SIGTERM)
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "a.txt"]).returncode == -signal.SIGTERM
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_the_next_write_removes_what_a_killed_writer_left_but_not_what_a_live_one_is_writing(tmp_path):
    script = """
import os, signal, sys
from l2box.files.atomic import written
with written(sys.argv[1], False) as scratch:
    scratch.write_text("half")
    os.kill(os.getpid(), signal.SIGKILL)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "killed.txt"])
    assert list(tmp_path.glob(".*partial.txt"))
    with written(tmp_path / "slow.txt", False) as slow:
        slow.write_text("slow")
        with written(tmp_path / "quick.txt", False) as quick:
            quick.write_text("quick")
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {"slow.txt": "slow", "quick.txt": "quick"}


SMALL = "--antennas 4 --users 2"
SWEEP = f"ber l2box {SMALL} --snr 10 --max-vectors 10 --quiet"
BENCH = f"bench zf {SMALL} --peers none --seconds 0 --vectors 2"


@pytest.mark.parametrize(
    "line",
    [
        f"draw {SMALL} --out theirs.npz",
        "detect in.npz --out theirs.mat",
        "detect in.npz --out a.npz --plot theirs.png",
        f"{SWEEP} --out theirs.json",
        f"{SWEEP} --plot theirs.png",
        f"{SWEEP} --layer-plot theirs.png",
        f"{SWEEP} --out a.json --resume --table theirs.tex",
        "plot in.json --out theirs.svg",
        "plot in.json --table theirs.md",
        f"{BENCH} --out theirs.json",
        f"{BENCH} --plot theirs.png",
        "export 16x16-16qam --out theirs.json",
    ],
)
def test_a_file_that_appears_during_the_work_is_kept(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    l2box.signals.draw_file("in.npz", l2box.Link(4, 2), vectors=20)
    l2box.ber({"zf": l2box.load("zf")}, l2box.Link(4, 2), 10, max_vectors=10, out="in.json")
    theirs, claim = tmp_path / line.split()[-1], atomic._claim

    def written_by_another(scratch):
        if scratch.suffix == theirs.suffix and not theirs.exists():
            theirs.write_text("theirs")
        return claim(scratch)

    monkeypatch.setattr(atomic, "_claim", written_by_another)
    assert main(line.split()) == 1
    assert theirs.read_text() == "theirs" and theirs.name in capsys.readouterr().err


@pytest.mark.parametrize(
    "output", ["--table notes.tex", "--table notes.csv", "--plot notes.svg", "--layer-plot notes.png"]
)
def test_a_resumed_sweep_replaces_only_what_it_wrote(output, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    notes, sweep = tmp_path / output.split()[1], f"{SWEEP} --by-layer --out a.json --resume".split()
    assert main(sweep) == 0
    notes.write_text("unrelated")
    assert main([*sweep, *output.split()]) == 1 and notes.read_text() == "unrelated"
    assert "only the files that this sweep wrote" in capsys.readouterr().err

    notes.unlink()
    assert main([*sweep, *output.split()]) == 0
    first = notes.read_bytes()
    assert main([*sweep, "--snr", "4"]) == main([*sweep, *output.split()]) == 0 and notes.read_bytes() != first
    (copy := notes.with_stem("submitted")).write_bytes(notes.read_bytes())
    assert main([*sweep, output.split()[0], copy.name]) == 1
    notes.write_bytes(edited := notes.read_bytes() + b"% my remark")
    assert main([*sweep, *output.split()]) == 1 and notes.read_bytes() == edited


def test_no_output_replaces_the_channel_file(tmp_path):
    np.savez(site := tmp_path / "site.npz", h=l2box.Link(4, 2).draw(20, 10).h.numpy())
    with pytest.raises(ValueError, match="would replace the channel file"):
        l2box.signals.draw_file(site, l2box.Link(4, 2, channel=str(site)), overwrite=True)
