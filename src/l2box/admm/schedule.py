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
    slope: Any = 1.0  # scales the input of the box's projection
    radius: Any = 1.0  # scales the sphere
    step_box: Any = 1.0  # scale the updates of the two duals
    step_sphere: Any = 1.0
    dual_gain: Any = 1.0  # scales the box's dual inside its projection
    dual_decay: Any = 1.0  # the share of that dual that is kept
    relax_box: Any = 0.0  # how far to go past each projection
    relax_sphere: Any = 0.0
    carry: Any = 0.0  # how far a plane's projection sees the other planes
    look_ahead: Any = 0.0  # how far a plane counts as updated before its turn
    slope_tilt: Any = 0.0  # these last two make `slope` and `dual_gain` differ among users, `by_precision`
    gain_tilt: Any = 0.0


PENALTIES = ("rho_box", "rho_sphere")
NEUTRAL = Layer._field_defaults
LEARNED = {"nothing": (), "penalties": PENALTIES, "all": Layer._fields[1:-2]}
TILTS = Layer._fields[-2:]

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
    """The `untrained` constants, and the `offsets` from them that are `learned`: all zero until trained.

    A positive scalar is its untrained value times exp(offset), and any other is its offset. The constants are kept
    in double precision, so that an untrained schedule is exact in any precision.
    """

    def __init__(self, untrained: dict[str, Tensor], learned: tuple[str, ...], layers: int, branches: int = 1) -> None:
        super().__init__()
        self.names, self.learned, self.branches = tuple(dict.fromkeys([*untrained, *learned])), learned, branches
        for name, rows in untrained.items():  # each is (layers or 1, planes)
            self.register_buffer(f"untrained_{name}", rows.expand(layers, -1).clone())
        offsets = [(name, torch.nn.Parameter(torch.zeros(self.untrained(name).shape))) for name in learned]
        self.offsets = torch.nn.ParameterDict(offsets)

    def forward(self) -> dict[str, Tensor]:
        """The constants and any other learned scalars, each (layers, planes, branches)."""
        scalars = {name: self.untrained(name) for name in self.names}
        for name in self.learned:
            offset = self.offsets[name].double()
            scalars[name] = offset if NEUTRAL.get(name) == 0 else scalars[name] * offset.exp()
        return scalars

    def untrained(self, name: str) -> Tensor:
        """(layers, planes, branches) a scalar's value in the analytical algorithm."""
        if name in NEUTRAL:
            return torch.full_like(self.untrained("rho_box"), NEUTRAL[name])
        return getattr(self, f"untrained_{name}")[..., None].double().expand(-1, -1, self.branches)

    def tie_layers(self) -> None:
        """Give every layer the mean of their offsets."""
        for name in self.learned:
            self.offsets[name].data[:] = self.offsets[name].mean(0)

    def untrained_penalties(self) -> dict[str, Any]:
        """As the options hold them: one row if all layers have the same."""
        rows = {name: self.untrained(name)[..., 0] for name in PENALTIES}
        return {name: (each[0] if (each == each[0]).all() else each).tolist() for name, each in rows.items()}


def l2box_schedule(qam: Qam, options: LayerOptions) -> Schedule:
    """Its scalars are in the order of `Layer`."""
    checks.entries("the schedule", (options.layers, qam.planes, options.branches, len(Layer._fields)))
    penalties = {}
    for name, default in zip(PENALTIES, DEFAULT_PENALTIES[qam.order], strict=True):
        given = getattr(options, name)
        penalties[name] = _rows(name, default if given is None else given, options.layers, qam.planes)
    tilts = TILTS if options.by_precision and options.learn == "all" else ()
    return Schedule(penalties, LEARNED[options.learn] + tilts, options.layers, options.branches)


def _rows(name: str, value: Any, layers: int, planes: int) -> Tensor:
    """(layers or 1, planes) from one number, one for each plane, or a row of those for each layer."""
    row = value if isinstance(value, list | tuple) else [value] * planes
    rows = list(map(checks.plain, row))
    if not (rows and all(isinstance(each, list | tuple) for each in rows)):
        rows = [rows]
    elif len(rows) != layers:
        raise ValueError(f"{name} needs one row for each of the {layers} layers, got {len(rows)}")
    if wrong := [len(each) for each in rows if len(each) != planes]:
        raise ValueError(f"{name} needs one value per bit plane, {planes} at this order, got {wrong[0]}")
    checked = [[checks.positive(name, each) for each in row] for row in rows]
    return torch.tensor(checked, dtype=torch.float64)
