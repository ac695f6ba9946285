"""The small network of the gate and of the blend."""

import math

import torch
from torch import Tensor

from l2box.constants import HIDDEN


class Network(torch.nn.Module):
    """One hidden layer. Until it is trained, it gives `start` for every input."""

    def __init__(self, inputs: int, start: list[float]) -> None:
        super().__init__()
        weights = torch.randn(HIDDEN, inputs, generator=torch.Generator().manual_seed(0), device="cpu")
        self.hidden = torch.nn.Parameter(weights / math.sqrt(inputs))
        self.hidden_bias = torch.nn.Parameter(torch.full((HIDDEN,), 0.2))
        self.output = torch.nn.Parameter(torch.zeros(len(start), HIDDEN))
        self.output_bias = torch.nn.Parameter(torch.tensor(start))

    def apply_to(self, inputs: Tensor) -> Tensor:
        units = (inputs @ self.hidden.to(inputs).T + self.hidden_bias.to(inputs)).relu()
        return units @ self.output.to(inputs).T + self.output_bias.to(inputs)
