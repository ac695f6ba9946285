"""The shipped `general`: layers, search, restarts and blend together."""

import numpy as np
import pytest
import torch

import l2box

KRONECKER = "kronecker:rx=0.7:tx=0.7"


def errors(detector, batch, *noise):
    return int(((detector(batch.y, batch.h, *noise) - batch.symbols).abs() > 0.03).sum())


def information(llr, bits):
    return 1 - float(torch.nn.functional.softplus((1 - 2 * bits) * llr).mean()) / np.log(2)


@pytest.mark.parametrize(
    ("link", "snr_db"), [(l2box.Link(16, 16), 19), (l2box.Link(32, 32), 19), (l2box.Link(64, 32, 16, KRONECKER), 18)]
)
def test_the_search_mends_most_of_the_layers_errors_with_or_without_n0(link, snr_db):
    batch = link.draw(2000, snr_db, 1)
    layers = errors(l2box.load("general", search=0), batch)
    assert errors(l2box.load("general"), batch, batch.n0) < layers / 5
    assert errors(l2box.load("general"), batch) < layers / 5


def test_restarts_mend_failed_vectors():
    batch = l2box.Link(96, 96).draw(1000, 17.5, 1)
    assert (
        errors(l2box.load("general"), batch, batch.n0)
        < errors(l2box.load("general", restarts=0), batch, batch.n0) / 1.5
    )


@pytest.mark.parametrize("backend", ["torch", "kernel"])
@pytest.mark.parametrize("users", [4, 20])
def test_a_high_misfit_with_sure_decisions_leaves_nothing_to_search(backend, users):
    batch = l2box.Link(users, users, channel="awgn").draw(8, 40)
    assert torch.equal(l2box.load("general", backend=backend).bits(batch.y, batch.h, batch.n0 / 100), batch.bits)


@pytest.mark.parametrize("seed", range(24))
def test_without_noise_it_makes_no_errors_where_zero_forcing_makes_none(seed):
    rng, qam = np.random.default_rng(seed), 4 ** (1 + seed % 4)
    users, channel = int(rng.integers(1, 40)), f"kronecker:rx={0.9 * (seed % 2)}:tx={0.9 * (seed % 3 == 0)}"
    batch = l2box.Link(users * (1 + seed % 2), users, qam, channel, power_spread=rng.choice([0, 40])).draw(
        40, 300, seed
    )
    right = (l2box.load("zf", qam)(batch.y, batch.h) == batch.symbols).all(-1)
    assert right.any()
    for noise in ((), (0,), (1e-9,)):
        assert torch.equal(l2box.load("general", qam).bits(batch.y, batch.h, *noise)[right], batch.bits[right])


