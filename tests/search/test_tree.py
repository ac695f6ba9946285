"""The search against exhaustive search, and the kernel against torch."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import l2box
from l2box.admm.assessment import misfits
from l2box.problem import Problem
from l2box.qam import Qam
from l2box.search.linear import linear_estimate
from l2box.search.tree import tree_search

CHANNELS = {
    "full rank": lambda h: h,
    "equal columns": lambda h: h[..., [0, *range(h.shape[-1] - 1)]],
    "zero column": lambda h: h * (torch.arange(h.shape[-1]) != 1),
    "zero": lambda h: 0 * h,
}


def draw(seed, antennas, users, qam, snr_db, change=CHANNELS["full rank"], each=3, dtype=torch.complex128):
    batch = l2box.Link(antennas, users, qam, vectors_per_channel=each).draw(7 * each, snr_db, seed, dtype=dtype)
    h = change(batch.h)
    prior = 2 * torch.randn(batch.bits.shape, generator=torch.Generator().manual_seed(seed)).to(batch.n0)
    return batch.y + ((h - batch.h) @ batch.symbols[..., None])[..., 0], h.contiguous(), batch.n0, prior


def every_vector(orders):
    """(count, users, bits) all labels, and (count, users) their symbols."""
    qam = Qam(orders)
    used = qam.used(len(orders))
    labels = torch.zeros(2 ** int(used.sum()), *used.shape, dtype=torch.int64)
    labels[:, used] = torch.tensor(list(itertools.product((0, 1), repeat=int(used.sum()))))
    return labels.numpy(), qam.modulate(labels, torch.complex128)


@pytest.mark.parametrize("backend", ["torch", "kernel"])
@pytest.mark.parametrize("with_prior", [False, True])
@pytest.mark.parametrize(("antennas", "orders"), [(1, [256]), (3, [16, 16]), (2, [4] * 4), (3, [4, 64, 4])])
def test_with_every_path_kept_it_is_exhaustive(antennas, orders, with_prior, backend):
    y, h, n0, prior = draw(1, antennas, len(orders), orders, 6)
    (labels, symbols), used = every_vector(orders), Qam(orders).used(len(orders)).numpy()
    prior = prior.numpy() * used * with_prior
    logits = -misfits(y.reshape(-1, 1, antennas), h.expand(-1, 3, -1, -1).flatten(0, 1), symbols) / n0.reshape(-1, 1)
    logits = logits.numpy() + np.einsum("nub,cub->nc", prior.reshape(-1, *used.shape), labels)
    detector = l2box.load("search", orders, k=len(labels), backend=backend)
    found = detector.detection(y, h, n0, prior=prior if with_prior else None, soft=True)
    torch.testing.assert_close(found.estimate.flatten(0, 1), symbols[logits.argmax(1)])
    for user, bit in zip(*used.nonzero(), strict=True):
        ones = labels[:, user, bit] == 1
        exact = logsumexp(logits[:, ones], 1) - logsumexp(logits[:, ~ones], 1) - prior[..., user, bit].ravel()
        np.testing.assert_allclose(found.llr[..., user, bit].ravel().clamp(-40, 40), exact.clip(-40, 40), atol=1e-6)
    assert not found.llr[..., torch.tensor(~used)].any()


def case(seed, kind="full rank", dtype=torch.complex128):
    rng = np.random.default_rng(seed)
    antennas, users = [(1, 2), (4, 3), (9, 9), (5, 8), (21, 17), (40, 35)][seed % 6]
    orders = rng.choice([4, 16, 64, 256], users).tolist() if seed % 5 == 0 else 4 ** (1 + seed % 4)
    y, h, n0, prior = draw(seed, antennas, users, orders, rng.uniform(5, 28), CHANNELS[kind], dtype=dtype)
    n0 = n0 * torch.tensor([1, 1, 3])  # so that some vectors of a channel share an order, and some do not
    return Problem(y, h[:, 0], n0, prior if rng.random() < 0.4 else None), Qam(orders), rng


@pytest.mark.parametrize("seed", range(48))
def test_the_kernel_finds_the_same_leaves(seed):
    problem, qam, rng = case(seed)
    estimate = linear_estimate(problem, qam, soft=False).estimate
    options = {"k": int(rng.choice([1, 3, 16, 50])), "chosen": torch.tensor(rng.random((7, 3)) < 0.8)}
    if seed % 2:
        options["start"] = estimate, misfits(problem.y, problem.h, qam.slice(estimate))
        options["trust"] = 0.4 * (problem.prior is None)
    fused, reference = (tree_search(problem._replace(fused=each), qam, soft=True, **options) for each in (True, False))
    torch.testing.assert_close(fused, reference, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", list(CHANNELS)[1:])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_kernel_finds_as_good_a_leaf_on_degenerate_channels(seed, kind, dtype):
    problem, qam, _ = case(seed, kind, dtype)
    problem = problem._replace(prior=None)
    found = [tree_search(problem._replace(fused=each), qam, 512, soft=True) for each in (True, False)]
    fused, reference = (misfits(problem.y, problem.h, each.symbols) for each in found)
    # Leaves that tie are cut by rounding, so the two may part where the list overflows.
    whole = (found[0].lost == 0) & (found[1].lost == 0)
    torch.testing.assert_close(fused[whole], reference[whole], rtol=1e-4, atol=1e-4)
    assert float(fused.mean()) == pytest.approx(float(reference.mean()), rel=0.05) and found[0].llr.isfinite().all()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", CHANNELS)
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.complex64, 2e-2), (torch.complex128, 1e-6)])
def test_the_kernel_gives_the_same_linear_estimate(seed, kind, dtype, accuracy):
    problem, qam, _ = case(seed, kind, dtype)
    fused, reference = (
        linear_estimate(problem._replace(fused=f), qam, soft=True, rounds=seed // 4) for f in (True, False)
    )
    torch.testing.assert_close(fused[:2], reference[:2], rtol=accuracy, atol=accuracy)


@pytest.mark.parametrize("batch", [(1, 1), (37, 1), (1, 200), (19, 3)])
@pytest.mark.parametrize("snr_db", [10, 35, 90])
def test_the_fused_mmse_is_the_torch_one(batch, snr_db):
    link = l2box.Link(11, 7, 64, vectors_per_channel=batch[1], power_spread=30)
    y, h, n0, *_ = link.draw(batch[0] * batch[1], (snr_db, snr_db + 3 * (batch[1] == 3)))
    fused = l2box.load("mmse", 64, backend="kernel").detection(y, h, n0, soft=True)
    exact = l2box.load("mmse", 64, backend="torch").detection(y.cdouble(), h.cdouble(), n0, soft=True)
    torch.testing.assert_close(fused.estimate, exact.estimate.cfloat(), rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(fused.llr, exact.llr.float(), rtol=1e-2, atol=1e-2)


def test_vectors_that_share_a_channel_share_its_order(monkeypatch):
    ordered, cholesky = [], torch.linalg.cholesky
    monkeypatch.setattr(torch.linalg, "cholesky", lambda matrices: ordered.append(len(matrices)) or cholesky(matrices))
    l2box.load("search", backend="torch")(*draw(0, 6, 4, 16, 15, each=9)[:3])
    assert ordered == [7]


@pytest.mark.parametrize("spec", ["search:k=65537", "search:k=0", "unfolded:search=65537", "general:restarts=17"])
def test_a_width_past_the_limit_is_refused_on_loading(spec):
    with pytest.raises(ValueError, match=r"must be at (most|least)"):
        l2box.load(spec)


def test_a_wide_search_of_many_users_is_refused_at_once():
    with pytest.raises(ValueError, match="k x users is at most"):
        l2box.load("search", k=2**16)(np.ones(100), np.eye(100), 1)
