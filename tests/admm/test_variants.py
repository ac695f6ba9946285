"""A researcher's own iteration gets all that the built-in one has."""

import inspect

import pytest
import torch

import l2box
from l2box.bridge import backend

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


def _halved(module, arguments, scalars):
    return {name: value / 2 for name, value in scalars.items()}


@pytest.mark.parametrize("change", ["class", "instance", "hook", "module"])
def test_the_core_never_stands_in_for_a_model_that_is_changed_after_a_call(change, monkeypatch):
    (y, h, *_), model = LINK.draw(20, 18), l2box.Unfolded(layers=3).requires_grad_(False)
    before = model.estimate(y, h)
    if change == "hook":
        model.schedule.register_forward_hook(_halved)
    elif change == "module":
        model = type("Inside", (SoftBox,), {"__module__": "l2box.inside"})(layers=3).requires_grad_(False)
    else:
        monkeypatch.setattr(
            model if change == "instance" else l2box.Unfolded, "project_box", lambda *each: 0 * each[-3]
        )
    assert (model.estimate(y, h) - before).abs().max() > 0.01
    assert torch.equal(model.estimate(y, h), model.trace(y, h)[-1].estimate)


def test_a_patched_model_is_not_saved_as_the_original(tmp_path):
    model = l2box.Unfolded(layers=3)
    model.project_box = lambda v, bound, layer: v
    with pytest.raises(ValueError, match="a detector of your own"):
        l2box.load(l2box.save(model, tmp_path / "a.ckpt"))


def _with_penalties(rule):
    class Own(l2box.Unfolded):
        def layer(self, system, state, index):
            return super().layer(system, state, index)._replace(rho_box=rule(state), rho_sphere=rule(state))

    return Own(layers=4)


def test_penalties_of_any_shape_that_all_users_share_are_solved_rightly():
    y, h, *_ = LINK.draw(5, 18, dtype=torch.complex128)
    expected = l2box.Unfolded(layers=4, rho_box=0.5, rho_sphere=0.5).estimate(y, h)
    torch.testing.assert_close(_with_penalties(lambda state: torch.tensor(0.5)).estimate(y, h), expected)
    by_vector = _with_penalties(lambda state: 1 + state.x[0].abs().mean(-1, keepdim=True))
    torch.testing.assert_close(by_vector.estimate(y, h)[3], by_vector.estimate(y[3], h[3]))
    with pytest.raises(ValueError, match="the same for all users"):
        _with_penalties(lambda state: 1 + state.x.abs()).estimate(y, h)


def test_a_projection_gets_every_plane_whatever_is_learned():
    class TopOnly(l2box.Unfolded):
        def project_box(self, v, bound, layer):
            return torch.stack([v[0], v[1].tanh()]) * (1 + 0 * layer.rho_box)

    y, h, *_ = LINK.draw(5, 18, dtype=torch.complex128)
    torch.testing.assert_close(*(TopOnly(layers=4, learn=learn).estimate(y, h) for learn in ("penalties", "all")))


def test_a_checkpoint_builds_a_variant_with_its_own_arguments(tmp_path):
    class Damped(l2box.Unfolded):
        def __init__(self, damping=0.0, **options):
            super().__init__(**options)
            self.damping = damping

    path = l2box.save(Damped(0.7, layers=3, shallow=2), tmp_path / "a.ckpt")
    assert l2box.load(path, into=Damped).damping == 0.7
    with pytest.raises(ValueError, match="saved with shallow 2"):
        l2box.load(path, into=Damped(0.7, layers=3))


def test_a_variant_trains_as_the_original_does_and_can_start_from_it(tmp_path):
    class Same(l2box.Unfolded):
        pass

    l2box.train(layers=3, out=tmp_path / "plain", **RUN)
    l2box.train(detector=(same := Same(layers=3)), out=tmp_path / "same", **RUN)
    plain = l2box.load(path := tmp_path / "plain/last.ckpt")
    torch.testing.assert_close(same.penalties(), plain.penalties())
    l2box.train(detector=(model := Momentum(layers=3)), init=path, lr=1e-9, out=tmp_path / "own", **RUN)
    torch.testing.assert_close(model.penalties(), plain.penalties(), rtol=1e-5, atol=0)


def test_an_edit_to_the_source_runs_in_torch(monkeypatch):
    assert backend.source_hash() == backend.RESTATED_HASH, "make the same change in the core, and run `make constants`"
    monkeypatch.setattr(backend, "source_hash", lambda: "edited")
    monkeypatch.setattr(backend, "_is_source_restated", backend._is_source_restated.__wrapped__)
    with pytest.warns(RuntimeWarning, match="have been edited"):
        assert not backend.is_restated(l2box.Unfolded())
