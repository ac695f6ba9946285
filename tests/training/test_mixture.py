"""Mixtures of links, and what a step tells the detector."""

import math
import re
from collections import Counter

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import l2box
from l2box.cli.main import main
from l2box.evaluation.counts import information_per_bit
from l2box.files.checkpoints import read_checkpoint
from l2box.link.seeds import generator_for
from l2box.problem import Detection
from l2box.qam import Qam
from l2box.training.config import merge, read_config
from l2box.training.data import Examples, synthetic_prior
from l2box.training.losses import bit_loss, layer_loss, symbol_loss
from l2box.training.run import Run

TEXT = """
users: 2..4
antennas_per_user: [1, 3]
layers: 4
learn: all
steps: 6
validation_channels: 6
mixed_orders: 0.5
priors: 0.5
middle_weight: 0.3
mixture:
  - {name: plain, weight: 3}
  - {name: correlated, channel: "kronecker:rx=0..0.9", antennas: [5, 8], margin: -1..0, estimation_error: -30..-20}
"""
MIXTURE = yaml.safe_load(TEXT)


def draws(settings, count, detector="mmse"):
    examples = Examples(merge(settings), l2box.load(detector))
    return [examples.training(step) for step in range(count)]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixture")
    (folder / "mine.yaml").write_text(TEXT)
    assert main(["train", str(folder / "mine.yaml"), "--out", str(folder)]) == 0
    return folder


def test_a_mixture_is_recorded_and_each_kind_has_its_curves(run):
    assert l2box.load(run / "last.ckpt").trained_on == {"qam": 16, "mixture": ["plain", "correlated"]}
    assert read_config(run / "config.yaml") == read_checkpoint(run / "last.ckpt").config == merge(MIXTURE).plain()
    assert merge(read_config(run / "config.yaml")).plain() == merge(MIXTURE).plain()
    tags = {f"validation_by_link/{kind}/{rate}" for kind in ("plain", "correlated") for rate in ("ber", "information")}
    written = set(EventAccumulator(str(run)).Reload().Tags()["scalars"])
    for prefix in ("validation", "validation_of_untrained", "validation_of_mmse", "validation_of_ep"):
        assert {tag.replace("validation", prefix) for tag in tags} <= written


def test_init_with_a_channel_drops_the_mixture(run, tmp_path):
    l2box.train(out=tmp_path, init=run / "last.ckpt", channel="rician", antennas=6, users=3, steps=1)
    saved = read_checkpoint(tmp_path / "last.ckpt")
    assert (saved.config["mixture"], saved.config["snr"]) == (None, "auto")
    assert (saved.link["antennas"], saved.link["users"], saved.link["channel"]) == (6, 3, "rician")
    assert 5 < saved.link["snr"][0] < saved.link["snr"][1] < 25


