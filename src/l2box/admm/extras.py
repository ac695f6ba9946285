"""The iteration with ten more scalars, for learn="all". At their neutral values it is `Unfolded.step` again."""

from typing import Any

import torch
from torch import Tensor

from l2box.admm.schedule import Layer
from l2box.admm.system import State, System, total


def step_with_extras(model: Any, system: System, state: State, layer: Layer) -> State:
    x, _, _, dual_box, dual_sphere = state
    rho_box, rho_sphere, exists = layer.rho_box, layer.rho_sphere, system.bound > 0

    if model.by_precision:  # a user who is easy to separate may decide sooner
        slope, gain = (1 + tilt * system.weight for tilt in (layer.slope_tilt, layer.gain_tilt))
        layer = layer._replace(slope=layer.slope * slope, dual_gain=layer.dual_gain * gain)
    z_box = _project_in_turn(model, x.addcmul(dual_box, layer.dual_gain / rho_box), system.bound, layer)
    z_box = z_box.addcmul(z_box - x, layer.relax_box * exists)
    z_sphere = layer.radius * model.project_sphere(x + dual_sphere / rho_sphere, system.bound, layer)
    z_sphere = z_sphere.addcmul(z_sphere - x, layer.relax_sphere * exists)
    dual_box = layer.dual_decay * dual_box

    pull, rho = (rho_box * z_box).addcmul(z_sphere, rho_sphere) - dual_box - dual_sphere, rho_box + rho_sphere
    # Until its own turn, a plane counts as partly at the point that it is pulled to.
    x = model.update_planes(system, x.lerp(pull / rho, layer.look_ahead), pull, rho)

    dual_box = dual_box.addcmul(x - z_box, layer.step_box * rho_box)
    dual_sphere = dual_sphere.addcmul(x - z_sphere, layer.step_sphere * rho_sphere)
    return State(x, z_box, z_sphere, dual_box, dual_sphere)


def _project_in_turn(model: Any, v: Tensor, bound: Tensor, layer: Layer) -> Tensor:
    """z_q = clip(slope (v_q + carry c_q / w_q)), from the top plane down.

    c_q = sum_i w_i v_i - w_q v_q - sum_{i>q} w_i z_i is what the other planes hold and have not yet explained.
    With a carry of 1 the planes together slice their sum, as a soft staircase.
    """
    rest, own, share = total(v), layer.slope * (1 - layer.carry) * v, layer.slope * layer.carry
    z: list[Tensor] = []
    for q in reversed(range(len(v))):  # `project_box` always gets every plane, though only one is kept
        z.insert(0, model.project_box(own.addcmul(rest, share / 2**q), bound, layer)[q])
        rest = rest - 2**q * z[0]
    return torch.stack(z)
