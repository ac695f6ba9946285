from functools import partial

import numpy as np
import pytest
import torch
from dense import problem, solve
from torch.func import functional_call

import l2box

BOX, SPHERE = [0.31, 0.47, 0.83, 1.3], [0.17, 0.09, 0.23, 0.05]


def shaken(qam=16, deviation=0.2, **options):
    detector = l2box.load("unfolded", qam=qam, learn="all", backend="torch", **options).double()
    generator = torch.Generator().manual_seed(1)
    for parameter in detector.parameters():
        parameter.data.normal_(0, deviation, generator=generator)
    return detector


def scalars(detector, branch=0):
    return {name: values[..., branch].detach().numpy() for name, values in detector.schedule().items()}


@pytest.mark.parametrize("planes", [1, 2, 3, 4])
@pytest.mark.parametrize("size", [(7, 3), (9, 9), (1, 1), (3, 5)])
@pytest.mark.parametrize(
    ("name", "options"),
    [("l2box", {"iterations": 15}), ("unfolded", {"layers": 15}), ("unfolded", {"layers": 15, "learn": "all"})],
)
def test_agrees_with_the_dense_solver(planes, size, name, options):
    y, h, _, _ = problem(planes, *size, 4**planes)
    box, sphere = BOX[:planes], SPHERE[:planes]
    detector = l2box.load(name, qam=4**planes, rho_box=box, rho_sphere=sphere, backend="torch", **options)
    expected = solve(y, h, [box] * 15, [sphere] * 15)
    np.testing.assert_allclose(detector.estimate(y, h), expected[-1], rtol=0, atol=1e-12)
    np.testing.assert_allclose([state.estimate for state in detector.trace(y, h)], expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("qam", [4, 16, 64, 256])
@pytest.mark.parametrize("equilibrate", [False, True])
def test_every_learned_scalar_acts_as_documented(qam, equilibrate):
    y, h, _, _ = problem(2, 7, 3, qam)
    h = h * [0.3, 1, 2.1]
    detector = shaken(qam, layers=6, equilibrate=equilibrate)
    expected = solve(y, h, equilibrate=equilibrate, **scalars(detector))[-1]
    np.testing.assert_allclose(detector.estimate(y, h), expected, rtol=0, atol=1e-9)


def test_each_vector_stops_at_its_own_residual():
    y, h, _, _ = problem(3, 12, 5, shape=(6,))
    box, sphere = [1.9, 4.3], [1.1, 3.7]  # large enough to converge: a wandering run amplifies rounding
    detector = l2box.load("l2box", iterations=300, tolerance=1e-3, rho_box=box, rho_sphere=sphere, backend="torch")
    runs = [solve(*pair, [box] * 300, [sphere] * 300, tolerance=1e-3) for pair in zip(y, h, strict=True)]
    assert len({len(run) for run in runs}) > 1
    np.testing.assert_allclose(detector.estimate(y, h), [run[-1] for run in runs], rtol=0, atol=1e-9)


def test_the_branch_with_the_least_residual_wins():
    y, h, _, _ = problem(4, 6, 6, snr_db=15, shape=(20,))
    detector = shaken(layers=5, branches=3, deviation=0.4)
    winners = set()
    for one_y, one_h, estimate in zip(y, h, detector.estimate(y, h), strict=True):
        candidates = [solve(one_y, one_h, **scalars(detector, branch))[-1] for branch in range(3)]
        sliced = detector.qam.slice(torch.tensor(np.array(candidates))).numpy()
        winner = np.argmin([np.linalg.norm(one_y - one_h @ symbols) for symbols in sliced])
        winners.add(winner)
        np.testing.assert_allclose(estimate, candidates[winner], rtol=0, atol=1e-9)
    assert len(winners) > 1


def test_the_guard_removes_the_error_floor():
    y, h, _, sent = problem(5, 8, 8, snr_db=100, shape=(300,))
    assert not np.allclose(l2box.load("l2box", backend="torch")(y, h), sent)
    np.testing.assert_allclose(l2box.load("l2box", guard=True, backend="torch")(y, h), sent)


@pytest.mark.parametrize("options", [{}, {"equilibrate": True, "branches": 2, "guard": True}])
def test_gradients_pass_gradcheck(options):
    y, h, n0, _ = problem(6, 5, 3, snr_db=10, shape=(2,))
    detector = shaken(layers=3, **options)
    detector.forward = lambda y: detector.llr(y, torch.tensor(h), n0)
    names, values = zip(*detector.named_parameters(), strict=True)

    def llr(y, *values):
        return functional_call(detector, dict(zip(names, values, strict=True)), (y,))

    assert torch.autograd.gradcheck(llr, (torch.tensor(y, requires_grad=True), *values), fast_mode=True)


def test_gradients_are_finite_from_the_zero_start_on_a_zero_channel():
    detector = l2box.load("unfolded", layers=3, learn="all", equilibrate=True)
    detector.llr(torch.zeros(4), torch.zeros(4, 2), 0.1).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in detector.parameters())


