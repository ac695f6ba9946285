"""The refined linear estimate: expectation propagation refits each user's Gaussian to its posterior."""

import torch
from torch import Tensor

from l2box.constants import MOST_VARIANCE, REFINEMENTS
from l2box.linear.equations import NormalEquations
from l2box.linear.estimate import Gaussians, Linear, equalise


class ExpectationPropagation(torch.nn.Module):
    """Learns how far each round goes towards the refitted Gaussian, and how wide that may be."""

    def __init__(self) -> None:
        super().__init__()
        self.logits = torch.nn.Parameter(torch.tensor([0.8] * REFINEMENTS + [0.05]).logit())

    def numbers(self) -> dict[str, Tensor]:
        """Each round's step, and a Gaussian's least precision, as a share of that of the equalised symbol."""
        shares = self.logits.sigmoid()
        return {"damping": shares[:-1], "least_share": shares[-1]}

    def forward(self, normal: NormalEquations, linear: Linear, misfit: Tensor) -> Linear:
        """From `linear`, with the noise raised to what `misfit` shows."""
        steps, least_share = (each.to(normal.noise) for each in self.numbers().values())
        raised = normal.noisier(misfit)
        linear = linear._replace(precision=linear.precision * (normal.noise / raised.noise)[..., None])
        for step in steps:
            (old_mean, old_variance), equalised, precision = linear[:3]
            centre, spread = Gaussians.fitted(
                normal, normal.qam.log_likelihood(equalised, precision) + normal.log_prior
            )
            variance = 1 / (1 / spread - precision).maximum(least_share * precision).clamp_min(1 / MOST_VARIANCE)
            mean = centre + (centre - equalised) * precision * variance
            linear = equalise(raised, Gaussians(old_mean + step * (mean - old_mean), old_variance.lerp(variance, step)))
        return linear
