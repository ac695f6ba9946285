import numpy as np
import pytest
from scipy.stats import binomtest

from l2box.evaluation.intervals import rate_interval


def interval(errors, size):
    errors = np.asarray(errors)
    count = len(errors)
    return rate_interval(int(errors.sum()), int((errors**2).sum()), count * size, count, np.count_nonzero(errors))


@pytest.mark.parametrize(("failed", "count"), [(0, 1), (1, 1), (0, 1000), (1, 1000), (37, 200), (199, 200), (200, 200)])
@pytest.mark.parametrize("size", [1, 512])
def test_channels_that_fail_whole_give_clopper_pearson(failed, count, size):
    exact = binomtest(failed, count).proportion_ci(method="exact")
    assert interval([size] * failed + [0] * (count - failed), size) == pytest.approx(tuple(exact), rel=1e-6)


def test_independent_bits_give_nearly_the_binomial_interval():
    errors = np.random.default_rng(0).binomial(128, 0.01, 5000)
    low, high = interval(errors, 128)
    exact = binomtest(int(errors.sum()), 128 * 5000).proportion_ci(method="exact")
    assert high - low == pytest.approx(exact.high - exact.low, rel=0.05)


@pytest.mark.parametrize("expected", [0.5, 3, 20, 200])
@pytest.mark.parametrize("bursts", [[1], [1, 2, 3], [1, 1, 1, 40], [60, 100]])
def test_coverage_under_bursts(expected, bursts):
    rng, count, size = np.random.default_rng(1), 1000, 512
    truth = expected / count * np.mean(bursts) / size
    limits = [interval(rng.choice(bursts, count) * (rng.random(count) < expected / count), size) for _ in range(600)]
    assert np.mean([low <= truth <= high for low, high in limits]) >= 0.93


def test_the_limits_hold_the_estimate_for_any_counts():
    rng = np.random.default_rng(2)
    for _ in range(1000):
        size, count = (int(2 ** rng.integers(top)) for top in (20, 8))
        least, most = sorted(rng.choice([0, 1, size // 2, size], 2))
        errors = rng.integers(least, most + 1, count)
        low, high = interval(errors, size)
        assert 0 <= low <= errors.sum() / (size * count) <= high <= 1
        assert low < high
