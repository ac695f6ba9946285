"""Raise a stated noise that y refutes, as in a burst of interference. All the stages then see a sound link."""

import math

from torch import Tensor

from l2box.constants import FAILURE_ODDS, MOST_NOISE_STEP, NOISE_ROUNDS
from l2box.linear.equations import NormalEquations
from l2box.linear.estimate import Gaussians, Linear, equalise


def with_credible_noise(normal: NormalEquations, linear: Linear) -> tuple[NormalEquations, Linear]:
    """The equations and their linear estimate, at a noise for which the misfit is about B, its mean.

    The misfit's reciprocal is concave in the noise, so Newton's method rises to that level and never passes it.
    The prior is left out, or else a wrong one would be explained as noise.
    """
    antennas, rising = normal.antennas, is_refuted(linear.misfit, normal.antennas)
    if not rising.any():
        return normal, linear
    for step in range(NOISE_ROUNDS):
        plain = equalise(normal, Gaussians.standard(normal))
        misfit, distance = plain.misfit.detach(), plain.distance.detach()
        rising = rising & (misfit > antennas + math.sqrt(antennas) if step else is_refuted(misfit, antennas))
        if not rising.any():
            break
        rise = (misfit / antennas - 1) / (1 - distance / misfit).clamp_min(1 / MOST_NOISE_STEP)
        normal = normal._replace(noise=normal.noise * (1 + rise).where(rising, 1))
    return normal, equalise(normal, linear.gaussians)


def is_refuted(misfit: Tensor, antennas: int) -> Tensor:
    """Whether the chance of so high a misfit is below FAILURE_ODDS, by Chernoff's bound for a sum of B squares."""
    ratio = (misfit / antennas).clamp_min(1)
    return antennas * (ratio - 1 - ratio.log()) > -math.log(FAILURE_ODDS)
