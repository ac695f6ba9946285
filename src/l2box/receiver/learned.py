"""The numbers that a receiver learns. Each is stored as a logarithm."""

import math

import torch
from torch import Tensor
from torch.nn import Parameter

from l2box.receiver.spectra import DELAYS, DOPPLERS

REFINEMENTS = 3  # fits of the pilots that refine the spectra and the noise, before the one that is used
ROUNDS = 3  # with numbers of their own; any further round repeats the last one's
DECODED = ROUNDS  # the row of a round that follows the decoder


def _table(value: float, *shape: int) -> Parameter:
    return Parameter(torch.full(shape, math.log(value), dtype=torch.float32))


def _peak(waves: tuple[float, float, int]) -> Tensor:
    """Where training starts: it falls by 50 dB from zero to either end of the range."""
    turns = torch.linspace(*waves, dtype=torch.float32)
    return -math.log(1e5) * (turns / waves[0]).maximum(turns / waves[1])


class Prior(torch.nn.Module):
    """What is assumed before anything is measured."""

    def __init__(self) -> None:
        super().__init__()
        # Pilots that lie close together in time are sent to slow users, so they have a Doppler spectrum of their own.
        self.doppler = Parameter(_peak(DOPPLERS).repeat(2, 1))
        self.delay = Parameter(_peak(DELAYS))
        self.noise = _table(1)  # as a share of the weakest direction's received power

    def spectra(self, spread_out: bool) -> list[Tensor]:
        """The Doppler and the delay spectrum, for pilots that are or are not spread out in time."""
        return [part.double().softmax(0) for part in (self.doppler[int(spread_out)], self.delay)]


class Refinement(torch.nn.Module):
    """How a fit changes each user's spectra: a row for each refinement, and columns for time and frequency."""

    def __init__(self) -> None:
        super().__init__()
        rows = REFINEMENTS + ROUNDS + 1
        self.shrinkage = _table(1, rows, 2)  # the measurements that the old spectrum counts as
        self.step = _table(1, rows, 2)  # the exponent of the update
        self.floor = _table(1e-3, rows, 2)  # how much of the prior is mixed in again, relative to the noise
        self.inflation = _table(1, REFINEMENTS + 1)  # of the pilots' residual, for what the refinement has fitted too


class Trust(torch.nn.Module):
    """How far each round believes the detector. There is an entry for each round, and the last follows the decoder."""

    def __init__(self) -> None:
        super().__init__()
        self.data = _table(1, ROUNDS + 1)  # the weight of a vector of sure symbols, where a pilot has 1
        self.doubt = _table(1, ROUNDS + 1)  # how fast that weight falls with the symbols' variance
        self.variance = _table(2, ROUNDS + 1)  # turns that variance into the width of a Gaussian prior
        self.bias = _table(1, ROUNDS + 1)  # scales the correction for the noise that the decisions have absorbed
        self.absorbed = _table(1, ROUNDS + 1)  # the same in the noise's covariance


class Caution(torch.nn.Module):
    """How much error the detector is told of. The first entry is for the pilots alone, and the rest follow `Trust`."""

    def __init__(self) -> None:
        super().__init__()
        self.own = _table(1, ROUNDS + 2)  # times the variance that the latest fit claims
        self.kept = _table(0.1, ROUNDS + 1)  # times the variance of the estimate that its decisions came from
