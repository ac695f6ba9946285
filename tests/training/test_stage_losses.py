"""How the stages after the layers learn."""

import pytest
import torch

import l2box
from l2box.link.seeds import seeded
from l2box.training import stage_losses
from l2box.training.config import Config
from l2box.training.data import Examples
from l2box.training.losses import symbol_loss

STAGED = {"layers": 3, "search": 16, "restarts": 2, "blend": True, "channels_per_step": 4, "vectors_per_channel": 8}


@pytest.fixture
def every_step(monkeypatch):
    monkeypatch.setattr(stage_losses, "STEP_SHARE", 1)
    monkeypatch.setattr(stage_losses, "FAST_SHARE", 0)


def gradients(**link):
    config = Config(**STAGED | link)
    examples = Examples(config, detector := config.untrained())
    with seeded(0):
        sum(stage_losses.stage_loss(detector, examples.training(step)) for step in range(3)).backward()
    return {name: each.grad for name, each in detector.named_parameters() if each.grad is not None}


@pytest.mark.usefixtures("every_step")
def test_each_stage_gets_a_gradient_and_the_layers_none():
    found = gradients(antennas=32, users=32, snr="16:18") | gradients(antennas=12, users=12, snr="16:18", search=32)
    for name in ("gate.first", "gate.wider", "gate.restart", "blend"):
        assert found[f"{name}.output"].any()
    assert found["refiner.logits"].all() and found["searcher.logarithms"].any()
    assert not any(name.startswith("unfolded") for name in found)


@pytest.mark.usefixtures("every_step")
def test_the_first_gate_learns_to_close_where_the_layers_are_always_right():
    assert gradients(antennas=80, users=17, snr="40:41")["gate.first.output_bias"] > 0


def test_an_error_counts_in_full_on_a_clean_link_and_little_among_many():
    spare = torch.tensor([[0.0] * 50, [3.0] * 50])
    worth = stage_losses._worth(torch.tensor([[2] * 50, [0] * 50]), spare)
    assert worth[0] == pytest.approx(0.02 / (0.02 + 2 * 49 / 50)) and worth[1] == pytest.approx(1)


def test_the_unused_axis_of_bpsk_adds_nothing_to_the_loss():
    sent, estimate = torch.ones(1, 1, dtype=torch.complex64), torch.zeros(1, 1, 1, dtype=torch.complex64)
    # Halfway between the levels the cross-entropy is ln 2, on one axis of the two.
    loss = symbol_loss(l2box.load("zf", 2).qam, estimate, sent, 0.0)
    assert float(loss.exp()) == pytest.approx(torch.tensor(2.0).log() / 2)
