"""LLRs and decisions on links that a detector was not trained for."""

import pytest
import torch

import l2box
from l2box.evaluation.counts import information_per_bit

CORRELATED = "kronecker:rx=0.9:tx=0.9"


def information(name, batch, stated=1.0, **options):
    return information_per_bit(l2box.load(name, **options).llr(batch.y, batch.h, stated * batch.n0), batch.bits)


@pytest.mark.parametrize(
    "name", ["128x128-16qam-plus", "16x16-16qam", "general:search=0", "l2box", "64x32-16qam-oampnet"]
)
@pytest.mark.parametrize(
    ("link", "snr_db"),
    [((48, 48), 0), ((48, 48), 10), ((48, 48), 15), ((12, 9, 16, CORRELATED), 38), ((6, 12), 50), ((4, 1), 4)],
)
def test_the_layers_llrs_are_never_far_below_lmmses(name, link, snr_db):
    batch = l2box.Link(*link).draw(200, snr_db)
    assert information(name, batch) > information("mmse", batch) - 0.03


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_an_answer_that_has_a_twin_is_not_believed(backend):
    """Two users share one channel, so exchanging their symbols fits just as well."""
    y, h, n0, sent, bits, _ = l2box.Link(8, 2, 4).draw(400, 30)
    twins = h[..., :1].expand_as(h)
    y = y + ((twins - h) @ sent[..., None])[..., 0]
    llr = l2box.load("64x32-qpsk-plus", backend=backend).llr(y, twins, n0)
    assert information_per_bit(llr, bits) > information_per_bit(l2box.load("mmse", 4).llr(y, twins, n0), bits) - 0.1


@pytest.mark.parametrize("effort", ["normal", "best"])
@pytest.mark.parametrize("link", [l2box.Link(9, 32, 4, "kronecker:rx=0:tx=0.9"), l2box.Link(6, 24, 4)])
def test_a_distant_point_that_fits_an_overloaded_link_is_not_believed(link, effort):
    batch = link.draw(60, 25)
    assert information("general", batch, qam=4, effort=effort) > information("mmse", batch, qam=4)


@pytest.mark.parametrize(("size", "snr_db"), [((16, 20), 10), ((8, 12), 10), ((16, 16), 15)])
def test_fast_notices_an_n0_far_too_low_without_a_spare_antenna(size, snr_db):
    batch = l2box.Link(*size).draw(200, snr_db)
    assert information("general:effort=fast", batch, 0.001) > -0.2


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("link", [l2box.Link(21, 38, 4, CORRELATED), l2box.Link(9, 11, 1024, CORRELATED)])
def test_fast_is_no_worse_than_lmmse_on_an_overloaded_link(link, backend):
    batch, order = link.draw(100, 40), {"qam": link.qam}
    linear = information("mmse", batch, **order)
    assert information("general:effort=fast", batch, backend=backend, **order) > linear - 0.01


def test_the_fallback_keeps_the_good_answers_of_a_large_link():
    batch, layers = l2box.Link(128, 128).draw(128, 18), l2box.load("128x128-16qam-plus")
    soft, hard = layers.llr(*batch[:3]) > 0, layers.bits(*batch[:3])
    assert (soft != batch.bits).sum() < 1.5 * (hard != batch.bits).sum()


@pytest.mark.parametrize("layers", ["unfolded:guard=true", "64x32-16qam-plus"])
def test_any_layers_with_a_search_give_the_searchs_information(layers):
    batch = l2box.Link(24, 20).draw(400, 16)
    assert information(layers, batch, search=16) > information("search", batch, k=16) - 0.01


@pytest.mark.parametrize("effort", ["fast", "normal", "best"])
@pytest.mark.parametrize(
    ("link", "snr_db"),
    [
        (l2box.Link(17, 17, 16, "kronecker:rx=0.95"), 35),
        (l2box.Link(24, 24), 8),
        (l2box.Link(12, 12), 11),
        (l2box.Link(4, 4), 9),
        (l2box.Link(32, 24, estimation_error=-12), 25),
    ],
)
def test_decisions_are_as_good_as_the_llrs_signs(effort, link, snr_db):
    detector, batch = l2box.load("general", effort=effort), link.draw(200, snr_db)
    bits, signs = detector.bits(*batch[:3]), detector.llr(*batch[:3]) > 0
    assert (bits != batch.bits).sum() <= 1.03 * (signs != batch.bits).sum()
    assert torch.equal(detector.qam.bits(detector.detection(*batch[:3], soft=True).estimate), bits)


@pytest.mark.parametrize("effort", ["fast", "normal"])
@pytest.mark.parametrize("excess_db", [20, 30])
@pytest.mark.parametrize(("size", "snr_db"), [((48, 24), 15), ((16, 16), 20), ((32, 32), 20), ((16, 8), 13)])
def test_a_burst_of_noise_gives_sound_llrs_and_no_long_search(size, snr_db, excess_db, effort):
    batch, stated = l2box.Link(*size).draw(200, snr_db - excess_db), 10 ** (-excess_db / 10)
    assert information("general", batch, stated, effort=effort) > -0.005
    work = l2box.load("general", effort=effort).detection(batch.y, batch.h, stated * batch.n0).work
    assert work.restarts.float().mean() < 0.1


@pytest.mark.parametrize("effort", ["fast", "normal"])
@pytest.mark.parametrize("excess_db", [20, 30])
@pytest.mark.parametrize(("users", "snr_db"), [(1, 4), (2, 10), (3, 14), (4, 17)])
def test_a_burst_of_noise_gives_few_users_no_negative_information(users, snr_db, excess_db, effort):
    batch = l2box.Link(4, users).draw(20_000, snr_db - excess_db)
    assert information("general", batch, 10 ** (-excess_db / 10), effort=effort) > 0


@pytest.mark.parametrize(("qam", "snr_db"), [(16, 4), (256, 17)])
def test_a_right_n0_leaves_one_user_its_exact_information(qam, snr_db):
    batch = l2box.Link(4, 1, qam).draw(20_000, snr_db)
    assert information("general", batch, qam=qam) > information("mmse", batch, qam=qam) - 0.002


@pytest.mark.parametrize("effort", ["fast", "normal"])
@pytest.mark.parametrize(("users", "qam"), [(2, 16), (2, 256), (3, 64), (4, 4), (4, 16), (4, 256)])
def test_few_users_are_never_far_below_lmmse(users, qam, effort):
    for snr_db in range(-10, 61, 10):
        batch = l2box.Link(4, users, qam, CORRELATED).draw(400, snr_db)
        assert information("general", batch, qam=qam, effort=effort) > information("mmse", batch, qam=qam) - 0.03
