"""A user's detector, loss, callbacks, logger and channels."""

import csv
import importlib
import sys

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import l2box
from l2box.cli.main import main
from l2box.files.checkpoints import read_checkpoint
from l2box.training.board import Board

SMALL = {"antennas": 8, "users": 3, "snr": 15, "steps": 6, "validate_every": 3, "validation_channels": 4}
SOURCE = """
import torch
import l2box


class Mine(l2box.Detector):
    def __init__(self, qam=16, layers=4):
        super().__init__(qam)
        self.steps = torch.nn.Parameter(0.1 * torch.rand(layers))
        self.register_buffer("calls", torch.tensor(0))

    def solve(self, y, h, n0):
        x = y.new_zeros(*y.shape[:2], h.shape[-1])
        for step in torch.nn.functional.dropout(self.steps, 0.1, self.training):
            x = x + step * (y - x @ h.mT) @ h.conj() / h.shape[-2]
        self.calls += self.training
        return x


class Sliced(Mine):
    def solve(self, y, h, n0):
        return self.qam.slice(super().solve(y, h, n0))


class Detached(Mine):
    def solve(self, y, h, n0):
        return super().solve(y, h, n0).detach()


class Fixed(l2box.Detector):
    def solve(self, y, h, n0):
        return y @ h.conj()
"""


class Interrupt(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 4:
            raise KeyboardInterrupt


@pytest.fixture
def mine(tmp_path, monkeypatch):
    (tmp_path / "my_detectors.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("my_detectors")
    del sys.modules["my_detectors"]


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(Board, "_write_figures", lambda *_: None)


def weights(path):
    return {name: value.tolist() for name, value in read_checkpoint(path).weights.items()}


def test_a_users_detector_trains_resumes_loads_and_runs_in_ber(mine, capsys):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in SMALL.items()]
    command = ["train", "demo", "--detector", "my_detectors:Mine", *flags, "--resume", "--out"]
    state = torch.get_rng_state()
    assert main([*command, "whole"]) == 0
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(KeyboardInterrupt):
        l2box.train("demo", out="broken", detector="my_detectors:Mine", callbacks=[Interrupt()], **SMALL)
    assert main(["train", "--resume", "--out", "broken"]) == 1 and "--detector" in capsys.readouterr().err
    l2box.train(out="broken", resume=True, detector=mine.Mine())  # with other random weights
    assert weights("broken/last.ckpt") == weights("whole/last.ckpt") and weights("whole/last.ckpt")["calls"] == 6
    untrained = EventAccumulator("broken").Reload().Scalars("validation_of_untrained/ber")
    assert [each.step for each in untrained] == [0, 3, 6] and len({each.value for each in untrained}) == 1

    for name in ("best.ckpt", "config.yaml"):
        with open(f"whole/{name}", "rb") as file:
            assert b"my_detectors" not in file.read()
    assert l2box.load("whole/best.ckpt", into=mine.Mine()).steps.tolist() == weights("whole/best.ckpt")["steps"]
    assert main(["ber", "whole/best.ckpt:into=my_detectors:Mine", "--snr", "15", "--max-vectors", "20"]) == 0


@pytest.mark.usefixtures("no_figures")
def test_a_class_gets_its_recorded_arguments_and_weights_that_misfit_are_explained(mine):
    path = l2box.train(SMALL, out="run", detector="my_detectors:Mine:layers=2")
    with pytest.raises(ValueError, match=r"do not fit Mine: .*my_module:Mine:layers=4"):
        l2box.load(f"{path}:into=my_detectors:Mine:layers=3")
    assert len(l2box.load(f"{path}:into=my_detectors:Mine").steps) == 2
    assert l2box.train(out="run", resume=True, detector="my_detectors:Mine:layers=2") == path


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"detector": "my_detectors:Fixed"}, "Fixed has no parameters"),
        ({"detector": "mmse"}, "mmse has no parameters"),
        ({"detector": "64x32-16qam"}, "all frozen"),
        ({"detector": "my_detectors:Sliced"}, "no gradient reaches the parameters of Sliced"),
        ({"detector": "my_detectors:Detached"}, "no gradient reaches"),
        ({"detector": "my_detectors:Mine", "layers": 3}, "layers is a setting of the unfolded detector"),
        ({"detector": "my_detectors:Mine", "init": "64x32-16qam"}, "do not fit Mine"),
        ({"detector": l2box.load("unfolded", qam=4), "qam": 16}, "detects 4-QAM"),
        ({"detector": l2box.Detector}, "an instance of l2box.Detector"),
        ({"loss": lambda found, batch: found.estimate.abs()}, "must return one real number"),
        ({"loss": lambda found, batch: batch.n0.mean()}, "no gradient reaches"),
        ({"loss": "mse"}, "loss must be a function"),
        ({"callbacks": [print]}, "callbacks takes instances"),
        ({"logger": "csv"}, "logger takes instances"),
    ],
)
def test_what_cannot_be_trained_is_refused_before_a_folder_is_made(mine, tmp_path, settings, message):
    with pytest.raises(ValueError, match=message):
        l2box.train(SMALL, out="run", **settings)
    assert not (tmp_path / "run").exists()


