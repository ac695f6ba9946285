"""Runs that share a result file. The second runs inside the first one's `progress`, so they overlap for certain."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import l2box
from l2box.evaluation import running, saving


def sweep(out, snr_db, vectors=10, **options):
    return l2box.ber({"zf": l2box.load("zf")}, l2box.Link(4, 2), snr_db, max_vectors=vectors, out=out, **options)


def saved(path):
    return [(point.snr_db, point.vectors) for point in l2box.Results.load(path)]


@pytest.mark.parametrize("mode", [{}, {"resume": True}, {"overwrite": True}])
def test_two_runs_with_one_file_both_keep_their_counts(tmp_path, mode):
    out = tmp_path / "r.json"
    if mode.get("overwrite"):
        sweep(out, 0)
    sweep(out, [1, 3], progress=lambda points: points[0].snr_db == 1 and sweep(out, [2, 3], 20, **mode), **mode)
    assert saved(out) == [(1, 10), (2, 20), (3, 20)]
    assert l2box.Results.load(out).settings["snr_db"] == [1, 2, 3]
    assert os.listdir(tmp_path) == ["r.json"]


def test_many_runs_at_once_lose_nothing(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda snr_db: sweep(tmp_path / "r.csv", snr_db, resume=True), range(16)))
    assert saved(tmp_path / "r.csv") == [(snr_db, 10) for snr_db in range(16)]


@pytest.mark.parametrize("seconds", [-1, 1000])
def test_counts_that_cannot_join_go_to_a_file_beside(tmp_path, monkeypatch, seconds):
    monkeypatch.setattr(running, "SAVE_SECONDS", seconds)
    out = tmp_path / "r.json"
    with pytest.raises(ValueError, match=r"another run has written .*seed was 1 and is now 0") as refused:
        sweep(out, 1, progress=lambda points: sweep(out, 2, seed=1))
    (beside,) = tmp_path.glob("r-*.json")
    assert str(beside) in str(refused.value)
    assert (saved(out), saved(beside)) == ([(2, 10)], [(1, 10)])
    assert refused.value.results == l2box.Results.load(beside)


def test_the_lock_of_a_killed_run_is_taken_over(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "STALE_SECONDS", 0.05)
    script = "import filelock, os, sys; lock = filelock.SoftFileLease(sys.argv[1], lease_duration=0.05); "
    subprocess.run([sys.executable, "-c", script + "lock.acquire(); os._exit(0)", tmp_path / ".r.json.lease"])
    assert os.listdir(tmp_path) == [".r.json.lease"]
    sweep(tmp_path / "r.json", 1)
    assert os.listdir(tmp_path) == ["r.json"]


@pytest.fixture
def press_ctrl_c_while_saving(monkeypatch):
    def arrange(presses):
        monkeypatch.setattr(os, "fsync", lambda _: [signal.raise_signal(signal.SIGINT) for _ in range(presses)])

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    yield arrange
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_lets_a_save_finish(tmp_path, press_ctrl_c_while_saving):
    press_ctrl_c_while_saving(2)
    with pytest.raises(KeyboardInterrupt):
        sweep(tmp_path / "r.json", 1)
    assert saved(tmp_path / "r.json") == [(1, 10)]


def test_a_save_that_is_interrupted_again_and_again_gives_way(tmp_path, press_ctrl_c_while_saving):
    press_ctrl_c_while_saving(3)
    with pytest.raises(ValueError, match=r"interrupted while writing .*r\.json") as refused:
        sweep(tmp_path / "r.json", 1)
    assert refused.value.results.points[0].vectors == 10
    assert not os.listdir(tmp_path)
