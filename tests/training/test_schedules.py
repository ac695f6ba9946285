"""What a paper needs of training: defaults that suit the link, ablations, and rivals that are trained alike."""

import logging

import pytest
import torch

import l2box
from l2box.cli.main import main
from l2box.files.checkpoints import read_checkpoint
from l2box.training.config import Config
from l2box.training.run import Run
from l2box.training.scores import score

SMALL = {"antennas": 8, "users": 6, "layers": 4, "steps": 6, "validation_channels": 12, "progress": False}


@pytest.mark.parametrize("qam", [4, 16, 64])
@pytest.mark.parametrize("size", [(8, 8), (64, 16), (64, 64)])
def test_without_an_snr_the_validation_has_enough_errors_but_is_not_hopeless(size, qam, tmp_path):
    run = Run(None, tmp_path, False, {"antennas": size[0], "users": size[1], "qam": qam})
    counts = sum((each.trial(run.untrained)[1] for each in run.examples.validation), l2box.evaluation.counts.Counts())
    assert counts.bit_errors >= 200 and counts.ber < 0.08


def test_the_papers_link_gets_the_papers_snrs():
    assert Config(antennas=128, users=128).snr == [17, 23]


@pytest.mark.parametrize(("snr", "warns"), [("6:8", False), ("30:40", True)])
def test_the_range_is_printed_and_too_few_errors_get_a_warning(snr, warns, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "l2box"):
        l2box.train(out=tmp_path, snr=snr, **SMALL | {"steps": 1})
    assert "at {} to {} dB".format(*snr.split(":")) in caplog.text and ("will be noise" in caplog.text) == warns


@pytest.mark.parametrize("more", [{}, {"learn": "all", "branches": 2}, {"detector": "ps-admm"}])
def test_shared_layers_learn_one_set_of_scalars(more, tmp_path):
    l2box.train(out=tmp_path, shared=True, **SMALL | more)
    for offsets in l2box.load(tmp_path / "last.ckpt").schedule.offsets.values():
        assert offsets.any() and (offsets == offsets[0]).all()


def test_smoothing_draws_neighbouring_layers_together(tmp_path):
    def roughness(smoothing):
        l2box.train(out=tmp_path / str(smoothing), smoothing=smoothing, **SMALL | {"steps": 25})
        return l2box.load(tmp_path / str(smoothing) / "last.ckpt").penalties()[0].log().diff(dim=0).square().sum()

    assert roughness(10) < roughness(0) / 5


@pytest.mark.parametrize("name", ["64x16-16qam", "64x32-16qam", "16x16-16qam", "64x32-16qam-plus"])
def test_more_layers_start_no_worse_than_the_checkpoint(name, tmp_path):
    source = l2box.load(name)
    run = Run(None, tmp_path, False, {"init": name, "layers": 2 * source.layers, "validation_channels": 32})
    fresh = [run.examples.training(step) for step in range(8)]
    before, after = (score(each, fresh, (0, 0)).counts.bit_errors for each in (source, run.detector))
    assert 30 < after <= 1.03 * before


@pytest.mark.parametrize("name", ["admin", "admm", "ps-admm"])
def test_a_rival_trains_with_the_same_command_and_reports_errors_by_layer(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = "--antennas 12 --users 10 --layers 5 --steps 60 --validation-channels 32 --no-compare --out run"
    assert main(["train", "--detector", name, *flags.split()]) == 0
    assert main(["train", "--resume", "--no-compare", "--out", "run"]) == 0
    trained, link = l2box.load("run/best.ckpt"), l2box.Link(12, 10)
    assert read_checkpoint("run/best.ckpt").kind == name and trained.iterations == 5
    pair = {"trained": trained, "untrained": l2box.load(name, iterations=5)}
    ours, theirs = l2box.ber(pair, link, 18, by_layer=True, min_errors=0, max_vectors=2000)
    assert ours.bit_errors < 0.95 * theirs.bit_errors and ours.layer_bit_errors[4:] == (ours.bit_errors,)


@pytest.mark.parametrize("name", ["admin", "admm", "ps-admm"])
def test_an_untrained_rival_is_its_constant_algorithm(name):
    call = l2box.Link(12, 10, vectors_per_channel=3).draw(30, (10, 20), dtype=torch.complex128)[:3]
    torch.testing.assert_close(l2box.load(name, learn=True).estimate(*call), l2box.load(name).estimate(*call))


def test_feedback_starts_late_and_then_learns(tmp_path):
    options = {"learn": "all", "by_precision": True, "feedback": True}
    y, h, *_ = l2box.Link(8, 6).draw(20, 15, dtype=torch.complex128)
    untrained = l2box.Unfolded(layers=4, **options).estimate(y, h)
    torch.testing.assert_close(untrained, l2box.Unfolded(layers=4, by_precision=True).estimate(y, h))
    l2box.train(out=tmp_path / "a", **SMALL | options)
    model = l2box.load(tmp_path / "a/last.ckpt")
    assert model.feedback.output.any() and model.schedule.offsets["slope_tilt"].any()
    same = Run(None, tmp_path / "b", False, {"init": tmp_path / "a/last.ckpt"}).detector
    torch.testing.assert_close(same.estimate(y, h), model.estimate(y, h))
    with pytest.raises(ValueError, match="needs learn: all and by_precision and feedback"):
        Run(None, tmp_path / "b", False, {"init": tmp_path / "a/last.ckpt", "feedback": False})


def test_a_shipped_config_does_not_force_the_penalties_rate_on_other_models(tmp_path):
    for settings, rate in [({}, 0.4), ({"learn": "all"}, 0.02), ({"detector": "oampnet"}, 0.02)]:
        assert Run("demo", tmp_path, False, settings).config.lr == rate


def test_a_shared_run_starts_from_tied_layers(tmp_path):
    rho_box, _ = Run(None, tmp_path, False, {"init": "64x16-16qam", "shared": True}).detector.penalties()
    assert (rho_box == rho_box[0]).all()


def test_init_chooses_the_snr_anew_for_another_power_spread(tmp_path):
    link = {"antennas": 64, "users": 16, "power_spread": 40}
    started, fresh = (Run(None, tmp_path, False, each).config.snr for each in (link | {"init": "64x16-16qam"}, link))
    assert started == fresh


def test_an_init_of_another_kind_or_depth_is_named(tmp_path):
    with pytest.raises(ValueError, match="init is a checkpoint of unfolded, and cannot start ps-admm"):
        Run(None, tmp_path, False, {"init": "64x16-16qam", "detector": "ps-admm"})
    start = l2box.train(detector="ps-admm", layers=2, antennas=4, users=2, steps=1, out=tmp_path / "two")
    with pytest.raises(ValueError, match="init has 2 layers"):
        Run(None, tmp_path, False, {"init": start, "layers": 3})


def test_init_keeps_the_snr_only_for_the_same_link(tmp_path):
    same, other = (Run(None, tmp_path, False, {"init": "64x16-16qam", "antennas": each}) for each in (64, 16))
    assert (
        same.config.snr == [6, 13]
        and other.config.snr == Run(None, tmp_path, False, {"antennas": 16, "users": 16}).config.snr
    )
