"""Which vectors a further search is spent on: those where the errors that it should mend are worth its price."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from l2box.general.evidence import FEATURES, Evidence
from l2box.general.network import Network
from l2box.general.plan import Round

LOGISTIC_SCALE = 1.7  # sigmoid(1.7 z) is within 0.01 of the normal distribution
FAILURE_ODDS = 1e-3  # before any evidence. A detector is used where it seldom fails.


class Gate(torch.nn.Module):
    """Predicts the logarithm of a search's gain: a derived part, plus what a network has learned to add.

    The gain of the first search is the chance that it finds a clearly better answer. Nothing is derived, so it starts at 1.

    The gain of any other is the symbol errors that it mends. They count less on a link where even the likeliest answer
    has many, since the error rate then hardly moves. The derived part is the chance that there are any to mend.
    A wider search helps only if the last one dropped the truth, and if the truth lies nearer to the linear estimate
    than the answer does. A restart helps if the layers failed. Their answer is then at any distance z from the linear
    estimate, while the truth's z is normal, so the odds of a failure grow as exp(z^2 / 2).
    """

    def __init__(self) -> None:
        super().__init__()
        self.first, self.wider, self.restart = (Network(FEATURES, [0.0]) for _ in range(3))

    def gain(self, evidence: Evidence, search: Round) -> Tensor:
        if search.is_first:
            network, derived = self.first, torch.zeros_like(evidence.doubt)
        elif search.copies:
            network, derived = self.restart, logsigmoid(evidence.distance.relu().square() / 2 + math.log(FAILURE_ODDS))
        else:
            network, derived = self.wider, logsigmoid(evidence.doubt) + logsigmoid(LOGISTIC_SCALE * evidence.distance)
        return derived + network.apply_to(evidence.features)[..., 0]

    def forward(self, evidence: Evidence, search: Round, cost: float) -> Tensor:
        """(C, M) true where the gain is above the cost."""
        return self.gain(evidence, search) > math.log(cost)
