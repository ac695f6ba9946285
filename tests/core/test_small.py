"""One to four users: the core against torch and brute force, in any layout."""

import itertools

import numpy as np
import pytest
import torch

import l2box
from l2box.bridge import native
from l2box.evaluation.counts import information_per_bit

SPECS = ["mmse", "general:effort=fast", "general"]
PRECISIONS = [(torch.complex64, 2e-2), (torch.complex128, 1e-5)]
CHANNELS = {
    "full rank": lambda h: h,
    "equal columns": lambda h: h[..., [0, *range(h.shape[-1] - 1)]],
    "zero column": lambda h: h * (torch.arange(h.shape[-1]) != 0),
    "zero": lambda h: 0 * h,
}


def case(seed, users, orders, kind="full rank", dtype=torch.complex64, count=40, noise=1.0):
    """The users' orders, the bits, and a call's y, h, n0 and prior. The true noise is `noise` times the stated."""
    rng = np.random.default_rng(seed)
    qam = rng.choice(orders, users).tolist() if seed % 3 == 0 else int(rng.choice(orders))
    link = l2box.Link(users + int(rng.integers(3)), users, qam, "kronecker", power_spread=6)
    batch = link.draw(count, 3 * np.log2(np.max(qam)) + rng.uniform(-4, 8), seed, dtype=dtype)
    h = CHANNELS[kind](batch.h).contiguous()
    y = (h @ batch.symbols[..., None])[..., 0] + noise**0.5 * (batch.y - (batch.h @ batch.symbols[..., None])[..., 0])
    prior = torch.tensor(rng.normal(2 * batch.bits.numpy() - 1, 1.4)).to(batch.n0) if seed % 4 == 1 else None
    return qam, batch.bits, (y, h, batch.n0, prior)


