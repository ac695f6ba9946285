import itertools
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from unittest.mock import Mock

import pytest
import torch
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG

import l2box
from l2box.cli.main import main
from l2box.files.checkpoints import read_checkpoint
from l2box.training.config import Config
from l2box.training.data import Examples
from l2box.training.module import DetectorModule
from l2box.training.run import Run
from l2box.training.saving import BestAndLast

SMALL = {"antennas": 7, "users": 5, "layers": 3, "steps": 12, "validate_every": 5, "validation_channels": 8}
PLUS = SMALL | {"learn": "all", "branches": 2, "equilibrate": True, "guard": True}


def flags(settings):
    return [f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}") for name, value in settings.items()]


def same(first, second):
    a, b = read_checkpoint(first), read_checkpoint(second)
    return a.step == b.step and all(torch.equal(value, b.weights[name]) for name, value in a.weights.items())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return l2box.train(PLUS, out=tmp_path_factory.mktemp("run")).parent


def test_a_new_size_halves_the_untrained_error_rate(tmp_path, capsys):
    command = "train --antennas 24 --users 20 --layers 10 --steps 300 --snr 20 --validation-channels 32 --out"
    assert main([*command.split(), str(tmp_path)]) == 0
    printed = capsys.readouterr()
    errors = {line[:16].strip(): int(line.split()[-1].replace(",", "")) for line in printed.out.splitlines()[4:8]}
    assert errors["trained"] <= errors["untrained"] / 2
    assert errors["trained"] < errors["best constants"] < errors["mmse"]
    assert "The best constants are l2box:iterations=10:rho_box=" in printed.out
    assert "300/300" in printed.err


def test_one_seed_gives_one_result_and_global_random_state_is_left_alone(run, tmp_path):
    state = torch.get_rng_state()
    l2box.train(run / "config.yaml", out=tmp_path / "again")
    l2box.train(PLUS, out=tmp_path / "other", seed=1)
    assert same(run / "last.ckpt", tmp_path / "again/last.ckpt")
    assert not same(run / "last.ckpt", tmp_path / "other/last.ckpt")
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("stop", [2, 5, 8, 11])
def test_an_interrupted_run_resumes_exactly(run, tmp_path, monkeypatch, stop):
    step = DetectorModule.training_step

    def interrupted(self, *arguments):
        if self.global_step == stop:
            raise KeyboardInterrupt
        return step(self, *arguments)

    handler = signal.getsignal(signal.SIGINT)
    with monkeypatch.context() as patch:
        patch.setattr(DetectorModule, "training_step", interrupted)
        assert main(["train", *flags(PLUS), "--out", str(tmp_path)]) == 130
    assert signal.getsignal(signal.SIGINT) is handler
    assert read_checkpoint(tmp_path / "last.ckpt").step == stop
    l2box.train(out=tmp_path, resume=True)
    assert same(run / "last.ckpt", tmp_path / "last.ckpt") and same(run / "best.ckpt", tmp_path / "best.ckpt")
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in events.Scalars("validation/ber")] == [0, 5, 10, 12]


def test_a_first_resume_shows_no_step_twice(tmp_path, monkeypatch):
    """Step 19 is logged after the checkpoint of step 15, and so again by the resumed run."""
    step, calls = torch.optim.Adam.step, itertools.count()

    def interrupted(*arguments, **options):
        if next(calls) == 28:
            raise KeyboardInterrupt
        return step(*arguments, **options)

    monkeypatch.setattr(torch.optim.Adam, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        l2box.train(SMALL, steps=30, validate_every=15, out=tmp_path)
    l2box.train(out=tmp_path, resume=True)
    events = plugin_event_accumulator.EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in events.Tensors("train/loss")] == [9, 19, 29]


def test_a_killed_process_resumes_exactly(tmp_path):
    settings = SMALL | {"steps": 150, "validate_every": 50}
    last = tmp_path / "killed/last.ckpt"
    command = [sys.executable, "-m", "l2box", "train", *flags(settings), "--out", str(last.parent)]
    with subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"}) as process:
        while process.poll() is None and not (last.exists() and read_checkpoint(last).step):
            time.sleep(0.02)
        process.kill()
    assert 0 < read_checkpoint(last).step < 150
    l2box.train(out=last.parent, resume=True)
    l2box.train(settings, out=tmp_path / "whole")
    assert same(last, tmp_path / "whole/last.ckpt")


