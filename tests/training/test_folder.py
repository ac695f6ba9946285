"""What a run does with its folder, and with what it finds there."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import Timer

import l2box
from l2box.catalog.links import link_for
from l2box.cli.main import main
from l2box.files.checkpoints import read_checkpoint
from l2box.training.run import Run

TINY = {"antennas": 4, "users": 2, "layers": 2, "steps": 4, "validation_channels": 4}


def expire_at(step, monkeypatch):
    def check(timer, trainer):
        trainer.should_stop = trainer.global_step == step

    monkeypatch.setattr(Timer, "_check_time_remaining", check)


@pytest.fixture
def stopped(tmp_path, monkeypatch):
    """A run on a channel file that its time limit has ended, at ./run."""
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", l2box.Link(4, 2).draw(50, 10).h.numpy())
    expire_at(2, monkeypatch)
    l2box.train(TINY, out="run", channel=np.str_("h.npy"), trainer={"max_time": "00:01:00:00"})
    return tmp_path / "run"


def test_each_resume_gets_the_whole_time_limit(stopped, capsys, monkeypatch):
    assert read_checkpoint(stopped / "last.ckpt").step == 2
    expire_at(3, monkeypatch)
    assert "Timer" not in torch.load(stopped / "last.ckpt", weights_only=True)["callbacks"]
    (stopped / "config.yaml").rename("elsewhere.yaml")
    assert main(["train", "--out", "run", "--resume", "--trainer.max_time", "00:01:00:00"]) == 0
    assert "Stopped at step 3 of 4" in capsys.readouterr().out


def test_a_run_of_which_only_the_last_state_was_kept_ends_with_a_best(stopped, monkeypatch):
    content = torch.load(stopped / "last.ckpt", weights_only=True)
    next(state for state in content["callbacks"].values() if "best_loss" in state)["best_loss"] = -1e9
    torch.save(content, stopped / "last.ckpt")
    (stopped / "best.ckpt").unlink()
    expire_at(4, monkeypatch)
    assert read_checkpoint(l2box.train(out="run", resume=True)).step == 4


def test_a_run_of_an_earlier_release_resumes_with_its_own_validation_draws(tmp_path, monkeypatch):
    whole = l2box.train(TINY, out=tmp_path / "whole", seed=5, validation_seed=5).with_name("last.ckpt")
    expire_at(2, monkeypatch)
    last = l2box.train(TINY, out=tmp_path / "old", seed=5, validation_seed=5, trainer={"max_time": "00:01:00:00"})
    last, config = last.with_name("last.ckpt"), last.with_name("config.yaml")
    content = torch.load(last, weights_only=True)
    del content["l2box"]["config"]["validation_seed"]
    torch.save(content, last)
    config.write_text(config.read_text().replace("validation_seed: 5\n", ""))
    expire_at(None, monkeypatch)
    l2box.train(out=last.parent, resume=True)
    assert read_checkpoint(last).validation == read_checkpoint(whole).validation
    assert Run(None, last.parent, True, {}).config.validation_seed == 5
    assert Run(None, tmp_path / "new", False, {"init": last}).config.validation_seed == 0


def test_a_changed_channel_file_is_noticed(stopped, capsys):
    command = ["ber", "run/last.ckpt", "--snr", "10", "--max-vectors", "10"]
    assert main(command) == 0 and "warning" not in capsys.readouterr().err
    np.save("h.npy", np.load("h.npy")[:40])
    assert main(command) == 0 and "h.npy or its split has changed" in capsys.readouterr().err
    with pytest.warns(UserWarning, match=r"h\.npy or its split has changed"):
        link_for([l2box.load("run/last.ckpt")])
    with pytest.raises(ValueError, match="have changed since"):
        l2box.train(out=stopped, resume=True)


def test_a_run_without_a_whole_last_checkpoint_is_not_restarted(stopped):
    content = torch.load(stopped / "last.ckpt", weights_only=True)
    torch.save(content | {"optimizer_states": []}, stopped / "last.ckpt")
    with pytest.raises(ValueError, match="--init"):
        l2box.train(out=stopped, resume=True)
    (stopped / "last.ckpt").replace(stopped / "best.ckpt")
    with pytest.raises(ValueError, match="--init"):
        l2box.train(out=stopped, resume=True)


@pytest.mark.parametrize("variable", ["RANK", "SLURM_PROCID"])
def test_a_stray_rank_does_not_lift_the_guard(tmp_path, monkeypatch, variable):
    monkeypatch.setenv(variable, "1")
    (tmp_path / "best.ckpt").touch()
    with pytest.raises(ValueError, match="already exists"):
        l2box.train(TINY, out=tmp_path)


def test_of_two_runs_started_together_one_is_refused(tmp_path):
    first, second = (Run(TINY, tmp_path, False, {"layers": layers}) for layers in (1, 3))
    best = first.execute(progress=False)
    with pytest.raises(ValueError, match=r"config\.yaml already exists.*wait"):
        second.execute(progress=False)
    assert l2box.load(best).layers == 1


def test_a_config_in_the_folder_is_left_as_written_and_home_is_expanded(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    text = "# mine\n" + "".join(f"{name}: {value}\n" for name, value in TINY.items())
    (tmp_path / "config.yaml").write_text(text)
    assert l2box.train("~/config.yaml", out="~", resume=True) == tmp_path / "best.ckpt"
    assert (tmp_path / "config.yaml").read_text() == text
    assert l2box.load("~/best.ckpt").layers == 2


def test_init_passes_on_only_what_still_fits(tmp_path):
    config = Run(None, tmp_path, False, {"init": "64x16-16qam-plus-umi", "channel": "rayleigh"}).config
    assert (config.branches > 1, config.power_control, config.seed) == (True, False, 1)
    with pytest.raises(ValueError, match="init was trained for 16-QAM"):
        l2box.train(out=tmp_path, init="64x32-16qam", qam=64)


@pytest.mark.parametrize(
    ("config", "settings", "asked"),
    [
        (None, {"init": "general-16qam"}, "give --antennas and --users: recorded"),
        ("general-16qam", {}, "give --antennas and --users: recorded"),
        (None, {"init": "general-16qam", "antennas": 8}, "give --users for this channel.*30x8x6"),
        (None, {"init": "64x32-16qam"}, "give --antennas and --users for this channel.*30x8x6"),
    ],
)
def test_a_channel_file_that_meets_other_sizes_asks_for_its_own(tmp_path, config, settings, asked):
    np.save(tmp_path / "h.npy", l2box.Link(8, 6).draw(30, 10).h.numpy())
    settings = settings | {"channel": str(tmp_path / "h.npy")}
    with pytest.raises(ValueError, match=asked):
        Run(config, tmp_path / "run", False, dict(settings))
    link = Run(config, tmp_path / "run", False, settings | {"antennas": 8, "users": 6}).config.link()
    assert (link.antennas, link.users) == (8, 6)


def test_ctrl_c_saves_the_steps_since_the_last_validation_and_is_raised(tmp_path):
    class Press(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 3:
                raise KeyboardInterrupt

    whole = read_checkpoint(l2box.train(TINY, out=tmp_path / "whole").with_name("last.ckpt"))
    with pytest.raises(KeyboardInterrupt):
        l2box.train(TINY, out=tmp_path / "cut", callbacks=[Press()])
    assert read_checkpoint(tmp_path / "cut/last.ckpt").step == 3
    ended = read_checkpoint(l2box.train(out=tmp_path / "cut", resume=True).with_name("last.ckpt"))
    assert ended.validation == whole.validation


def test_a_resume_keeps_a_checkpoint_that_no_run_wrote(tmp_path):
    theirs = l2box.save(l2box.Unfolded(layers=2), tmp_path / "best.ckpt").read_bytes()
    with pytest.raises(ValueError, match="--init"):
        l2box.train(TINY, out=tmp_path, resume=True)
    assert (tmp_path / "best.ckpt").read_bytes() == theirs


def test_init_with_more_scalars_takes_their_default_rate_and_no_smoothing(tmp_path):
    config = Run(None, tmp_path, False, {"init": "64x16-16qam", "learn": "all"}).config
    assert (config.lr, config.smoothing) == (0.02, 0)
