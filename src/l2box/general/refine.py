"""The refined linear estimate: expectation propagation refits each user's Gaussian to its posterior."""

import torch
from torch import Tensor

from l2box.search.linear import Gaussians, Linear, equalise
from l2box.search.normal import Normal

ROUNDS = 3
MOST_VARIANCE = 2.0  # that of a symbol which is at either of two opposite corners, near enough


class Refiner(torch.nn.Module):
    """Learns how far each round goes towards the refitted Gaussian, and how wide that may be."""

    def __init__(self) -> None:
        super().__init__()
        self.logits = torch.nn.Parameter(torch.tensor([0.8] * ROUNDS + [0.05]).logit())

    def shares(self) -> Tensor:
        """Each round's step, and then a Gaussian's least precision, as a share of that of what is seen."""
        return self.logits.sigmoid()

    def forward(self, normal: Normal, linear: Linear, misfit: Tensor) -> Linear:
        """From `linear`, with the noise raised to what `misfit` shows."""
        *steps, least_share = self.shares().to(normal.noise)
        raised = normal.noisier(misfit)
        linear = linear._replace(precision=linear.precision * (normal.noise / raised.noise)[..., None])
        for step in steps:
            (old_mean, old_variance), seen, precision = linear[:3]
            centre, spread = Gaussians.fitted(normal, normal.qam.log_likelihood(seen, precision) + normal.log_prior)
            variance = 1 / (1 / spread - precision).maximum(least_share * precision).clamp_min(1 / MOST_VARIANCE)
            mean = centre + (centre - seen) * precision * variance
            linear = equalise(raised, Gaussians(old_mean + step * (mean - old_mean), old_variance.lerp(variance, step)))
        return linear
