"""The scalars of every layer, and which of them are learned."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.admm.options import LayerOptions
from l2box.qam import Qam


class Layer(NamedTuple):
    """One layer's scalars. Only learn="all" uses those after the penalties, and their defaults are neutral."""

    number: int  # counted from 0
    rho_box: Tensor
    rho_sphere: Tensor
    slope: Any = 1.0
    radius: Any = 1.0
    step_box: Any = 1.0
    step_sphere: Any = 1.0
    dual_gain: Any = 1.0
    dual_decay: Any = 1.0
    relax_box: Any = 0.0
    relax_sphere: Any = 0.0
    carry: Any = 0.0
    look_ahead: Any = 0.0


PENALTIES = ("rho_box", "rho_sphere")
NEUTRAL = Layer._field_defaults
LEARNED = {"nothing": (), "penalties": PENALTIES, "all": (*PENALTIES, *NEUTRAL)}

# rho_box and rho_sphere by QAM order, least significant plane first. docs/measure/defaults.py says how they were found.
DEFAULT_PENALTIES = {
    2: ([0.487], [0.445]),
    4: ([0.487], [0.445]),
    16: ([0.27, 0.39], [0.15, 0.08]),
    64: ([5.94, 3.2, 1.9], [1.28, 0.256, 0.0404]),
    256: ([19.5, 47.8, 16.3, 0.00212], [0.0941, 0.0618, 0.157, 0.00194]),
    1024: ([0.3, 1, 4, 16, 64], [0.1] * 5),
}


class Schedule(torch.nn.Module):
    """The untrained penalties, and the learned `offsets` from the analytical algorithm: all zero until trained.

    A positive scalar is its untrained value times exp(offset), and any other is its offset. The untrained penalties
    are kept in double precision, so that an untrained schedule is exact in any precision.
    """

    def __init__(self, qam: Qam, options: LayerOptions) -> None:
        super().__init__()
        self.shape = (options.layers, qam.planes, options.branches)
        checks.entries("the schedule", (*self.shape, len(Layer._fields)))
        for name, default in zip(PENALTIES, DEFAULT_PENALTIES[qam.order], strict=True):
            given = getattr(options, name)
            self.register_buffer(f"untrained_{name}", _rows(name, default if given is None else given, *self.shape[:2]))
        offsets = [(name, torch.nn.Parameter(torch.zeros(self.shape))) for name in LEARNED[options.learn]]
        self.offsets = torch.nn.ParameterDict(offsets)
        self.learned = LEARNED[options.learn]

    def forward(self) -> dict[str, Tensor]:
        """The penalties and any other learned scalars, each (layers, planes, branches), in the order of `Layer`."""
        scalars = {name: self.untrained(name).expand(self.shape) for name in PENALTIES}
        for name in self.learned:
            untrained, offset = self.untrained(name), self.offsets[name].double()
            scalars[name] = offset if NEUTRAL.get(name) == 0 else untrained * offset.exp()
        return scalars

    def untrained(self, name: str) -> Any:
        """A scalar's value in the analytical algorithm. It broadcasts to (layers, planes, branches)."""
        return NEUTRAL[name] if name in NEUTRAL else getattr(self, f"untrained_{name}")[..., None].double()

    def with_neutral(self) -> dict[str, Tensor]:
        """All twelve scalars."""
        scalars = self()
        return {name: scalars.get(name, 0 * scalars["rho_box"] + self.untrained(name)) for name in LEARNED["all"]}

    def untrained_penalties(self) -> dict[str, Any]:
        """As the options hold them: one row if all layers have the same."""
        rows = {name: self.untrained(name)[..., 0] for name in PENALTIES}
        return {name: (each[0] if (each == each[0]).all() else each).tolist() for name, each in rows.items()}


def _rows(name: str, value: Any, layers: int, planes: int) -> Tensor:
    """(layers, planes) from one number, one for each plane, or a row of those for each layer."""
    row = value if isinstance(value, list | tuple) else [value] * planes
    rows = list(map(checks.plain, row))
    if not (rows and all(isinstance(each, list | tuple) for each in rows)):
        rows = [rows]
    elif len(rows) != layers:
        raise ValueError(f"{name} needs one row for each of the {layers} layers, got {len(rows)}")
    if wrong := [len(each) for each in rows if len(each) != planes]:
        raise ValueError(f"{name} needs one value per bit plane, {planes} at this order, got {wrong[0]}")
    checked = [[checks.positive(name, each) for each in row] for row in rows]
    return torch.tensor(checked, dtype=torch.float64).expand(layers, planes).clone()
