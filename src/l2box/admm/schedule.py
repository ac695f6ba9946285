"""The scalars of every layer, and which of them are learned."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from l2box import checks
from l2box.admm.iteration import Layer
from l2box.qam import Qam

# By QAM order, least significant plane first. docs/measure/defaults.py says how they were found.
DEFAULT_PENALTIES: dict[int, dict[str, tuple[float, ...]]] = {
    2: {"rho_box": (0.487,), "rho_sphere": (0.445,)},
    4: {"rho_box": (0.487,), "rho_sphere": (0.445,)},
    16: {"rho_box": (0.27, 0.39), "rho_sphere": (0.15, 0.08)},
    64: {"rho_box": (5.94, 3.2, 1.9), "rho_sphere": (1.28, 0.256, 0.0404)},
    256: {"rho_box": (19.5, 47.8, 16.3, 0.00212), "rho_sphere": (0.0941, 0.0618, 0.157, 0.00194)},
    1024: {"rho_box": (0.3, 1, 4, 16, 64), "rho_sphere": (0.1,) * 5},
}
LEARNED = {"penalties": Layer._fields[:2], "all": Layer._fields}
ADDITIVE = ("relax_box", "relax_sphere", "carry", "look_ahead")  # the others are positive, and learned as logarithms


def penalties(name: str, value: Any, qam: Qam) -> list[float]:
    """One positive number for each bit plane, from None, one number for all, or a sequence."""
    if value is None:
        return list(DEFAULT_PENALTIES[qam.order][name])
    value = value.tolist() if hasattr(value, "tolist") else value
    values = value if isinstance(value, Sequence) and not isinstance(value, str) else [value] * qam.planes
    if len(values) != qam.planes:
        raise ValueError(f"{name} needs one value per bit plane, {qam.planes} for {qam.order}-QAM, got {len(values)}")
    return [checks.positive(name, each) for each in values]


class Schedule(torch.nn.Module):
    """Learned offsets from the analytical algorithm: all zero until trained.

    The constants stay Python floats, so that an untrained schedule is exact in any precision.
    """

    def __init__(
        self, rho_box: list[float], rho_sphere: list[float], layers: int, branches: int, learned: Sequence[str]
    ) -> None:
        super().__init__()
        self.constants = {"rho_box": rho_box, "rho_sphere": rho_sphere}
        self.shape = (layers, len(rho_box), branches)
        self.offsets = torch.nn.ParameterDict([(name, torch.nn.Parameter(torch.zeros(self.shape))) for name in learned])

    def forward(self, like: Tensor) -> Tensor:
        """(layers, fields of Layer, planes, branches), in the precision and on the device of `like`."""
        learned: list[Tensor] = [*self.offsets.parameters(recurse=False)]  # always the first fields, in their order
        if missing := len(Layer._fields) - len(learned):
            learned += [(learned or [like.real])[0].new_zeros(self.shape)] * missing
        offsets = torch.stack(learned, 1).to(like.device, like.dtype.to_real())
        positive, additive = offsets.tensor_split([-len(ADDITIVE)], 1)
        neutral = _neutral(*map(tuple, self.constants.values()), offsets.dtype, offsets.device)
        return torch.cat([positive.exp() * neutral, additive], 1)


@lru_cache(maxsize=64)
def _neutral(rho_box: tuple[float, ...], rho_sphere: tuple[float, ...], dtype: torch.dtype, device: Any) -> Tensor:
    """(positive fields, planes, 1) their values in the analytical algorithm."""
    ones = [(1.0,) * len(rho_box)] * (len(Layer._fields) - len(ADDITIVE) - 2)
    with torch.inference_mode(False):  # or else a later call could not be differentiated
        return torch.tensor([rho_box, rho_sphere, *ones], dtype=dtype, device=device)[..., None]