def test_two_processes_train_on_different_data(run, tmp_path):
    command = [sys.executable, "-m", "l2box", "train", *flags(PLUS), "--trainer.devices", "2", "--no-compare"]
    allocation = {"SLURM_NTASKS": "1", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"}  # as in sbatch
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"} | allocation
    done = subprocess.run([*command, "--out", tmp_path], env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("best.ckpt") == 1
    assert read_checkpoint(tmp_path / "last.ckpt").step == 12
    # The mean of two equal gradients is exact, so two ranks with the same data would repeat the lone run.
    assert not same(run / "last.ckpt", tmp_path / "last.ckpt")


def test_batches_differ_by_step_rank_and_stream():
    config = Config(**SMALL)
    data = Examples(config, config.untrained())
    examples = [data.training(step, rank) for step in (0, 1) for rank in (0, 1)] + data.validation
    assert len({example.batch.h.flatten()[0].item() for example in examples}) == 5


@pytest.mark.parametrize("link", [{}, {"users": "2..5", "priors": 0.5, "channel": ["rayleigh", "kronecker:rx=0..0.9"]}])
def test_seeds_share_their_validation_draws_and_no_training_draw(link):
    def drawn(**seeds):
        config = Config(**SMALL | link | seeds)
        data = Examples(config, config.untrained())
        return [torch.cat([each.batch.y.flatten() for each in part]) for part in (data.validation, [data.training(0)])]

    first, second, apart = drawn(seed=1), drawn(seed=2), drawn(seed=1, validation_seed=1)
    assert torch.equal(first[0], second[0]) and not torch.equal(first[1], second[1])
    assert torch.equal(first[1], apart[1]) and not torch.equal(first[0], apart[0])


def test_a_diverging_run_keeps_its_last_good_checkpoint(tmp_path):
    with pytest.raises(ValueError, match=r"training diverged.*smaller lr"):
        l2box.train(SMALL, out=tmp_path, lr=1e4)
    assert l2box.load(tmp_path / "last.ckpt").layers == l2box.load(tmp_path / "best.ckpt").layers == 3


def test_a_first_gradient_that_overflows_blames_the_depth(tmp_path):
    with pytest.raises(ValueError, match=r"step 1 is not finite.*fewer than 280 layers") as caught:
        l2box.train(out=tmp_path, layers=280, learn="all", validation_channels=1, channels_per_step=2)
    assert "lr" not in str(caught.value).rpartition(". ")[2]


def test_the_table_after_init_has_the_starting_checkpoint_and_ep(run, tmp_path, capsys):
    def table(*arguments):
        assert main(["train", *arguments]) == 0
        rows = [re.split(r"  +", line) for line in capsys.readouterr().out.splitlines()]
        return {row[0]: row[-1] for row in rows if len(row) == 4 and row[0]}

    start = shutil.copy(run / "best.ckpt", tmp_path / "start.ckpt")
    before = table("--resume", "--out", str(run))
    after = table("--init", str(start), "--layers", "4", "--steps", "2", "--out", str(tmp_path / "more"))
    assert list(after) == ["trained", "starting checkpoint", "untrained", "best constants", "mmse", "ep"]
    assert (after["starting checkpoint"], after["ep"]) == (before["trained"], before["ep"])
    start.unlink()
    assert "starting checkpoint" not in table("--resume", "--out", str(tmp_path / "more"))


def test_the_best_checkpoint_is_never_worse_than_the_start(tmp_path, capsys):
    settings = SMALL | {"learn": "all", "layers": 12, "steps": 2, "lr": 0.7}
    assert main(["train", *flags(settings), "--no-compare", "--out", str(tmp_path)]) == 0
    best, last = read_checkpoint(tmp_path / "best.ckpt"), read_checkpoint(tmp_path / "last.ckpt")
    assert best.validation["ber"] < last.validation["ber"]
    assert not any(value.any() for name, value in best.weights.items() if "offsets" in name)
    assert "did not beat its starting point" in capsys.readouterr().out


@pytest.mark.parametrize(("search", "ber", "kept"), [(0, 0.102, False), (8, 0.102, True), (8, 0.11, False)])
def test_with_a_search_a_chance_rise_of_the_ber_does_not_veto_a_lower_loss(tmp_path, search, ber, kept):
    module, saver = DetectorModule(Config(**SMALL, search=search).plain()), BestAndLast(tmp_path)
    module.scores = Mock(loss=1.0, counts=Mock(ber=0.1))
    saver.on_validation_end(Mock(global_step=0), module)
    assert saver.improves(Mock(loss=0.5, counts=Mock(ber=ber))) == kept


def test_a_run_is_never_overwritten(run, tmp_path):
    before = (run / "last.ckpt").read_bytes()
    with pytest.raises(ValueError, match=r"already exists.*--resume"):
        l2box.train(SMALL, out=run)
    with pytest.raises(ValueError, match="started with layers 3, not 4"):
        l2box.train(out=run, resume=True, layers=4)
    with pytest.raises(ValueError, match="no run to resume"):
        l2box.train(out=tmp_path, resume=True)
    assert l2box.train(out=run, resume=True) == run / "best.ckpt"
    assert (run / "last.ckpt").read_bytes() == before


def test_refused_trainer_options_leave_no_folder(tmp_path):
    with pytest.raises(ValueError, match="Lightning refuses"):
        l2box.train(SMALL, out=tmp_path / "run", trainer={"accelerator": "abacus"})
    assert not (tmp_path / "run").exists()


def test_init_takes_the_schedule_and_the_settings(run, tmp_path):
    l2box.train(out=tmp_path, init=run / "last.ckpt", steps=1, lr=1e-9, rho_box=[1, 2], layers=2, branches=3)
    old, new = (l2box.load(folder / "last.ckpt") for folder in (run, tmp_path))
    before, after = (torch.stack(list(each.schedule().values()), 1) for each in (old, new))
    torch.testing.assert_close(after[..., :2], before[::2])
    assert not torch.allclose(after[..., 2], after[..., 0])
    assert new.trained_on == old.trained_on


@pytest.mark.parametrize(("layers", "expected"), [(3, [1, 2, 5]), (6, [0, 1, 2, 3, 4, 5])])
def test_init_keeps_the_blend_and_the_end_of_the_shallow_pass(tmp_path, layers, expected):
    source = l2box.load("unfolded", layers=6, shallow=2, learn="all", search=4, blend=True).requires_grad_(False)
    source.unfolded.schedule.offsets["carry"] += torch.arange(6)[:, None, None]
    for each in source.blend.parameters():
        each += 0.25
    run = Run(None, tmp_path, False, {"init": l2box.save(source, tmp_path / "a.ckpt"), "layers": layers})
    target = run.detector
    assert (
        target.unfolded.shallow == layers // 3
        and target.unfolded.schedule.offsets["carry"][:, 0, 0].tolist() == expected
    )
    torch.testing.assert_close(target.blend.state_dict(), source.blend.state_dict())


def test_the_blends_gradient_is_clipped_apart_from_the_rest():
    module = DetectorModule(Config(learn="all", search=4, blend=True).plain())
    for name, each in module.detector.named_parameters():
        each.grad = torch.full_like(each, 1e-3 if name.startswith("blend") else 1e3)
    module.configure_gradient_clipping()
    assert all((each.grad == 1e-3).all() for each in module.detector.blend.parameters())
    assert all(each.grad.max() < 1 for each in module.detector.unfolded.parameters())


@pytest.mark.parametrize(("change", "message"), [({"qam": 4}, "trained for 16-QAM"), ({}, "needs learn: all")])
def test_an_init_that_does_not_fit_is_refused(run, tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        l2box.train(SMALL | change, out=tmp_path, init=run / "best.ckpt")


@pytest.mark.parametrize("qam", [4, 64, 256])
def test_other_orders_train_and_frozen_scalars_stay(tmp_path, qam):
    l2box.train(PLUS, out=tmp_path, qam=qam, steps=2, vectors_per_channel=1, freeze=["radius"], snr=10)
    offsets = l2box.load(tmp_path / "last.ckpt").schedule.offsets
    assert offsets["slope"].any() and not offsets["radius"].any()


def test_checkpoints_are_ordinary_lightning_files(run):
    module = DetectorModule.load_from_checkpoint(run / "best.ckpt", weights_only=True)
    batch = l2box.Link(7, 5).draw(20, 15)
    assert torch.equal(module.detector(batch.y, batch.h), l2box.load(run / "best.ckpt")(batch.y, batch.h))


def test_tensorboard_gets_curves_figures_and_a_real_metric(run):
    events = EventAccumulator(str(run)).Reload()
    assert {"train/loss", "validation/ser", "rho_sphere_q2/layer_03"} <= set(events.Tags()["scalars"])
    assert sorted(events.Tags()["scalars"] + events.Tags()["images"])[:5] == [
        "curves/ber",
        *(f"curves/ber_over_{name}" for name in ("ep", "mmse", "untrained")),
        "curves/information_per_bit",
    ]
    assert set(events.Tags()["images"]) == {"figures/schedule", "figures/ber_by_layer", "figures/ber_by_snr"}
    assert "hp_metric" not in events.Tags()["scalars"]
    # With no description of the experiment, TensorBoard puts the settings that differ first.
    assert set(events.PluginTagToContent("hparams")) == {SESSION_START_INFO_TAG}
    best = read_checkpoint(run / "best.ckpt").validation["ber"]
    assert events.Scalars("validation/best_ber")[-1].value == pytest.approx(best)
    trained = events.Scalars("validation/ber")
    untrained, mmse, ep = (events.Scalars(f"validation_of_{name}/ber") for name in ("untrained", "mmse", "ep"))
    assert trained[0].value == untrained[0].value
    assert [event.step for event in mmse] == [0, 5, 10, 12]
    assert ep[0].value < mmse[0].value
    assert events.Scalars("curves/ber_over_ep")[-1].value == pytest.approx(trained[-1].value / ep[-1].value)
    mmse, ep = (events.Scalars(f"validation_of_{name}/information") for name in ("mmse", "ep"))
    assert 1 > ep[0].value > mmse[0].value


def test_a_run_is_one_entry_in_tensorboard(run):
    assert {path.parent for path in run.rglob("events.*")} == {run}


def test_the_schedules_figure_shows_every_learned_scalar(run):
    detector = l2box.load(run / "last.ckpt")
    panels = {axes.get_ylabel(): axes for axes in l2box.plots.schedule(detector).axes}
    assert (
        list(panels) == [r"$\rho_{1,q}$", r"$\rho_{2,q}$", *list(detector.schedule.offsets)[2:]] and len(panels) == 12
    )
    assert panels["carry"].lines[0].get_ydata().tolist() == detector.schedule.offsets["carry"][:, 0, 0].tolist()
