"""Slots in `ber`, `draw` and `train`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback

import l2box
from l2box.cli.main import main
from l2box.files.checkpoints import read_checkpoint
from l2box.receiver import Reception
from l2box.training.slots import capacity_loss

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests/data"
BLOCK = l2box.Link(6, 2, slot="block:pilots=6:data=48", interferers=1)
SMALL = {"antennas": 4, "users": 2, "channels_per_step": 2, "validation_channels": 12, "progress": False}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(line):
    return main(line.split())


def rivals():
    names = ("mmse", "receiver:detector=mmse", "receiver:detector=mmse:rounds=0")
    return {name: l2box.load(name) for name in names}


def counts(results):
    return [
        replace(point, seconds=0, information=pytest.approx(point.information, abs=1e-6), one_user_ber=0)
        for point in results
    ]


@pytest.mark.parametrize("code", [None, "ldpc:k=96:n=192"])
def test_a_sweep_ranks_the_truth_first_and_continues_to_the_counts_of_one_run(code):
    rule = {"code": code, "passes": 2 if code else 1, "min_errors": 0, "soft": True}
    whole = l2box.ber(rivals(), BLOCK, 9, max_vectors=2400, **rule)
    assert [point.channels for point in whole] == [50] * 3
    assert whole.points[0].information > whole.points[1].information > whole.points[2].information
    l2box.ber(rivals(), BLOCK, 9, max_vectors=500, out="a.csv", **rule)
    assert counts(l2box.ber(rivals(), BLOCK, 9, max_vectors=2400, out="a.csv", resume=True, **rule)) == counts(whole)
    with pytest.raises(ValueError, match=r"around mmse .* and is now .* around zf"):
        other = {"receiver:detector=mmse": l2box.load("receiver:detector=zf")}
        l2box.ber(other, BLOCK, 9, out="a.csv", resume=True, **rule)


def test_passes_help_a_receiver_more_than_further_iterations_do():
    link, receiver = l2box.Link(4, 4, slot="nr:prbs=1:dmrs=1"), {"it": l2box.load("receiver", detector="mmse")}
    (one,), (three,) = (
        l2box.ber(
            receiver, link, 13, code=f"ldpc:k=312:n=624:iterations={24 // passes}", passes=passes, max_vectors=3000
        )
        for passes in (1, 3)
    )
    assert three.block_errors < 0.6 * one.block_errors and three.bit_errors == one.bit_errors


def test_sionnas_k_best_has_soft_output_in_a_coded_sweep_over_slots():
    detectors = {name: l2box.load(name) for name in ("sionna-kbest", "mmse")}
    link = l2box.Link(4, 4, slot="nr:prbs=1:dmrs=1")
    k_best, linear = l2box.ber(detectors, link, 16, code="ldpc:k=468:n=624", max_vectors=1000)
    assert k_best.information > linear.information and k_best.block_errors < linear.block_errors


def test_the_commands_default_to_a_size_that_has_pilots(capsys):
    assert command("ber receiver:detector=zf zf --slot nr:prbs=1 --snr 9 --max-vectors 200 --ml --plot a.png") == 0
    assert "16x8, 16-QAM, rayleigh, nr:prbs=1:dmrs=2:type=1:length=2:khz=30\n" in capsys.readouterr().out
    assert command("draw --slot block --interferers 2 --vectors 200 --snr 30 --out a.npz") == 0
    assert "2 slots of 144 vectors, 16x8" in capsys.readouterr().out
    with np.load("a.npz") as file:
        assert "h" not in file and file["true_h"].shape == (2, 1, 1, 16, 8)
        got = l2box.load("receiver:detector=mmse", fading=str(file["fading"]))(file["y"], file["pilots"], file["data"])
        np.testing.assert_allclose(got.symbols, file["sent"], atol=1e-6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ber receiver --snr 9", "needs a slot"),
        ("ber receiver --slot nr --max-vectors 100", "max_vectors must be at least 480"),
        ("ber receiver --slot nr --by-layer", "needs a detector with layers"),
        ("draw --slot nr --batch-axis last --out a.mat", "batch_axis must be first"),
        ("tune receiver --snr 9", "--init receiver"),
        ("train --detector receiver --out a", "trained on slots"),
        ("train --slot nr --out a", "--detector receiver"),
        ("train --init receiver --layers 3 --out a", "unfolded detector alone"),
        ("train receiver --init 16x16-16qam --channel rayleigh --out a", "cannot start receiver"),
    ],
)
def test_a_mistake_is_named(words, message, capsys):
    assert command(words) == 1 and message in capsys.readouterr().err and not list(Path().iterdir())


def test_the_loss_is_zero_for_the_truth_and_least_for_an_honest_error():
    sent = l2box.Link(6, 3, slot="nr:prbs=1", interferers=1).draw_slots(20, 15)
    none = torch.zeros(20, 14, 12)
    assert abs(capacity_loss(Reception(None, None, sent.h, sent.covariance(), none), sent)) < 1e-5
    sent = l2box.Link(6, 3, slot="nr:prbs=1").draw_slots(20, 15)
    error = torch.randn(sent.h.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    h = sent.h + (sent.n0[0] / 3).sqrt() * error  # which adds as much noise again
    low, honest, high = (capacity_loss(Reception(None, None, h, sent.covariance(), none + x), sent) for x in (0, 1, 3))
    assert honest < min(low, high) and 0.8 < honest.expm1() < 1.1  # 3 dB is one bit


def test_training_lowers_the_loss_draws_curves_and_resumes_exactly():
    class Interrupt(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 7:
                raise KeyboardInterrupt

    link = {"slot": "nr:prbs=1..2:spread=1500", "priors": 0.3, "mixed_orders": 0.5}
    run = {"detector": "receiver:detector=mmse", "steps": 12, "validate_every": 6, "lr": 0.04, **link, **SMALL}
    best = read_checkpoint(l2box.train(out="whole", **run))
    assert (best.kind, best.step > 0) == ("receiver", True)
    assert list(Path("whole").glob("events.*"))
    with pytest.raises(KeyboardInterrupt):
        l2box.train(out="broken", callbacks=[Interrupt()], **run)
    l2box.train(out="broken", resume=True, progress=False)
    whole, broken = (l2box.load(f"{name}/last.ckpt").state_dict() for name in ("whole", "broken"))
    start = l2box.Receiver(l2box.load("mmse")).state_dict()
    assert all(torch.equal(whole[name], broken[name]) and not torch.equal(whole[name], start[name]) for name in whole)


def test_init_starts_from_the_shipped_numbers_and_its_link_becomes_the_default(capsys):
    link = "--slot block:pilots=4:data=20 --channel kronecker --antennas 4 --users 2 --qam 4 --snr 5:9"
    brief = "--detector receiver:detector=mmse --steps 2 --lr 1e-4 --validation-channels 2"
    assert command(f"train --init receiver {link} {brief} --out a") == 0
    assert "told the channel" in capsys.readouterr().out
    torch.testing.assert_close(
        *(l2box.load(name).state_dict() for name in ("a/last.ckpt", "receiver")), atol=1e-3, rtol=0
    )
    assert command("ber a/last.ckpt --max-vectors 20") == command("show a/last.ckpt") == 0
    assert "4x2, QPSK, kronecker, block:pilots=4:data=20" in capsys.readouterr().out


def test_version_3_of_checkpoints_and_results_opens():
    with np.load(DATA / "checkpoint_v3.npz") as file:
        got = l2box.load(DATA / "checkpoint_v3.ckpt", detector="mmse")(file["y"], file["pilots"])
        # Its release had another estimator, so the two agree only as far as each is right.
        assert np.mean(abs(got.h - file["h"]) ** 2) < 2 * np.mean(got.error * got.covariance[..., 0, 0].real)
    stored = l2box.Results.load(DATA / "results_v3.json")
    assert [(point.channels, point.vectors, point.blocks) for point in stored] == [(5, 240, 10)] * 2
    again = l2box.ber({"mmse": l2box.load("mmse")}, BLOCK, 6, code="ldpc:k=96:n=192", max_vectors=240)
    assert counts(again) == counts(stored.curve("mmse")) and again.settings["link"] == stored.settings["link"]
