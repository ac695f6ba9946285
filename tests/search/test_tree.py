"""The search against exhaustive search."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import l2box
from l2box.detector import chunks
from l2box.problem import Problem
from l2box.qam import Qam
from l2box.search import tree


def draw(seed, antennas, users, qam, snr_db, each=3):
    batch = l2box.Link(antennas, users, qam, vectors_per_channel=each).draw(7 * each, snr_db, seed, dtype=torch.cdouble)
    prior = 2 * torch.randn(batch.bits.shape, generator=torch.Generator().manual_seed(seed)).to(batch.n0)
    return *batch[:3], prior


def every_vector(orders):
    """(count, users, bits) all labels, and (count, users) their symbols."""
    qam = Qam(orders)
    used = qam.used(len(orders))
    labels = torch.zeros(2 ** int(used.sum()), *used.shape, dtype=torch.int64)
    labels[:, used] = torch.tensor(list(itertools.product((0, 1), repeat=int(used.sum()))))
    return labels.numpy(), qam.modulate(labels, torch.complex128)


@pytest.mark.parametrize("backend", ["torch", "kernel"])
@pytest.mark.parametrize("with_prior", [False, True])
@pytest.mark.parametrize(
    ("antennas", "orders"), [(1, [256]), (3, [16, 16]), (2, [4] * 4), (3, [4, 64, 4]), (2, [2, 16, 2]), (1, [1024])]
)
def test_with_every_path_kept_it_is_exhaustive(antennas, orders, with_prior, backend):
    y, h, n0, prior = draw(1, antennas, len(orders), orders, 6)
    (labels, symbols), used = every_vector(orders), Qam(orders).used(len(orders)).numpy()
    prior = prior.numpy() * used * with_prior
    logits = -(y[:, :, None] - symbols @ h.mT).abs().square().sum(-1).flatten(0, 1) / n0.reshape(-1, 1)
    logits = logits.numpy() + np.einsum("nub,cub->nc", prior.reshape(-1, *used.shape), labels)
    detector = l2box.load("search", orders, k=len(labels), backend=backend)
    found = detector.detection(y, h, n0, prior=prior if with_prior else None, soft=True)
    torch.testing.assert_close(found.estimate.flatten(0, 1), symbols[logits.argmax(1)])
    for user, bit in zip(*used.nonzero(), strict=True):
        ones = labels[:, user, bit] == 1
        exact = logsumexp(logits[:, ones], 1) - logsumexp(logits[:, ~ones], 1) - prior[..., user, bit].ravel()
        np.testing.assert_allclose(found.llr[..., user, bit].ravel().clamp(-40, 40), exact.clip(-40, 40), atol=1e-6)
    assert not found.llr[..., torch.tensor(~used)].any()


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


@pytest.mark.parametrize("narrow", [False, True])
def test_the_descent_never_waits_for_a_device(narrow):
    # A meta tensor has no values, so whatever would read one back raises.
    root, columns = (torch.empty(shape, dtype=torch.complex64, device="meta") for shape in ((5, 6), (5, 6, 6)))
    points = torch.empty(5, 6, 2, 4, device="meta")
    assert tree._descend(root, root.real, columns, points, points, 16, narrow, 14).symbols.shape == (5, 16, 6)


def test_a_device_gets_thousands_of_vectors_at_a_time():
    y, h = (torch.empty(shape, dtype=torch.complex64, device="meta") for shape in ((9000, 1, 64), (9000, 64, 32)))
    _, first = next(chunks._chunks(l2box.load("general"), Problem(y, h), soft=False))
    assert len(first.y) > 1000
