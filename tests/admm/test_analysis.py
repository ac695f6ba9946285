import numpy as np
import pytest
import torch

import l2box
from l2box.admm.analysis import convergence, iteration_bound, penalty_threshold, stationarity


def draw(qam=16, vectors=3):
    batch = l2box.Link(7, 3, qam).draw(vectors, 20, dtype=torch.complex128)
    return 5 * batch.y.numpy(), 5 * batch.h.numpy()


def under_theorem_1(h, qam, iterations):
    rho = 1.01 * penalty_threshold(h, qam).max(0)
    return l2box.load("l2box", qam, iterations=iterations, rho_box=rho, rho_sphere=rho)


@pytest.mark.parametrize("qam", [4, 16, 64])
def test_theorem_1s_penalties_reach_a_stationary_point_within_theorem_2s_bound(qam):
    y, h = draw(qam)
    detector = under_theorem_1(h, qam, 1000)
    assert np.max(stationarity(detector, y, h)) < 1e-8
    residual = convergence(detector, y, h).residual
    assert (residual[-1] < 1e-16).all()
    bound = iteration_bound(detector, y, h, 1e-3)
    assert np.isfinite(bound).all()
    assert ((residual < 1e-3).argmax(0) + 1 <= bound).all()


def test_an_early_iterate_fails_every_condition():
    y, h = draw()
    assert np.min(stationarity(under_theorem_1(h, 16, 3), y, h)) > 1e-3


def test_the_quantities_are_the_papers_divided_by_g():
    y, h = (part[0] for part in draw())
    rho = {"rho_box": [9.0, 31.0], "rho_sphere": [7.0, 40.0]}
    detector = l2box.load("l2box", iterations=4, **rho)
    g, eigenvalues = np.linalg.norm(h) ** 2 / 3, np.linalg.svd(h, compute_uv=False) ** 2
    np.testing.assert_allclose(g * penalty_threshold(h), np.sqrt(2) * eigenvalues[0] * np.array([1, 4]))

    *_, before, last = detector.trace(y, h)
    objective = lagrangian = np.linalg.norm(np.sqrt(10) * y - h @ (last.x[0] + 2 * last.x[1])) ** 2 / 2
    for q in range(2):
        for part in ("box", "sphere"):
            gap = last.x[q] - getattr(last, f"z_{part}")[q]
            lagrangian += g * np.vdot(getattr(last, f"dual_{part}")[q], gap).real
            lagrangian += g * rho[f"rho_{part}"][q] / 2 * np.linalg.norm(gap) ** 2
    expected = [2 * np.linalg.norm(last.x - before.x) ** 2, lagrangian / g, objective / g]
    np.testing.assert_allclose([part[-1] for part in convergence(detector, y, h)], expected)

    constant = min(
        (g * least + 4**q * eigenvalues[-1]) / 2 - 16**q * eigenvalues[0] ** 2 / (g * least)
        for q, least in enumerate([7, 31])
    )
    bound = (5 * np.linalg.norm(y) ** 2 - objective) / (constant * 0.01)
    np.testing.assert_allclose(iteration_bound(detector, y, h, 0.01), bound)


def test_the_residual_is_the_one_that_tolerance_stops_on():
    y, h = (part[0] for part in draw())
    residual = convergence(l2box.load("l2box", iterations=60, tolerance=1e-2), y, h).residual
    stop = (residual < 1e-2).argmax()
    assert residual[stop] > 0
    assert not residual[stop + 1 :].any()
    assert stop < 59


def test_useful_penalties_have_no_bound():
    assert np.isinf(iteration_bound(l2box.load("l2box"), *draw(), 1e-3)).all()


def test_tensors_shared_channels_and_extreme_scales():
    y, h, *_ = l2box.Link(7, 3, vectors_per_channel=4).draw(8, 20)
    detector = l2box.load("l2box", iterations=5)
    plain = convergence(detector, y, h)
    assert plain.residual.shape == (5, 2, 4)
    torch.testing.assert_close(convergence(detector, y * 1e-25, h * 1e-25), plain, rtol=1e-3, atol=1e-3)
    assert stationarity(detector, y, h).box.shape == iteration_bound(detector, y, h, 1).shape == (2, 4)
    assert convergence(detector, y, 0 * h).lagrangian.isfinite().all()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [("unfolded", {}, "constant penalties"), ("l2box", {"equilibrate": True}, "leave equilibrate")],
)
def test_other_iterations_are_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        convergence(l2box.load(name, **options), *draw())