def brute_force(qam, y, h, n0, prior):
    """Extrinsic LLRs from every vector of symbols, with the labels of TS 38.211."""

    def point(bits):
        signs = [1 - 2 * bit for bit in bits]

        def axis(own):
            return own[0] * (2 ** (len(own) - 1) - (axis(own[1:]) if own[1:] else 0))

        return (
            signs[0]
            if len(bits) == 1
            else (axis(signs[::2]) + 1j * axis(signs[1::2])) / (2 * (2 ** len(bits) - 1) / 3) ** 0.5
        )

    widths = np.log2(np.broadcast_to(qam, h.shape[-1])).astype(int)
    labels = list(itertools.product(*(itertools.product((0, 1), repeat=width) for width in widths)))
    symbols = torch.tensor([[point(own) for own in each] for each in labels], dtype=torch.complex128)
    bits = torch.tensor([[own + (0,) * (widths.max() - len(own)) for own in each] for each in labels]).double()
    weights = -(y[:, None] - symbols @ h.cdouble().mT).abs().square().sum(-1) / n0[:, None]
    prior = torch.zeros(len(y), *bits.shape[1:]).double() if prior is None else prior.double()
    weights = (weights + prior.flatten(1) @ bits.flatten(1).T)[..., None, None]
    one, zero = (weights.where(bits == value, -torch.inf).logsumexp(1) for value in (1, 0))
    return (one - zero - prior).where(bits.any(0), 0)


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize(("dtype", "accuracy"), PRECISIONS)
def test_one_or_two_users_get_their_exact_llrs(seed, dtype, accuracy):
    """With little noise, so that the stated level is not raised."""
    for users, orders in ((1, [2, 4, 16, 64, 256, 1024]), (2, [2, 4, 16, 64])):
        qam, _, call = case(seed, users, orders, list(CHANNELS)[seed // 4], dtype, count=6, noise=0.05)
        exact = brute_force(qam, *call).clamp(-25, 25)
        for backend in ("kernel", "torch"):
            llr = l2box.load("general", qam, backend=backend).llr(*call[:3], prior=call[3])
            torch.testing.assert_close(llr.double().clamp(-25, 25), exact, rtol=accuracy, atol=accuracy)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_three_or_four_users_get_nearly_the_exact_information(seed, dtype):
    users, orders = ((3, [4, 16]), (4, [2, 4]))[seed % 2]
    qam, bits, call = case(seed, users, orders, list(CHANNELS)[seed // 4], dtype, count=200)
    exact = information_per_bit(brute_force(qam, *call), bits)
    for spec in SPECS[1:]:
        assert information_per_bit(l2box.load(spec, qam).llr(*call[:3], prior=call[3]), bits) > exact - 0.03


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize(("dtype", "accuracy"), PRECISIONS)
def test_the_core_agrees_with_torch(seed, dtype, accuracy):
    """Rounding can break a tie either way, so one vector may differ."""
    users, kind = 1 + seed // 6, ("full rank", "zero column")[seed % 6 == 5]
    qam, _, call = case(seed, users, [2, 4, 16, 64, 256, 1024], kind, dtype, noise=(1, 30)[seed % 5 == 2])
    for spec in SPECS:
        core, reference = (
            l2box.load(spec, qam, backend=backend).llr(*call[:3], prior=call[3]) for backend in ("kernel", "torch")
        )
        assert (~torch.isclose(core, reference, rtol=accuracy, atol=accuracy)).any((1, 2)).sum() <= 1


def in_fortran_order(array):
    return np.asfortranarray(array.numpy())


@pytest.mark.parametrize("seed", range(12))
def test_the_layout_the_batch_and_the_threads_change_nothing(seed, monkeypatch):
    qam, _, (y, h, n0, prior) = case(seed, 1 + seed // 3, [4, 16, 64, 256], count=300, noise=2)
    for spec in SPECS:
        detector = l2box.load(spec, qam)

        def llr(change, detector=detector):
            own = None if prior is None else change(prior)
            return torch.as_tensor(detector.llr(change(y), change(h), change(n0), prior=own))

        whole = llr(torch.clone)
        assert torch.equal(llr(in_fortran_order), whole)
        assert torch.equal(llr(lambda part: in_fortran_order(part.unflatten(0, (20, 15)))).flatten(0, 1), whole)
        assert torch.equal(llr(lambda part: part[5::7]), whole[5::7])
        with monkeypatch.context() as patch:
            patch.setattr(native, "WORTH_A_THREAD", 1)
            patch.setattr(torch, "get_num_threads", lambda: 3)
            assert torch.equal(llr(in_fortran_order), whole)


@pytest.mark.parametrize("shape", [(60,), (12, 5), (3, 4, 5)])
def test_fortran_ordered_arrays_reach_the_core_without_a_copy(shape, monkeypatch):
    y, h = (in_fortran_order(part.unflatten(0, shape)) for part in l2box.Link(4, 2).draw(60, 10)[:2])
    given, solve = [], native.Model._solve
    monkeypatch.setattr(native.Model, "_solve", lambda *call: given.append(call[-1]) or solve(*call))
    l2box.load("general").llr(y, h, 0.2)
    for name, array in (("y", y), ("h", h)):
        assert given[0][name].data_ptr() == array.ctypes.data and given[0][name].stride(0) == 1


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@pytest.mark.parametrize("lead", [(3, 4, 5), (3, 1, 5), (1, 4, 5), ()])
def test_a_fortran_ordered_grid_may_share_its_channels_and_covariances(backend, lead):
    draw = torch.Generator().manual_seed(0)
    shapes = (3, 4, 5, 4), (*lead, 4, 2), (3, 4, 1, 4, 8)
    y, h, root = (torch.randn(shape, dtype=torch.complex128, generator=draw) for shape in shapes)
    mmse, covariance = l2box.load("mmse", backend=backend), root @ root.mH
    found = mmse.llr(in_fortran_order(y), in_fortran_order(h), covariance=in_fortran_order(covariance))
    np.testing.assert_allclose(found, mmse.llr(y, h, covariance=covariance), atol=1e-9)


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@pytest.mark.parametrize("users", [1, 2, 4, 7])
def test_the_variance_is_the_textbooks(backend, users):
    (y, h, n0, _, bits, _), mmse = l2box.Link(5, users).draw(20, 8), l2box.load("mmse", backend=backend)
    error = (h.mH @ h / n0[:, None, None] + torch.eye(users)).inverse().diagonal(0, 1, 2).real
    torch.testing.assert_close(mmse.variance(y, h, n0), error / (1 - error), rtol=1e-3, atol=0)
    coloured = mmse.variance(2 * y, 2 * h, covariance=4 * n0[0].repeat(5))
    torch.testing.assert_close(coloured, error / (1 - error), rtol=1e-3, atol=0)
    # A certain prior cancels the other users.
    alone = n0[:, None] / h.abs().square().sum(1)
    torch.testing.assert_close(mmse.variance(y, h, n0, prior=60.0 * bits - 30), alone, rtol=1e-3, atol=0)
    np.testing.assert_allclose(mmse.variance(y.numpy(), 0 * h.numpy(), 1), 1e30, rtol=1e-6)
