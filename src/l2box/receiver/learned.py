"""The numbers that a receiver learns, with the values from which training starts."""

from types import SimpleNamespace

import torch

STEPS = 3  # that refine the spectra on the pilots: a choice of budget
ROUNDS = 3  # with numbers of their own; any further round repeats the last one's
DECODED = ROUNDS  # the row of a round that follows the decoder
OCTAVES = 9  # a learned spectrum has a knot at each octave on either side of its centre

Numbers = SimpleNamespace  # the values of all tables, by name


def untrained() -> torch.nn.ParameterDict:
    """Each table holds logarithms."""
    rounds, rows = torch.ones(ROUNDS + 1), torch.ones(STEPS, 2, 1)
    octave = torch.arange(-OCTAVES, OCTAVES + 1)
    fall = torch.where(octave < 0, torch.tensor([[0.08], [0.08], [0.25]]), torch.tensor([[0.08], [0.08], [0.05]]))
    tables = {
        # The density of a user's spectrum about its centre, which starts to fall by 11 dB an octave. The rows are for
        # the Doppler shift where the pilots lie close together in time, as they do for slow users; for the Doppler
        # shift where they are spread out; and for the delay.
        "density": fall ** (octave.abs() - torch.tensor([[0], [2], [2]])).relu(),
        "sharpness": torch.tensor([[2.5], [0.4]]),  # the weight of the evidence for a centre, in time and in frequency
        "noise": torch.tensor(1.0),  # where it starts, as a share of the power in the weakest directions
        "rank": torch.tensor(0.6),  # the directions that a user fills
        # How evidence changes the spectra: a row for each step on the pilots, by time and frequency
        "shrinkage": rows,  # the measurements that the old spectrum counts as
        "step": 1.8 * rows,  # the exponent of the update
        "floor": 0.003 * rows,  # how much of the first spectrum is mixed in again
        "inertia": rows,  # what is added to a whole user's power found, and to its power expected
        "inflation": 1.3 * torch.ones(STEPS),  # of the pilots' residual, for what the spectra have fitted too
        "pooled": torch.tensor(20.0),  # the samples of the pilots that the noise in the data counts as
        # How far each round believes the detector
        "coupling": 1.3 * rounds,  # how near to its threshold a symbol lies whose bit is in doubt
        "trust": 1.4 * rounds,  # the weight of a vector of sure symbols, where a pilot has 1
        "doubt": 0.5 * rounds,  # how fast that weight falls with the symbols' variance
        "strayed": 0.025 * rounds,  # the share of the symbols' variance that their means leave in the residual
        "absorbed": rounds,  # scales the correction for the noise that the decisions have absorbed
        # How much error the detector is told of
        "caution": 1.3 * torch.ones(ROUNDS + 2),  # times the variance that a fit claims. The last is for the pilots.
        "kept": 0.15 * rounds,  # times the variance of the estimate that its decisions came from
        "slip": 0.2 * rounds,  # how fast the rest of that variance fades with that estimate's SNR
    }
    return torch.nn.ParameterDict({name: table.float().log() for name, table in tables.items()})
