"""Schedulers, signals and disks."""

import os
import resource
import signal

import pytest
from lightning.pytorch.plugins.environments import LightningEnvironment

import l2box
from l2box.cli.main import main
from l2box.files.checkpoints import read_checkpoint
from l2box.training import cluster
from l2box.training.cluster import environments
from l2box.training.config import Config

TINY = {"antennas": 4, "users": 2, "layers": 2, "steps": 4, "validate_every": 2, "validation_channels": 4}
COMMAND = ["train", *(f"--{name.replace('_', '-')}={value}" for name, value in TINY.items()), "--no-compare", "--out"]
ALLOCATION = {"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0", "SLURM_NNODES": "2"}


@pytest.fixture
def allocation(monkeypatch):
    for name, value in ALLOCATION.items():
        monkeypatch.setenv(name, value)


@pytest.mark.usefixtures("allocation")
def test_inside_an_allocation_a_run_is_as_outside_and_can_be_requeued(tmp_path):
    assert main([*COMMAND, str(tmp_path), "--resume"]) == main([*COMMAND, str(tmp_path), "--resume"]) == 0
    assert read_checkpoint(tmp_path / "last.ckpt").step == 4


@pytest.mark.usefixtures("allocation")
def test_only_srun_starts_the_processes(monkeypatch, tmp_path):
    two = Config(trainer={"devices": 2})
    assert isinstance(environments(two)[0], LightningEnvironment)
    for name, value in {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "1", "SLURM_LOCALID": "1"}.items():
        monkeypatch.setenv(name, value)
    (srun,) = environments(two)
    assert (srun.creates_processes_externally, srun.world_size(), srun.global_rank()) == (True, 2, 1)
    with pytest.raises(ValueError, match=r"srun started 2 tasks, but .* is 3"):
        l2box.train(TINY, out=tmp_path / "run", trainer={"devices": 3})
    assert not (tmp_path / "run").exists()


@pytest.mark.usefixtures("allocation")
def test_a_run_completes_as_a_task_of_srun(monkeypatch, tmp_path):
    monkeypatch.setattr("l2box.training.fit.environments", lambda _: [cluster._Srun(1)])
    assert l2box.load(l2box.train(TINY, out=tmp_path)).layers == 2


@pytest.mark.parametrize(("room", "name"), [(1500, "events."), (8000, "best.ckpt")])
def test_a_full_disk_gets_one_line_that_names_the_file(tmp_path, capsys, room, name):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        status = main([*COMMAND, str(tmp_path), "--learn", "all"])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    (line,) = (each for each in capsys.readouterr().err.splitlines() if "the validation" not in each)
    assert status == 1 and f"cannot write {tmp_path / name}" in line
    assert not list(tmp_path.glob(".*"))


def test_sigterms_during_a_save_let_it_finish(tmp_path, monkeypatch):
    def sync(_):
        if (tmp_path / "last.ckpt").exists():
            signal.raise_signal(signal.SIGTERM)
            signal.raise_signal(signal.SIGTERM)

    def end(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", sync)
    before = signal.signal(signal.SIGTERM, end)
    try:
        with pytest.raises(KeyboardInterrupt):
            l2box.train(TINY, out=tmp_path)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert read_checkpoint(tmp_path / "last.ckpt").step == 2 and not list(tmp_path.glob(".*"))


def test_a_folder_that_cannot_be_written_is_found_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setattr(l2box.Link, "draw", lambda *_, **__: pytest.fail("the validation set was drawn"))
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="cannot write"):
        l2box.train(TINY, out=tmp_path / "file/run", snr=20)


def test_home_is_expanded_in_init_and_in_the_channel(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    l2box.save(l2box.load("unfolded", layers=2), "~/start.ckpt")
    assert main(["draw", "--antennas", "4", "--users", "2", "--snr", "9", "--vectors", "30", "--out", "~/h.npz"]) == 0
    assert main([*COMMAND, "~/run", "--init", "~/start.ckpt", "--channel", "~/h.npz"]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["h.npz", "run", "start.ckpt"]
