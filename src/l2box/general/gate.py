"""Which vectors a further search is spent on: those where the errors that it should mend are worth its price."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from l2box.constants import FAILURE_ODDS, FEATURES, LOGISTIC_SCALE, MARGIN
from l2box.general.evidence import Evidence
from l2box.general.network import Network
from l2box.general.searcher import Round


class Gate(torch.nn.Module):
    """Predicts the logarithm of a search's gain: a derived part, plus what a network has learned to add.

    The gain of the first search is the chance that it finds a clearly better answer. Nothing is derived for it.

    The gain of any other is the symbol errors that it mends. They count less on a link where even the likeliest answer
    has many, since the error rate then hardly moves. The derived part is the chance that there are any to mend:

    - The truth's distance z from the linear estimate is normal, and a wrong answer's may be anything. So the odds of
      a wrong answer grow as exp(z^2 / 2). They start from the search's own odds, unless the layers guided it.
    - A wider search helps only if the truth lies nearer to the linear estimate than the answer does.
    - On a channel so good that no search could lose the truth, a bad fit is the signal's fault, and nothing helps.
    """

    def __init__(self) -> None:
        super().__init__()
        self.first, self.wider, self.restart = (Network(FEATURES, [0.0]) for _ in range(3))

    def gain(self, evidence: Evidence, search: Round) -> Tensor:
        log_odds, derived = evidence.distance.relu().square() / 2, evidence.union_bound
        if search.gate == "first":
            derived = torch.zeros_like(derived)
        elif search.gate == "restart":
            derived = derived + logsigmoid(math.log(FAILURE_ODDS) + log_odds)
        else:
            is_nearer = logsigmoid(LOGISTIC_SCALE * evidence.distance)
            derived = derived + logsigmoid(evidence.pruned_odds + log_odds) + is_nearer
        return derived + getattr(self, str(search.gate)).apply_to(evidence.features)[..., 0]

    def forward(self, evidence: Evidence, search: Round) -> Tensor:
        """(C, M) true where the gain is above the cost."""
        return (self.gain(evidence, search) > math.log(search.cost)) & ~is_hopeless(evidence)


def is_hopeless(evidence: Evidence) -> Tensor:
    """Whether the channel leaves over a million answers equally likely. No list can then stand for them."""
    return evidence.spare < -MARGIN
