"""One iteration of l2-box ADMM, shared by the analytical solver and the unfolded model.

    minimise    1/2 x^H G x - Re b^H x,  with  x = sum_q w_q x_q  and  w_q = 2^(q-1)
    subject to  x_q = z1_q in the box [-1, 1]^2U,  x_q = z2_q on the sphere of squared radius 2U

Box and sphere meet only where every entry is -1 or +1. The duals y1_q and y2_q are unscaled, so they keep
their meaning when the penalties change between layers. docs/algorithm.md writes the updates out.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from l2box.admm.factor import System


class Layer(NamedTuple):
    """One layer's scalars, each (planes, branches, 1, 1). At their neutral values the paper's iteration is left."""

    rho_box: Tensor
    rho_sphere: Tensor
    slope: Tensor  # neutral at 1
    radius: Tensor  # 1
    step_box: Tensor  # 1
    step_sphere: Tensor  # 1
    dual_gain: Tensor  # 1
    dual_decay: Tensor  # 1
    relax_box: Tensor  # 0
    relax_sphere: Tensor  # 0
    carry: Tensor  # 0
    look_ahead: Tensor  # 0


class State(NamedTuple):
    """Each is (C, planes, branches, M, 2U)."""

    x: Tensor
    z_box: Tensor
    z_sphere: Tensor
    dual_box: Tensor
    dual_sphere: Tensor
    x_eigen: Tensor  # x in the eigenbasis, kept to save a product


PLANE = -4


def start(system: System, branches: int) -> State:
    channels, _, _, vectors, width = system.target.shape
    zero = system.target.new_zeros(channels, system.qam.planes, branches, vectors, width)
    return State(zero, zero, zero, zero, zero, zero)


def step(system: System, state: State, layer: Layer) -> State:
    x = state.x
    z_box = project_box(system, x.addcmul(state.dual_box, layer.dual_gain / layer.rho_box), layer)
    z_box = z_box.addcmul(z_box - x, layer.relax_box)
    z_sphere = project_sphere(system, state.dual_sphere.addcmul(x, layer.rho_sphere), layer)
    z_sphere = z_sphere.addcmul(z_sphere - x, layer.relax_sphere)
    if system.active is not None:
        z_box, z_sphere = z_box * system.active, z_sphere * system.active
    dual_box = layer.dual_decay * state.dual_box

    pull = (layer.rho_box * z_box).addcmul(z_sphere, layer.rho_sphere) - (dual_box + state.dual_sphere)
    x_eigen = sweep_planes(system, state.x_eigen, system.to_eigenbasis(pull), layer)
    x = system.from_eigenbasis(x_eigen)

    dual_box = dual_box.addcmul(x - z_box, layer.step_box * layer.rho_box)
    dual_sphere = state.dual_sphere.addcmul(x - z_sphere, layer.step_sphere * layer.rho_sphere)
    return State(x, z_box, z_sphere, dual_box, dual_sphere, x_eigen)


def project_box(system: System, v: Tensor, layer: Layer) -> Tensor:
    """z_q = clip(slope (v_q + carry c_q / w_q)), from the top plane down.

    c_q = sum_i w_i v_i - w_q v_q - sum_{i>q} w_i z_i is what the other planes hold and have not yet explained.
    With a carry of 1 the planes together slice their sum, as a soft staircase.
    """
    planes = (v if system.bound is None else v / system.bound).split(1, PLANE)
    slopes, carries = layer.slope.split(1, PLANE), layer.carry.split(1, PLANE)
    rest = _weighted_sum(planes)  # sum_i w_i v_i - sum_{i>q} w_i z_i
    z: list[Tensor] = []
    for q in reversed(range(len(planes))):
        own, others = slopes[q] * (1 - carries[q]), slopes[q] * carries[q] / 2**q
        z.insert(0, hardtanh((own * planes[q]).addcmul(rest, others)))
        if q:
            rest = rest.sub(z[0] if system.active is None else z[0] * system.active[:, q : q + 1], alpha=2**q)
    return torch.cat(z, PLANE) if system.bound is None else torch.cat(z, PLANE) * system.bound


def project_sphere(system: System, v: Tensor, layer: Layer) -> Tensor:
    """z = radius sqrt(2U) v / ||v||, and 0 where v is 0. Under equilibration 2 sum(d) is 2U as well.

    With mixed orders, a plane's sphere is over the users that have the plane.
    """
    if system.active is None:
        energy = (v * v).mean(-1, keepdim=True)
    else:
        corner = system.active if system.bound is None else system.active * system.bound
        energy = (v * v * system.active).sum(-1, keepdim=True) / corner.square().sum(-1, keepdim=True)
    # An infinite norm gives z = 0 with a zero gradient, where 0/0 would give NaN.
    energy = energy.masked_fill(energy < 1e-24, torch.inf)
    return v * (layer.radius * energy.rsqrt())


def sweep_planes(system: System, x: Tensor, pull: Tensor, layer: Layer) -> Tensor:
    """x_q = (w_q^2 G + rho_q)^-1 (w_q (b - G sum_{i != q} w_i x_i) + pull_q) for each q in turn, in the eigenbasis.

    A plane that is still to come counts as x_i + look_ahead (pull_i / rho_i - x_i).
    """
    rho = (layer.rho_box + layer.rho_sphere).split(1, PLANE)
    planes, pulls, ahead = list(x.split(1, PLANE)), pull.split(1, PLANE), layer.look_ahead.split(1, PLANE)
    for q in range(1, len(planes)):
        planes[q] = ((1 - ahead[q]) * planes[q]).addcmul(pulls[q], ahead[q] / rho[q])
    for q in range(len(planes)):
        right = pulls[q].add(system.target, alpha=2**q)
        for i, other in enumerate(planes):
            if i != q:
                right = right.addcmul(other, system.spectrum, value=-(2 ** (q + i)))
        inverse = rho[q].add(system.spectrum, alpha=4**q).reciprocal()
        planes[q] = right * inverse
        if system.change is not None:
            planes[q] = planes[q] - 2**q * inverse * system.change_times(_weighted_sum(tuple(planes)))
    return torch.cat(planes, PLANE)


def combine(system: System, x: Tensor) -> Tensor:
    """(C, 1, branches, M, 2U) sum_q w_q x_q, on the odd-integer grid."""
    total = _weighted_sum(x.split(1, PLANE))
    return total if system.bound is None else total / system.bound


def _weighted_sum(planes: tuple[Tensor, ...]) -> Tensor:
    total = planes[0]
    for q in range(1, len(planes)):
        total = total.add(planes[q], alpha=2**q)
    return total
