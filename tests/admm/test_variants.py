"""A researcher's own iteration gets all that the built-in one has."""

import inspect

import pytest
import torch

import l2box

LINK = l2box.Link(8, 6)
RUN = {"antennas": 8, "users": 6, "snr": "16:20", "steps": 6, "validation_channels": 8, "progress": False}


class Momentum(l2box.Unfolded):
    def __init__(self, qam=16, **options):
        super().__init__(qam, **options)
        self.beta = torch.nn.Parameter(torch.zeros(self.layers))

    def step(self, system, state, index):
        after = super().step(system, state, index)
        return after._replace(x=after.x + self.beta[index] * (after.x - state.x))


class SoftBox(l2box.Unfolded):
    def project_box(self, v, bound, layer):
        return bound * v.tanh()


class SmallSphere(l2box.Unfolded):
    def project_sphere(self, v, bound, layer):
        return 0.5 * super().project_sphere(v, bound, layer)


class Doubled(l2box.Unfolded):
    def layer(self, system, state, index):
        usual = super().layer(system, state, index)
        return usual._replace(rho_box=2 * usual.rho_box)


def test_momentum_trains_and_is_what_runs_at_inference(tmp_path):
    l2box.train(detector=Momentum(layers=4), out=tmp_path, **RUN)
    model, (y, h, n0, *_) = l2box.load(tmp_path / "last.ckpt", into=Momentum), LINK.draw(50, 18)
    assert model.beta[1:].all()
    plain = l2box.Unfolded(layers=4)
    plain.load_state_dict(model.state_dict(), strict=False)
    with torch.no_grad():
        found = model.detection(y, h, n0, soft=True, by_layer=True)
        assert torch.equal(model.estimate(y, h), model.estimate(y.clone().requires_grad_(), h))
        assert (found.estimate - plain.estimate(y, h)).abs().max() > 0.01
    assert torch.equal(model.trace(y, h)[-1].estimate, found.estimate) and found.llr.shape == (50, 6, 4)
    (point,) = l2box.ber({"mine": model}, LINK, 18, by_layer=True, soft=True, max_vectors=200)
    assert len(point.layer_bit_errors) == 4 and point.layer_bit_errors[-1] == point.bit_errors


@pytest.mark.parametrize("learn", ["penalties", "all"])
@pytest.mark.parametrize("kind", [SoftBox, SmallSphere, Doubled])
def test_each_part_can_be_replaced_alone_and_the_core_never_stands_in(kind, learn):
    y, h, *_ = LINK.draw(20, 18)
    own, plain = (each(layers=3, learn=learn).requires_grad_(False) for each in (kind, l2box.Unfolded))
    assert (own.estimate(y, h) - plain.estimate(y, h)).abs().max() > 0.01
    assert torch.equal(own.estimate(y, h), own.trace(y, h)[-1].estimate)


def test_doubled_penalties_are_those_of_the_option():
    y, h, *_ = LINK.draw(20, 18, dtype=torch.complex128)
    expected = l2box.Unfolded(layers=5, rho_box=[2, 4]).estimate(y, h)
    torch.testing.assert_close(Doubled(layers=5, rho_box=[1, 2]).estimate(y, h), expected)


def test_a_search_finishes_a_variants_own_layers(tmp_path):
    y, h, n0, *_ = l2box.Link(20, 18).draw(10, 18)
    model = l2box.load(l2box.save(SoftBox(layers=3), tmp_path / "a.ckpt"), into=SoftBox, search=4)
    assert type(model.unfolded) is SoftBox
    assert not torch.equal(model.estimate(y, h, n0), l2box.load("unfolded:layers=3:search=4").estimate(y, h, n0))


def test_few_frames_lie_between_the_call_and_the_step():
    frames = []

    class Spy(l2box.Unfolded):
        def step(self, system, state, index):
            frames.append([each.function for each in inspect.stack() if "/src/l2box/" in each.filename])
            return state

    Spy(layers=1)(*LINK.draw(1, 18)[:2])
    assert 0 < len(frames[0]) < 7, frames[0]


def test_penalties_may_have_a_row_for_each_layer():
    rows = [[1, 2], [1, 2], [3, 4]]
    model = l2box.load("unfolded", rho_box=rows, layers=3)
    assert type(model) is type(l2box.load("64x32-16qam")) is l2box.Unfolded
    assert model.penalties()[0].tolist() == model.options["rho_box"] == rows
    with pytest.raises(ValueError, match="one row for each of the 4 layers"):
        l2box.load("unfolded", rho_box=rows, layers=4)


@pytest.mark.parametrize("name", ["l2box", "unfolded", "64x32-16qam"])
@pytest.mark.parametrize("option", [{"effort": "best"}, {"restarts": 4}, {"price": 1}, {"skip_layers": True}])
def test_an_option_of_the_search_is_refused_without_one(name, option):
    with pytest.raises(ValueError, match="is an option of the search"):
        l2box.load(name, **option)
