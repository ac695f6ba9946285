"""Confidence intervals for error rates, when errors come in bursts.

Bits of one vector, and vectors on one channel, fail together, so the independent trial is the channel, and
its outcome is the share of its bits that were wrong. Clopper and Pearson's limits are quantiles of the mean
of the outcomes under flat Dirichlet weights, with one more outcome added: 0 for the lower limit and 1 for
the upper. The same is done here for shares, through the beta distribution of that mean and variance.
"""

from scipy.special import betaincinv

TAIL = 0.025  # on each side: 95% intervals


def rate_interval(errors: int, squares: int, trials: int, channels: int, failed: int) -> tuple[float, float]:
    """The limits of `errors / trials`, counted on `channels` channels of which `failed` had any error.

    `squares` is the sum over channels of the squared error count.
    """
    size = trials / channels
    total, total_of_squares = errors / size, squares / size**2
    # The added failure shrinks from a whole lost channel towards the bursts that were seen, as more are seen. Left
    # whole, it would hide every rate below 1 / channels; shrinking as 1 / failed covered only 92% under fading.
    burst = (total_of_squares / total) ** (1 - (failed + 1) ** -0.5) if errors else 1.0
    low = _quantile(total, total_of_squares, channels + 1, TAIL)
    high = _quantile(total + burst, total_of_squares + burst**2, channels + 1, 1 - TAIL)
    return min(low, errors / trials), max(high, errors / trials)


def _quantile(total: float, total_of_squares: float, count: int, level: float) -> float:
    mean = total / count
    variance = (total_of_squares / count - mean**2) / (count + 1)
    if variance <= 0 or mean >= 1:
        return min(mean, 1.0)
    weight = mean * (1 - mean) / variance - 1
    return float(betaincinv(mean * weight, (1 - mean) * weight, level))
