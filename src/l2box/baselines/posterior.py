"""What EP and VAMP know about a real symbol that they see in Gaussian noise."""

from torch import Tensor


def level_moments(
    levels: Tensor, mean: Tensor, precision: Tensor, log_prior: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The posterior mean and variance over the (side,) `levels`, whose log-weights `log_prior` are (side, ...)."""
    # The levels go first: torch is several times slower at reducing a short last axis.
    levels = levels.view(-1, *[1] * mean.ndim)
    logits = precision * levels * (mean - levels / 2)
    if log_prior is not None:
        logits = logits + log_prior
    weights = (logits - logits.amax(0)).clamp_min(-60).exp()  # the floor avoids denormal numbers, which are slow
    weights = weights / weights.sum(0)
    centre = (weights * levels).sum(0)
    return centre, (weights * (levels - centre).square()).sum(0)


def level_logits(levels: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
    """(..., side) the log-likelihood of each level."""
    return -precision[..., None] / 2 * (mean[..., None] - levels).square()
