import signal
import subprocess
import sys

import pytest

from l2box.files.atomic import atomic_path, refuse_existing, require_writable


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    require_writable("~/a.txt")
    with atomic_path("~/a.txt") as scratch:
        scratch.write_text("mine")
    assert [each.name for each in tmp_path.rglob("*")] == ["home", "a.txt"]
    with pytest.raises(ValueError, match="already exists"):
        refuse_existing("~/a.txt")


@pytest.mark.parametrize(
    ("name", "cause"),
    [("folder", "it is a folder"), ("file/a.npz", "Not a directory"), ("new/" + "x" * 300 + ".npz", "too long")],
    ids=["folder", "under a file", "long name"],
)
def test_an_unwritable_path_is_found_without_writing(tmp_path, name, cause):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    require_writable(tmp_path / "new/deeper/a.npz")
    with pytest.raises(ValueError, match=f"cannot write .*{cause}"):
        require_writable(tmp_path / name)
    assert {each.name for each in tmp_path.rglob("*")} == {"folder", "file"}


def test_sigterm_while_writing_keeps_the_old_file_and_leaves_no_other(tmp_path):
    script = """
import signal, sys
from l2box.files.atomic import atomic_path
with atomic_path(sys.argv[1]) as scratch:
    scratch.write_text("old")
assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
with atomic_path(sys.argv[1]) as scratch:
    scratch.write_text("half")
    signal.raise_signal(signal.SIGTERM)
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "a.txt"]).returncode == -signal.SIGTERM
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
