"""BPSK and 1024-QAM, alone and mixed."""

import math

import pytest
import torch

import l2box
from l2box.evaluation.bound import awgn_ber
from l2box.qam import Qam

TAKERS = ["mmse", "zf", "ep"]


@pytest.mark.parametrize("name", TAKERS)
@pytest.mark.parametrize("qam", [2, 1024, [2, 16, 1024], [2, 4, 2]])
def test_a_clean_link_has_no_errors(name, qam):
    batch, detector = l2box.Link(9, 3, qam).draw(50, 50), l2box.load(name, qam)
    torch.testing.assert_close(detector(*batch[:3]), batch.symbols)
    assert torch.equal(detector.bits(*batch[:3]), batch.bits)
    assert torch.equal(detector.llr(*batch[:3]) > 0, batch.bits > 0)


@pytest.mark.parametrize("name", TAKERS)
def test_one_bpsk_user_has_the_textbook_llr(name):
    y, h, n0, *_ = l2box.Link(3, 1, 2).draw(50, -3, dtype=torch.complex128)
    expected = -4 * (h[..., 0].conj() * y).sum(-1).real / n0
    torch.testing.assert_close(l2box.load(name, 2).llr(y, h, n0)[:, 0, 0], expected)


def test_ep_uses_that_bpsk_is_real():
    batch = l2box.Link(4, 8, 2).draw(500, 25)
    linear, ep = ((l2box.load(name, 2).bits(*batch[:3]) != batch.bits).sum() for name in ("mmse", "ep"))
    assert ep < linear / 10


@pytest.mark.parametrize("name", ["kbest", "vamp", "admin", "sphere", "ps-admm", "oampnet"])
@pytest.mark.parametrize(("qam", "said"), [(2, "BPSK"), (1024, "1024-QAM")])
def test_the_other_rivals_refuse_by_name(name, qam, said):
    with pytest.raises(ValueError, match=f"{name} cannot detect {said}"):
        l2box.load(name, qam)


def test_the_bound_for_bpsk_is_the_textbook_one():
    assert float(awgn_ber(torch.tensor(2.0), Qam(2))) == pytest.approx(math.erfc(2**0.5) / 2)
