"""Scalars that respond to each vector's progress, for the option `feedback`."""

import math

import torch
from torch import Tensor

from l2box.admm.schedule import LEARNED, NEUTRAL, Layer
from l2box.admm.system import State, System, total
from l2box.constants import FEEDBACK_INPUTS, FEW_USERS, HIDDEN, SETTLED
from l2box.detector.tensors import squash


class Feedback(torch.nn.Module):
    """One small network, with a bias for each layer, adds to the offsets of a layer's scalars. Untrained, it adds 0.

    It sees how far x is from the grid and from the box, and the size of the duals, which grows with the noise. Of the
    channel it sees the number of users, how far they get in each other's way, and how unequal they are.
    """

    def __init__(self, layers: int, planes: int) -> None:
        super().__init__()
        weights = torch.randn(HIDDEN, FEEDBACK_INPUTS, generator=torch.Generator().manual_seed(0), device="cpu")
        self.hidden = torch.nn.Parameter(weights / math.sqrt(FEEDBACK_INPUTS))
        self.hidden_bias = torch.nn.Parameter(torch.full((layers, HIDDEN), 0.2))
        self.output = torch.nn.Parameter(torch.zeros(len(LEARNED["all"]) * planes, HIDDEN))

    def forward(self, system: System, state: State, layer: Layer) -> Layer:
        inputs = _inputs(system, state)
        units = (inputs @ self.hidden.to(inputs).T + self.hidden_bias[layer.number].to(inputs)).relu()
        offsets = (units @ self.output.to(inputs).T).movedim(-1, 0).unflatten(0, (len(LEARNED["all"]), -1))[..., None]
        changed = {
            name: getattr(layer, name) + offset if NEUTRAL.get(name) == 0 else getattr(layer, name) * factor
            for name, offset, factor in zip(LEARNED["all"], offsets, offsets.exp(), strict=True)
        }
        return layer._replace(**changed)


def _inputs(system: System, state: State) -> Tensor:
    """(channels, branches, vectors, FEEDBACK_INPUTS), each between -4 and 4."""
    x = total(state.x)
    off_grid = ((x * system.to_grid).remainder(2) - 1) * (system.to_grid > 0)
    sizes = torch.stack([off_grid, x - total(state.z_box), state.dual_box[0] + state.dual_sphere[0]]).square().mean(-1)
    progress = ((sizes + SETTLED) / math.sqrt(SETTLED)).log()  # about 0 halfway between settled and 1
    users = torch.full_like(system.separation, math.log(x.shape[-1] / 2 / FEW_USERS))
    of_channel = [users, system.separation, 4 * system.weight.abs().mean(-1)]
    return 4 * squash(torch.stack(torch.broadcast_tensors(*progress, *of_channel), -1), 4)