@pytest.mark.parametrize(
    ("size", "qam", "snr_db"),
    [
        ((4, 4), 4, 5),
        ((16, 16), 16, 15),
        ((64, 32), 16, 9),
        ((128, 128), 16, 16),
        ((24, 16), 64, 19),
        ((16, 8), 256, 22),
    ],
)
def test_llrs_are_calibrated_and_carry_more_than_lmmse_s(size, qam, snr_db):
    batch = l2box.Link(*size, qam).draw(8192 // size[1], snr_db)
    llr, linear = (l2box.load(name, qam).llr(*batch[:3]) for name in ("general", "mmse"))
    assert float((-llr.abs()).sigmoid().sum()) == pytest.approx(int(((llr > 0) != batch.bits).sum()), rel=0.35)
    assert information(llr, batch.bits) > information(linear, batch.bits)


def test_llrs_stay_sound_when_the_stated_noise_is_far_too_low():
    batch, detector = l2box.Link(16, 8).draw(1000, 10), l2box.load("general")
    told, misled = (information(detector.llr(batch.y, batch.h, n0), batch.bits) for n0 in (batch.n0, batch.n0 / 100))
    assert misled > told - 0.1


@pytest.mark.parametrize("name", ["general", "search"])
def test_a_prior_adds_information_and_is_not_returned(name):
    batch, detector = l2box.Link(12, 12).draw(600, 12), l2box.load(name)
    noise = torch.randn(batch.bits.shape, generator=torch.Generator().manual_seed(0))
    prior = 4.5 * (2 * batch.bits - 1) + 3 * noise
    plain, helped = (detector.llr(*batch[:3], prior=each) for each in (None, prior))
    assert information(helped, batch.bits) > information(plain, batch.bits) + 0.1
    # An extrinsic LLR does not share its own prior's noise.
    signs = 2 * batch.bits - 1
    assert abs(np.corrcoef((helped * signs).ravel(), (noise * signs).ravel())[0, 1]) < 0.1


@pytest.mark.parametrize("backend", ["torch", "kernel"])
def test_a_bit_s_llr_ignores_the_sign_of_its_own_prior(backend):
    (y, h, n0, *_), prior = l2box.Link(1, 1).draw(300, 10), torch.zeros(300, 1, 4)
    prior[..., 0] = 4
    first, second = (l2box.load("general", backend=backend).llr(y, h, n0, prior=each) for each in (prior, -prior))
    error = (first.sigmoid() - second.sigmoid())[..., 0].abs()
    assert error.mean() < 0.005


@pytest.mark.parametrize("share", [0.1, 0])
def test_too_low_an_n0_costs_few_errors_without_spare_antennas(share):
    batch, detector = l2box.Link(8, 8).draw(1000, 22), l2box.load("general")
    assert errors(detector, batch, share * batch.n0) <= errors(detector, batch, batch.n0) + 15


@pytest.mark.parametrize(("qam", "snr_db"), [(64, 25), (256, 35)])
@pytest.mark.parametrize("gap", [0, 0.01])
@pytest.mark.parametrize(("users", "name"), [(2, "general"), (4, "general"), (4, "general:effort=fast")])
def test_llrs_stay_sound_when_two_users_nearly_share_a_channel(qam, snr_db, gap, users, name):
    def channel(count, generator):
        h = torch.randn(count, 16, users, dtype=torch.complex64, generator=generator)
        h[..., 1] = h[..., 0] + gap * h[..., 1]
        return h

    batch = l2box.Link(16, users, qam, channel).draw(500, snr_db)
    ours, linear = (information(l2box.load(each, qam).llr(*batch[:3]), batch.bits) for each in (name, "mmse"))
    assert ours > linear - 0.03


@pytest.mark.parametrize("name", ["search", "unfolded:search=16"])
def test_a_list_that_is_too_short_gives_way_to_lmmse(name):
    batch = l2box.Link(8, 8, 64, "kronecker:rx=0.9:tx=0.9").draw(200, 30)
    ours, linear = (information(l2box.load(each, 64).llr(*batch[:3]), batch.bits) for each in (name, "mmse"))
    assert ours > linear - 0.1


def test_the_trace_ends_where_shallow_ends_the_layers():
    (y, h, *_), detector = l2box.Link(8, 4).draw(20, 12), l2box.load("general", search=0, guard=False, backend="torch")
    torch.testing.assert_close(detector.trace(y, h)[-1].estimate, detector.estimate(y, h))


@pytest.mark.parametrize("name", ["general", "general:effort=fast", "search"])
@pytest.mark.parametrize(("antennas", "dead", "users", "qam"), [(16, 0, 48, 4), (16, 8, 32, 4), (4, 0, 16, 16)])
def test_far_more_users_than_the_rank_leave_as_much_as_lmmse_has(name, antennas, dead, users, qam):
    def channel(count, generator):
        h = torch.randn(count, antennas, users, dtype=torch.complex64, generator=generator)
        return h * (torch.arange(antennas) >= dead)[:, None]

    batch = l2box.Link(antennas, users, qam, channel).draw(200, 30)
    ours, linear = (information(l2box.load(each, qam).llr(*batch[:3]), batch.bits) for each in (name, "mmse"))
    assert ours > linear - 0.02


@pytest.mark.parametrize(("users", "qam", "snr_db"), [(3, 64, 53), (2, 256, 50)])
def test_a_few_users_on_one_antenna_leave_as_much_as_lmmse_has(users, qam, snr_db):
    batch = l2box.Link(1, users, qam).draw(2000, snr_db)
    ours, linear = (information(l2box.load(each, qam).llr(*batch[:3]), batch.bits) for each in ("general", "mmse"))
    assert ours > linear - 0.02


@pytest.mark.parametrize("name", ["general", "search"])
def test_with_too_low_an_n0_a_zero_prior_changes_nothing_and_a_true_one_never_hurts(name):
    batch, detector = l2box.Link(16, 16, estimation_error=-15).draw(400, 30), l2box.load(name)
    true = 2 * (2 * batch.bits - 1) + 2 * torch.randn(batch.bits.shape, generator=torch.Generator().manual_seed(0))
    plain, with_zero, with_true = (
        information(detector.llr(batch.y, batch.h, batch.n0 / 10, prior=prior), batch.bits)
        for prior in (None, 0 * true, true)
    )
    assert plain > 0.5 and with_zero == pytest.approx(plain, abs=0.002) and with_true > plain - 0.01


@pytest.mark.parametrize(("qam", "snr_db"), [(2, 12), (1024, 42), ([2, 16, 1024, 4, 2, 256], 42)])
@pytest.mark.parametrize("name", ["general", "general:effort=fast", "search"])
def test_bpsk_and_1024_qam_are_detected_better_than_by_mmse(name, qam, snr_db):
    batch = l2box.Link(6, 6, qam).draw(1000, snr_db)
    ours, linear = ((l2box.load(each, qam).bits(*batch[:3]) != batch.bits).sum() for each in (name, "mmse"))
    assert ours < (0.9 if "fast" in name else 0.5) * linear


@pytest.mark.parametrize("backend", ["torch", "kernel"])
def test_four_users_lose_little_without_n0(backend):
    batch, detector = l2box.Link(4, 4, 64).draw(3000, 27, 1), l2box.load("general", 64, backend=backend)
    assert errors(detector, batch) < 1.5 * errors(detector, batch, batch.n0)
