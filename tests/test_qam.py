import itertools
import math

import pytest
import torch

import l2box
from l2box.checks.syntax import ALL_ORDERS
from l2box.qam import Qam


def labels(qam):
    return torch.tensor(list(itertools.product((0, 1), repeat=qam.bits_per_symbol)))


def test_16qam_follows_the_standard():
    qam = Qam(16)
    s = (1 - 2 * labels(qam)).double().T
    expected = torch.complex(s[0] * (2 - s[2]), s[1] * (2 - s[3])) / math.sqrt(10)
    torch.testing.assert_close(qam.modulate(labels(qam), torch.complex128), expected)


@pytest.mark.parametrize("order", ALL_ORDERS)
def test_points_have_unit_energy_and_neighbours_differ_in_one_bit(order):
    qam = Qam(order)
    bits = labels(qam)
    points = qam.modulate(bits)
    assert points.abs().square().mean() == pytest.approx(1)
    assert torch.equal(qam.bits(points + 0.9 * (1 - 1j) / qam.scale), bits)
    neighbours = ((points[:, None] - points).abs() * qam.scale - 2).abs() < 1e-3
    assert neighbours.sum() == (2 if order == 2 else 4 * qam.side * (qam.side - 1))
    assert ((bits[:, None] != bits).sum(-1)[neighbours] == 1).all()


@pytest.mark.parametrize("order", ALL_ORDERS)
def test_demapping_equals_the_sum_over_all_points(order):
    qam = Qam(order)
    bits = labels(qam).double()
    seen = torch.randn(9, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    likelihood = (-3 * (seen[:, None] - qam.modulate(bits, torch.complex128)).abs().square()).exp()
    expected = (likelihood @ bits / (likelihood @ (1 - bits))).log()
    torch.testing.assert_close(qam.demap(seen, torch.full((9,), 3.0, dtype=torch.float64)), expected)


def test_bpsk_sends_plus_one_for_the_bit_zero():
    assert Qam("BPSK").modulate(torch.tensor([[0], [1]])).tolist() == [1, -1]
    assert Qam([2, 4]).slice(torch.tensor([-0.2 + 3j, -0.2 + 3j])).tolist() == pytest.approx([-1, (-1 + 1j) / 2**0.5])


@pytest.mark.parametrize("orders", [[2], [1024], [2, 16, 4, 1024]])
def test_moments_equal_the_sums_over_all_points(orders):
    qam = Qam(orders)
    llr = 2 * torch.randn(3, len(orders), qam.bits_per_symbol, generator=torch.Generator().manual_seed(0)).double()
    mean, variance = qam.moments(llr)
    for user, own in enumerate(map(Qam, orders)):
        weights = (llr[:, user, : own.bits_per_symbol] @ labels(own).double().T).softmax(-1)
        points = own.modulate(labels(own), torch.complex128)
        torch.testing.assert_close(mean[:, user], (weights * points).sum(-1))
        torch.testing.assert_close(variance[:, user], (weights * (points - mean[:, user, None]).abs() ** 2).sum(-1))


def test_another_order_is_refused():
    with pytest.raises(ValueError, match="got 32"):
        Qam(32)


def test_the_manuals_turn_of_h_reads_the_bpsk_of_5g():
    generator = torch.Generator().manual_seed(0)
    bits, h = (
        torch.randint(2, (8, 3, 1), generator=generator),
        torch.randn(8, 4, 3, dtype=torch.complex64, generator=generator),
    )
    odd = torch.arange(8)[:, None] % 2
    sent = torch.exp(0.5j * torch.pi * odd) * ((1 - 2 * bits[..., 0]) + 1j * (1 - 2 * bits[..., 0])) / 2**0.5  # 5.1.1
    turned = h * ((1 + 1j) / 2**0.5 * torch.where(odd == 1, 1j, 1))[..., None]
    assert torch.equal(l2box.load("general", 2).bits((h @ sent[..., None])[..., 0], turned, 0.01), bits)
