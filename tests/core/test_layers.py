"""The core's layers against the torch path, which tests/admm/test_model.py checks against a dense solver."""

import numpy as np
import pytest
import torch
from dense import problem

import l2box

SIZES = [(1, 1), (2, 1), (1, 3), (7, 3), (5, 8), (9, 9), (16, 16), (33, 17), (70, 37)]
BATCHES = [(1, 1), (3, 1), (37, 1), (19, 3), (1, 2), (2, 16), (3, 37)]  # channels, and vectors on each
ACCURACY = {np.complex64: 2e-3, np.complex128: 1e-9}


def both(seed=0, qam=16, **options):
    """One detector, with every scalar moved off its neutral value, on each backend."""
    # Small penalties on the upper planes would magnify rounding a billion times when users outnumber antennas.
    growth = 3.0 ** np.arange(int(np.log2(np.max(qam))) // 2)
    options |= {"qam": qam, "learn": "all", "rho_box": 0.3 * growth, "rho_sphere": 0.15 * growth}
    pair = [l2box.load("unfolded", backend=backend, **options) for backend in ("kernel", "torch")]
    for detector in pair:
        generator = torch.Generator().manual_seed(seed)
        for name, parameter in detector.named_parameters():
            parameter.data.normal_(0, 0.05 if name == "feedback.output" else 0.2, generator=generator)
    return pair


def draw(seed, size, batch, qam=16, dtype=np.complex128, change=lambda h: h):
    _, h, _, sent = problem(seed, *size, qam, shape=batch)
    rng = np.random.default_rng(seed)
    h = change(h[:, :1] * 10 ** rng.uniform(-0.3, 0.3, (batch[0], 1, 1, size[1])))
    y = (h @ sent[..., None])[..., 0] + 0.1 * rng.standard_normal((*batch, size[0], 2)) @ [1, 1j]
    return y.astype(dtype), h.astype(dtype)


def solve_in_the_eigenbasis(gram, right):
    values, basis = torch.linalg.eigh(gram)
    return [basis @ (basis.mH @ right / values[..., None])]


@pytest.mark.parametrize("seed", range(120))
def test_agrees_over_sizes_orders_and_options(seed, monkeypatch):
    # torch's guard works in double precision, which would hide how much single precision must round.
    monkeypatch.setattr("l2box.admm.candidates.widest", lambda part: part)
    monkeypatch.setattr("torch.linalg.solve_ex", solve_in_the_eigenbasis)
    rng = np.random.default_rng(seed)
    size, batch, qam = SIZES[seed % len(SIZES)], BATCHES[seed % len(BATCHES)], 4 ** (1 + seed % 4)
    dtype = (np.complex64, np.complex128)[rng.integers(2)]
    options = {"equilibrate": rng.random() < 0.5, "branches": rng.choice([1, 1, 2, 5]), "layers": rng.integers(1, 8)}
    options["guard"] = size[0] >= size[1] and rng.random() < 0.5  # otherwise least squares has no one answer
    options["tolerance"] = 0.5 * size[1] if dtype == np.complex128 and rng.random() < 0.4 else None
    if size[0] >= size[1]:  # otherwise these magnify rounding a trillion times, in torch alone too
        options |= {"by_precision": seed % 5 < 2, "feedback": seed % 5 in (1, 2)}
    kernel, reference = both(seed, qam=qam, **options)
    y, h = draw(seed, size, batch, qam, dtype)
    channel = kernel.prepare(h) if rng.random() < 0.3 else h
    estimate = kernel.estimate(y, channel)
    assert estimate.dtype == dtype
    exact = reference.estimate(y.astype(complex), h.astype(complex))
    # In single precision the kernel must be about as accurate as torch, however badly the problem is conditioned.
    # One rounding error may be small by luck, so torch rounds in several ways: with the antennas in other orders.
    turned = [(np.roll(y, turn, -1), np.roll(h, turn, -2)) for turn in range(3)]
    rounding = max(np.abs(reference.estimate(*each) - exact).max() for each in turned)
    np.testing.assert_allclose(estimate, exact, rtol=0, atol=1e-9 if dtype == np.complex128 else 1e-5 + 10 * rounding)
    n0 = rng.uniform(0.01, 1, batch)
    exact = reference.llr(y.astype(complex), h.astype(complex), n0)
    rounding = max(np.abs(reference.llr(*each, n0) - exact).max() for each in turned)
    accuracy = 1e-7 if dtype == np.complex128 else 1e-3 + 10 * rounding
    np.testing.assert_allclose(kernel.llr(y, channel, n0), exact, rtol=1e-6, atol=accuracy)


@pytest.mark.parametrize("seed", range(14))
def test_agrees_on_mixed_orders(seed):
    rng, (size, batch) = np.random.default_rng(seed), (SIZES[3 + seed % 5], BATCHES[seed % len(BATCHES)])
    orders = rng.choice([4, 16, 64, 256][: 2 + seed % 3], size[1]).tolist()
    kernel, reference = both(
        seed,
        orders,
        layers=4,
        equilibrate=seed % 2,
        by_precision=seed % 3 == 0,
        feedback=seed % 5 < 3,
        branches=2,
        guard=size[0] >= size[1],
    )
    y, h = draw(seed, size, batch)
    found = kernel.detection(y, kernel.prepare(h) if seed % 4 == 0 else h, 0.1, soft=True)
    np.testing.assert_allclose(found.estimate, reference.estimate(y, h), rtol=0, atol=1e-9)
    np.testing.assert_allclose(found.llr, reference.llr(y, h, 0.1), rtol=1e-6, atol=1e-7)


CHANNELS = {
    "zero": lambda h: 0 * h,
    "zero column": lambda h: h * [1, 1, 0, 1, 1, 1],
    "first and last columns zero": lambda h: h * [0, 1, 1, 1, 1, 0],
    "equal columns": lambda h: h[..., [0, 1, 2, 1, 4, 5]],
    "rank one": lambda h: h[..., :1] * h[..., :1, :],
    "diagonal": lambda h: h * np.eye(9, 6),
    "identity": lambda h: 0 * h + np.eye(9, 6),
    "nearly diagonal": lambda h: h * (np.eye(9, 6) + 1e-17),
    "two blocks": lambda h: h * (np.arange(9)[:, None] % 2 == np.arange(6) % 2),
    "real": lambda h: h.real,
}


@pytest.mark.parametrize("kind", CHANNELS)
@pytest.mark.parametrize("batch", [(5, 1), (2, 9)])
@pytest.mark.parametrize("dtype", ACCURACY)
def test_agrees_on_degenerate_channels(kind, batch, dtype):
    y, h = draw(1, (9, 6), batch, dtype=dtype, change=CHANNELS[kind])
    for equilibrate in (False, True):
        kernel, reference = both(layers=6, equilibrate=equilibrate)
        # Equilibration magnifies the rounding in a silent user's estimate, which means nothing anyway.
        heard = np.abs(h).sum(-2) > 0 if equilibrate else True
        actual, expected = kernel.estimate(y, h) * heard, reference.estimate(y, h) * heard
        np.testing.assert_allclose(actual, expected, rtol=0, atol=ACCURACY[dtype])


@pytest.mark.parametrize("size", [(1, 40), (12, 40), (40, 40)])
@pytest.mark.parametrize("rank_one", [False, True])
@pytest.mark.parametrize("dtype", ACCURACY)
def test_the_guard_and_tiny_penalties_stay_finite_without_full_rank(size, rank_one, dtype):
    y, h = draw(2, size, (40, 1), dtype=dtype, change=CHANNELS["rank one" if rank_one else "real"])
    for options in ({"guard": True}, {"rho_box": 1e-9, "rho_sphere": 1e-9}):
        assert np.isfinite(l2box.load("l2box", backend="kernel", **options).estimate(y, h)).all()


@pytest.mark.parametrize("batch", [(20, 1), (2, 20)])
def test_each_lane_stops_at_its_own_layer(batch):
    y, h = draw(3, (12, 5), batch)
    options = {"iterations": 300, "rho_box": [1.9, 4.3], "rho_sphere": [1.1, 3.7]}
    stopped = l2box.load("l2box", tolerance=1e-3, backend="kernel", **options).estimate(y, h)
    expected = l2box.load("l2box", tolerance=1e-3, backend="torch", **options).estimate(y, h)
    np.testing.assert_allclose(stopped, expected, rtol=0, atol=1e-9)
    assert np.abs(stopped - l2box.load("l2box", backend="kernel", **options).estimate(y, h)).max() > 1e-3


def test_the_papers_size_gives_the_same_decisions_in_single_precision():
    batch = l2box.Link(128, 128).draw(8, 22)
    kernel, reference = (l2box.load("l2box", backend=backend) for backend in ("kernel", "torch"))
    assert torch.equal(kernel(batch.y, batch.h), reference(batch.y, batch.h))


def test_one_shared_channel_with_the_most_users():
    y, h = draw(4, (300, 256), (1, 3))
    kernel, reference = both(layers=2, equilibrate=True)
    np.testing.assert_allclose(kernel.estimate(y, h), reference.estimate(y, h), rtol=0, atol=1e-9)


@pytest.mark.parametrize("batch", [(37, 1), (2, 37)])
@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("qam", [4, 16, 64, 256])
def test_llrs_agree(batch, dtype, qam):
    y, h = draw(5, (11, 7), batch, qam, dtype, change=lambda h: h * [1, 1, 1, 0, 1, 1, 1])
    n0 = np.random.default_rng(5).uniform(0.01, 1, batch)
    kernel, reference = both(layers=4, qam=qam)
    accuracy = 10 * ACCURACY[dtype]
    np.testing.assert_allclose(kernel.llr(y, h, n0), reference.llr(y, h, n0), rtol=accuracy, atol=accuracy)