@pytest.mark.parametrize("equilibrate", [False, True])
@pytest.mark.parametrize("qam", [16, [4, 64, 16]])
def test_gradients_for_the_channel_pass_gradcheck(equilibrate, qam):
    y, h, n0, _ = problem(6, 5, 3, snr_db=15, shape=(4,))
    detector = shaken(qam, layers=3, equilibrate=equilibrate, guard=True).requires_grad_(False)
    for call in (detector.estimate, detector.llr):
        inputs = torch.tensor(h * [0.5, 1, 2], requires_grad=True)
        assert torch.autograd.gradcheck(partial(call, torch.tensor(y), n0=n0), inputs, fast_mode=True)


@pytest.mark.parametrize("equilibrate", [False, True])
def test_the_gradient_for_the_channel_is_right_where_eigenvalues_repeat(equilibrate):
    y, h = torch.tensor(problem(6, 3, 3)[0]), torch.eye(3, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(partial(shaken(layers=3, equilibrate=equilibrate).estimate, y), h)


@pytest.mark.parametrize("backend", ["torch", "kernel"])
@pytest.mark.parametrize("equilibrate", [False, True])
@pytest.mark.parametrize("fault", ["users 70 dB apart", "condition number 1e3", "condition number 1e4"])
def test_the_guard_makes_no_errors_where_zero_forcing_makes_none(backend, equilibrate, fault):
    _, h, _, sent = problem(9, 16, 8, 64, shape=(60,))
    left, _, right = np.linalg.svd(h, full_matrices=False)
    h = h * np.logspace(0, -3.5, 8) if "dB" in fault else (left * np.geomspace(1, 1 / float(fault[-3:]), 8)) @ right
    y, h = (h @ sent[..., None])[..., 0].astype("F"), h.astype("F")
    np.testing.assert_allclose(l2box.load("zf", 64)(y, h), sent, atol=1e-6)
    detector = l2box.load("l2box", 64, guard=True, equilibrate=equilibrate, backend=backend)
    np.testing.assert_allclose(detector(y, h), sent, atol=1e-6)
    assert np.array_equal(detector.llr(y, h, 0) > 0, detector.bits(y, h))


@pytest.mark.parametrize("backend", ["torch", "kernel"])
@pytest.mark.parametrize("name", ["l2box", "unfolded"])
def test_mixed_orders_leave_no_errors_at_high_snr(name, backend):
    orders = [64, 4, 256, 16, 4, 16, 64]
    batch, detector = l2box.Link(16, 7, orders).draw(200, 60), l2box.load(name, orders, guard=True, backend=backend)
    assert torch.equal(detector.bits(batch.y, batch.h), batch.bits)
    assert torch.equal(detector.llr(*batch[:3]).sign(), (2 * batch.bits - 1.0) * detector.qam.used(7))
    listed, alone = (l2box.load(name, qam, backend=backend).llr(*batch[:3]) for qam in ([16] * 7, 16))
    assert torch.equal(listed, alone)


def test_a_specialist_beats_mmse_with_half_the_users_on_qpsk():
    orders = [4, 16] * 16
    batch = l2box.Link(64, 32, orders).draw(1000, 14)
    ours, mmse = (
        (l2box.load(name, orders)(*batch[:3]) - batch.symbols).abs() > 0.1 for name in ("64x32-16qam-plus", "mmse")
    )
    assert ours.sum() < mmse.sum() / 3


@pytest.mark.parametrize(("size", "depth"), [((16, 16), 2), ((27, 18), 2), ((26, 18), 5)])
def test_easy_sizes_stop_at_the_shallow_layer(size, depth):
    y, h, _, _ = problem(1, *size)
    found = shaken(layers=5, shallow=2).detection(y, h, by_layer=True)
    np.testing.assert_allclose(found.estimate, shaken(layers=5).trace(y, h)[depth - 1].estimate, atol=1e-12)
    assert found.layers.shape == (size[1], 5, 1) and np.array_equal(found.layers[:, -1, 0], found.estimate)


def test_a_shared_channel_is_factorised_once_and_a_prepared_one_never_again(monkeypatch):
    y, h, n0, _ = problem(7, 7, 3, shape=(4, 5))
    h = h[:, :1] * 1e-9
    y = y * 1e-9
    detector = l2box.load("l2box", backend="torch")
    expected = detector.llr(y, h.repeat(5, axis=1), n0 * 1e-18)
    factorised, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda gram: factorised.append(len(gram)) or eigh(gram))
    np.testing.assert_allclose(detector.llr(y, h, n0 * 1e-18), expected, atol=1e-7)
    prepared = detector.prepare(h)
    h[:] = 0
    np.testing.assert_allclose(detector.llr(y, prepared, n0 * 1e-18), expected, atol=1e-7)
    assert factorised == [4, 4]