def test_flags_give_ranges_and_several_channels(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(Run, "execute", lambda self, progress: seen.append(self.config) or 1 / 0)
    flags = "--users 2..4 --antennas 4:8 --channel rayleigh --channel kronecker:rx=0..0.5 --margin -1..2"
    with pytest.raises(ZeroDivisionError):
        main(["train", *flags.split(), "--out", str(tmp_path)])
    assert [(kind.name, kind.fixed_snr, kind.margins, kind.links.ranges["antennas"]) for kind in seen[0].kinds] == [
        (name, None, (-1, 2), (4, 8)) for name in ("rayleigh", "kronecker")
    ]


def test_a_later_setting_overrides_every_kind():
    for kind in merge(MIXTURE, {"antennas": 9, "snr": "10:12"}).kinds:
        assert (kind.links.smallest[0].antennas, kind.links.largest[0].antennas, kind.fixed_snr) == (9, 9, (10, 12))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"users": "8..4"}, "lower end first"),
        ({"users": "2.5..4"}, "users must be a whole number"),
        ({"users": [1, 2, 3]}, "a number or a range"),
        ({"channel": "kronecker:rx=0..2"}, "rx must be between 0 and 1"),
        ({"channel": "umi:ghz=2..4"}, "cannot be ranges"),
        ({"antennas": 8, "antennas_per_user": 2}, "not both"),
        ({"snr": 10, "margin": 1}, "margin needs snr: auto"),
        ({"priors": 2}, "priors must be between 0 and 1"),
        ({"mixture": []}, "mixture must be a list"),
        ({"mixture": [{"name": "a"}, {"name": "a"}]}, "a name of its own"),
        ({"mixture": [{"name": "a"}, {"name": "b", "weight": 0}]}, "kind of link b: weight must be positive"),
        ({"mixture": [{"user": 3}]}, "did you mean 'users'"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        merge(settings)


def test_steps_follow_the_weights_and_the_shares():
    examples = draws(MIXTURE | {"users": 8, "unstated_error": 0.5, "priors": 0.25}, 200)
    assert Counter(each.kind for each in examples)["plain"] == pytest.approx(150, abs=18)
    assert sum(each.prior is not None for each in examples) == pytest.approx(50, abs=18)
    assert sum(Qam(each.qam).mixed for each in examples) == pytest.approx(100, abs=20)
    assert {Qam(each.qam).order for each in examples} == {16}
    told = [bool((each.n0 > each.batch.n0).all()) for each in examples if each.kind == "correlated"]
    assert 0.3 < sum(told) / len(told) < 0.7


def test_a_detector_meets_only_what_it_takes():
    examples = draws(MIXTURE | {"priors": 1, "mixed_orders": 1}, 3, "taser:qam=4")
    assert all(each.prior is None and each.qam == Qam(16) for each in examples)


def test_one_link_is_drawn_as_the_link_draws_it():
    example = draws({"antennas": 4, "users": 2, "estimation_error": -20, "priors": 1, "snr": "17:23"}, 3)[2]
    link = l2box.Link(4, 2, vectors_per_channel=16, estimation_error=-20)
    batch = link.draw(128, (17, 23), generator_for(0, "train", 2, 0), stream="train")
    assert all(map(torch.equal, example.batch, batch))
    torch.testing.assert_close(example.n0, batch.n0 + 0.02)


def test_priors_are_calibrated_and_range_from_useless_to_perfect():
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (200, 64, 8), generator=generator)
    prior = synthetic_prior(bits, generator)
    assert (-prior.abs()).sigmoid().sum().item() == pytest.approx(((prior > 0) != bits).sum().item(), rel=0.03)
    information = list(map(information_per_bit, prior, bits))
    assert min(information) < 0.05 and max(information) > 0.95


def test_each_user_is_judged_on_its_own_levels_and_bits():
    qam, symbols = Qam([4, 16]), torch.tensor([[(1 + 1j) / 2**0.5, (1 + 1j) / 10**0.5]])
    estimate = torch.tensor([[(2 + 2j) / 2**0.5, (2 + 2j) / 10**0.5]])  # only for 16-QAM is 2 halfway to a level
    entropies = [sum(math.exp(2.5 * (1 - (2 - level) ** 2)) for level in own) for own in ((-1, 1), (-3, -1, 1, 3))]
    expected = math.log(0.003 + sum(map(math.log, entropies)) / 2)
    assert symbol_loss(qam, estimate[..., None], symbols, 0.003).item() == pytest.approx(expected, rel=1e-4)
    llr = torch.tensor([[50.0, 50, 0, 0], [50, 50, 50, 0]])
    assert bit_loss(qam, llr, (llr > 0).long()).item() == pytest.approx(1 / 6)


def test_the_middle_layer_counts():
    qam, batch = Qam(16), l2box.Link(4, 2).draw(3, 10)
    layers = torch.stack([batch.symbols * scale for scale in (0, 0.5, 0.7, 1)], -1)[..., None]
    found = Detection(batch.symbols, None, layers)
    last, middle = (symbol_loss(qam, layers[..., layer, :], batch.symbols, 0.003) for layer in (3, 1))
    torch.testing.assert_close(layer_loss(found, batch.symbols, qam, 0.003, 0.3), last + 0.3 * middle)