def test_a_config_file_cannot_name_code(tmp_path):
    (tmp_path / "bad.yaml").write_text("detector: my_detectors:Mine\n")
    with pytest.raises(ValueError, match="never names code"):
        l2box.train(tmp_path / "bad.yaml", out=tmp_path / "run")


@pytest.mark.usefixtures("no_figures")
def test_a_users_loss_callback_and_logger_are_used(tmp_path):
    def squared_error(found, batch):
        return (found.estimate - batch.symbols).abs().square().mean()

    stop, logger = EarlyStopping("validation/loss", min_delta=10, patience=1), CSVLogger(tmp_path, "csv", "")
    own = {"loss": squared_error, "callbacks": [stop], "logger": logger}
    l2box.train(SMALL, out=tmp_path, layers=2, steps=30, lr=0.05, staircase=False, **own)
    assert read_checkpoint(tmp_path / "last.ckpt").step == 6
    with open(tmp_path / "csv/metrics.csv") as file:
        losses = [float(row["validation/loss"]) for row in csv.DictReader(file) if row["validation/loss"]]
    assert len(losses) == 3 and losses[0] > losses[-1] > 0  # the default loss is a logarithm, and negative
    with pytest.raises(ValueError, match="loss=my_loss"):
        l2box.train(out=tmp_path, resume=True)


@pytest.mark.usefixtures("no_figures")
def test_a_detector_saved_by_hand_serves_as_init(tmp_path):
    tuned = l2box.load("64x16-16qam")
    tuned.schedule.offsets["rho_box"] += 0.5
    l2box.train(out=tmp_path, init=l2box.save(tuned, tmp_path / "tuned.ckpt"), steps=1, lr=1e-9, validation_channels=1)
    again = l2box.load(tmp_path / "last.ckpt")
    torch.testing.assert_close(again.state_dict(), tuned.state_dict())
    assert again.trained_on == tuned.trained_on


def drawn(count, generator):
    return torch.randn(count, 8, 3, dtype=torch.complex64, generator=generator)


H = drawn(40, torch.Generator().manual_seed(0))


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("channel", "other"),
    [(H.numpy(), H[1:]), ((H, H + 0.05 * H.flip(0)), (H, H + 0.04 * H.flip(0))), (drawn, lambda *given: drawn(*given))],
    ids=["array", "pair", "function"],
)
def test_a_users_channels_train_and_resume(tmp_path, channel, other):
    settings = SMALL | {"layers": 2, "channel": channel, "users": 3 if callable(channel) else "2..3"}
    l2box.train(settings, out=tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        l2box.train(settings, out=tmp_path, callbacks=[Interrupt()])
    with pytest.raises(ValueError, match="given in Python"):
        l2box.train(out=tmp_path, resume=True)
    with pytest.raises(ValueError, match=r"have changed|was started with channel"):
        l2box.train(out=tmp_path, resume=True, channel=other)
    l2box.train(out=tmp_path, resume=True, channel=channel)
    assert weights(tmp_path / "last.ckpt") == weights(tmp_path / "whole/last.ckpt")
