"""torch's own tools work on the model."""

import copy
import pickle

import pytest
import torch
from torch.nn.utils.parametrize import register_parametrization

import l2box
from l2box.catalog.kinds import DETECTORS

LINK = l2box.Link(8, 4, vectors_per_channel=2)
# The graph is traced as for any backend, but no C++ is compiled, which would take minutes.
QUICK = {"backend": "aot_eager"}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


class Tied(torch.nn.Module):
    def forward(self, offsets):
        return offsets.mean(0).expand_as(offsets)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", ["rho_box", "rho_sphere"])
def test_an_identity_parametrization_changes_nothing(name, backend):
    model, (y, h, *_) = l2box.load("64x32-16qam", backend=backend), l2box.Link(64, 32).draw(10, 14)
    before = model.estimate(y, h)
    register_parametrization(model.schedule.offsets, name, torch.nn.Identity())
    torch.testing.assert_close(model.estimate(y, h), before, rtol=0, atol=1e-4)


def test_layers_that_a_parametrization_ties_train_together(tmp_path):
    model = l2box.Unfolded(layers=4)
    register_parametrization(model.schedule.offsets, "rho_box", Tied())
    l2box.train(detector=model, antennas=8, users=6, steps=4, validation_channels=8, out=tmp_path, progress=False)
    rho_box, rho_sphere = model.penalties()
    assert (rho_box == rho_box[0]).all() and (rho_sphere != rho_sphere[0]).any()
    assert (rho_box != l2box.Unfolded(layers=4).penalties()[0]).all()


@pytest.mark.parametrize("search", [0, 4])
@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_a_state_dict_holds_the_whole_model(backend, search):
    y, h, n0, *_ = l2box.Link(20, 18, power_spread=6).draw(10, 18)
    same = {"layers": 3, "search": search, "backend": backend}
    source, target = l2box.load("unfolded", rho_box=[1, 2], equilibrate=True, **same), l2box.load("unfolded", **same)
    assert not torch.equal(target.estimate(y, h, n0), source.estimate(y, h, n0))
    target.load_state_dict(source.state_dict())
    assert torch.equal(target.estimate(y, h, n0), source.estimate(y, h, n0)) and target.options == source.options


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_model_that_has_run_can_be_copied(duplicate):
    model, call = l2box.load("general"), LINK.draw(10, 12)[:3]
    assert torch.equal(model.llr(*call), duplicate(model).llr(*call))


@pytest.mark.parametrize(
    "options", [{}, {"learn": "all", "branches": 2, "guard": True, "equilibrate": True}, {"tolerance": 1.0}]
)
def test_the_layers_compile_as_one_graph_and_export(options):
    model, first = l2box.Unfolded(layers=2, **options), LINK.draw(10, 12)[:3]
    compiled, llr = (torch.compile(call, fullgraph=True, **QUICK) for call in (model, model.llr))
    exported = torch.export.export(model, first).module()
    y, h, n0, *_ = LINK.draw(10, 15, 1)
    for call in (first, (1e-6 * y, 1e-6 * h, 1e-12 * n0)):  # only the second needs rescaling
        assert torch.equal(compiled(*call), model(*call)) and torch.equal(exported(*call), model(*call))
        torch.testing.assert_close(llr(*call), model.llr(*call), rtol=1e-4, atol=1e-3)


def test_a_compiled_call_has_the_eager_gradient():
    model, (y, h, *_) = l2box.Unfolded(layers=2), LINK.draw(10, 12)
    eager, compiled = (
        torch.autograd.grad(call(y, h).abs().sum(), list(model.parameters()))
        for call in (model.estimate, torch.compile(model.estimate, fullgraph=True, **QUICK))
    )
    torch.testing.assert_close(compiled, eager, rtol=1e-4, atol=1e-4)


def test_the_layers_compile_with_tf32_switched_on():
    model, call = l2box.Unfolded(layers=2), LINK.draw(10, 12)[:2]
    torch.set_float32_matmul_precision("medium")
    try:
        found = torch.compile(model.estimate, fullgraph=True, **QUICK)(*call)
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(found, model.estimate(*call))


@pytest.mark.parametrize("name", [*DETECTORS, "general", "general:backend=torch", "l2box:backend=kernel"])
def test_any_built_in_detector_compiles(name):
    model = l2box.load(name, 4, **{"l2box": {"iterations": 2}, "unfolded": {"layers": 2}}.get(name, {}))
    compiled = torch.compile(model, backend="eager")
    for seed in (0, 1):
        call = l2box.Link(8, 4, 4).draw(10, 12, seed)[:3]
        assert torch.equal(compiled(*call), model(*call))


def test_compiled_llrs_keep_their_precision_at_a_high_snr():
    model, (y, h, n0, *_) = l2box.Unfolded(layers=2, backend="torch"), l2box.Link(8, 8).draw(50, 50)
    compiled = torch.compile(model.llr, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(y, h, n0), model.llr(y, h, n0), rtol=1e-4, atol=1e-3)
