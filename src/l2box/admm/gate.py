"""Which vectors the search and the restarts are spent on.

The rules take tensors or NumPy arrays alike. On the CPU they get arrays, which cost far less in a small call.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from l2box.admm.assessment import Assessment
from l2box.problem import Problem

CORRELATED = 2.0  # the coherence from which a wrong decision can hide in the noise


class Gate(NamedTuple):
    """Each is (C, M)."""

    misfit: Any  # after the best step of one coordinate
    noise: Any  # the variance to search with
    restart_noise: Any  # and to judge a failure by
    suspect: Any  # whether a search could well find better decisions

    def as_tensors(self) -> "Gate":
        return Gate(*map(torch.as_tensor, self)) if not isinstance(self.misfit, torch.Tensor) else self


def apparent_noise(assessment: Assessment, antennas: int) -> Any:
    """n0 from the layers' misfit. Where they have not settled on the grid, much of it comes from wrong decisions."""
    return assessment.misfit / (antennas * (1 + 6 * assessment.offset))


@np.errstate(all="ignore")  # the answer is checked for overflow, with a clear message
def judge(problem: Problem, assessment: Assessment) -> Gate:
    antennas, users = problem.h.shape[-2:]
    n0: Any = None if problem.n0 is None else problem.n0.detach()
    if problem.y.is_cpu:
        assessment = Assessment._make(field.numpy() for field in assessment)
        n0 = None if n0 is None else n0.numpy()
    misfit = (assessment.misfit - assessment.saving.clip(min=0)).clip(min=0)

    # The misfit outside the range of H is noise, whatever n0 says.
    spare, outside = max(antennas - users, 0), (assessment.misfit - assessment.inside).clip(min=0)
    # Less what rounding could leave of the difference, and over its 95% quantile.
    least = (outside - 0.01 * assessment.misfit) * (spare > 0) / (spare + 2 * math.sqrt(spare) + 1)
    noise = (apparent_noise(assessment, antennas).clip(min=1e-30) if n0 is None else n0).clip(min=least)
    # Noise that the caller has not stated must not pass for failure.
    restart_noise = noise.clip(min=outside / spare) if spare > 3 else noise

    rank, inside = min(antennas, users), misfit - outside
    suspect = inside > rank / 8 / assessment.enhancement.clip(min=1e-30)  # or else zero forcing is sure of the same
    if n0 is not None and users <= antennas:
        # Noise leaves rank n0, give or take sqrt(rank) n0.
        usual = rank + math.sqrt(rank) * min(rank / 18 - 0.4, 2)
        doubtful = (inside > usual * noise) | (assessment.next_saving > -2.5 * noise)
        if (correlated := assessment.coherence > CORRELATED).any():
            # There an error may add only some 12 n0, and less the more that zero forcing suffers.
            suffering = (assessment.enhancement * noise * (2 / rank)).clip(1 / 3, 3) ** 0.25
            doubtful |= correlated & (inside > (rank + 27.5 - 2.7 * math.sqrt(rank) - 16 * suffering) * noise)
        suspect &= doubtful
    return Gate(misfit, noise, restart_noise, suspect)


@np.errstate(all="ignore")
def has_failed(problem: Problem, misfit: Any, noise: Any, turn: int) -> Any:
    """Whether the misfit is too high to be noise, after so many restarts."""
    antennas, users = problem.h.shape[-2:]
    # In standard deviations of what noise leaves. A failure of more users stands out more, and costs more to mend.
    excess = min(2 + users / 100, 3.5) + turn / 2
    return misfit > noise * (antennas + excess * math.sqrt(antennas))