def test_a_channel_prepared_for_other_options_is_refused():
    prepared = l2box.load("l2box").prepare(np.eye(2))
    with pytest.raises(ValueError, match="other values of equilibrate"):
        l2box.load("l2box", equilibrate=True)(np.ones(2), prepared)


def test_trace_puts_branches_first_and_planes_before_users():
    y, h, _, _ = problem(8, 7, 3, shape=(4,))
    trace = l2box.load("l2box", iterations=5, branches=6).trace(y, h)
    assert len(trace) == 5
    assert trace[-1].dual_box.shape == (6, 4, 2, 3)
    np.testing.assert_allclose(trace[-1].estimate, (trace[-1].x[:, :, 0] + 2 * trace[-1].x[:, :, 1]) / 10**0.5)


def test_untrained_llrs_are_exact_for_orthogonal_users():
    rng = np.random.default_rng(9)
    y = rng.standard_normal((50, 3)) + 1j * rng.standard_normal((50, 3))
    expected = -2 * 2**0.5 * np.stack([y.real, y.imag], -1) / 0.7
    np.testing.assert_allclose(l2box.load("l2box", qam=4).llr(y, np.eye(3), 0.7), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho_box": [1, 2, 3]}, "rho_box needs one value per bit plane"),
        ({"rho_sphere": -1}, "rho_sphere must be positive"),
        ({"rho_box": float("nan")}, "rho_box must be a finite"),
        ({"layers": 0}, "layers must be at least 1"),
        ({"layers": 10**9}, "layers must be at most"),
        ({"branches": 1000}, "branches must be at most"),
        ({"tolerance": -1}, "tolerance"),
        ({"guard": "yes"}, "guard must be true or false"),
        ({"backend": "gpu"}, "backend must be one of"),
        ({"learn": "some"}, "learn must be one of"),
        ({"layer": 3}, "did you mean 'layers'"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        l2box.load("unfolded", **options)


def test_preparing_a_broadcast_channel_keeps_it_shared():
    detector, (y, h, *_) = l2box.load("l2box"), l2box.Link(7, 3, vectors_per_channel=50).draw(50, 20)
    prepared = detector.prepare(h.expand(1, 50, 7, 3))
    assert prepared.factors.eigenvectors.stride(1) == 0
    assert torch.equal(detector(y, prepared), detector(y, h))


def test_gradients_that_cannot_be_given_are_refused():
    detector, (y, h, n0, *_) = l2box.load("l2box", backend="kernel"), l2box.Link(7, 3).draw(2, 20)
    with pytest.raises(ValueError, match="no gradients"):
        detector.llr(y, h, n0.requires_grad_())
    with pytest.raises(ValueError, match=r"h\.detach"):
        detector.prepare(h.requires_grad_())
