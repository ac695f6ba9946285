"""The layer of `admm.iteration`, rearranged so that G appears only in shifted solves.

Let rho = rho_box + rho_sphere, and let t_q be sum_i w_i x_i once plane q has been updated. The x-update is

    t_q = (G + rho / w_q^2)^-1 (b + rho / w_q (pull_q / rho - held_q) + rho / w_q^2 t_(q-1))
    x_q = held_q + (t_q - t_(q-1)) / w_q

where held_q is what plane q counts as before its turn. With t_(-1) = 0, held_0 is -sum_(i>0) w_i held_i.
All but the last term of each right-hand side is known at the start, so the planes change basis together.
"""

from typing import Any

from l2box.kernel.jit import Array, compiled
from l2box.kernel.lanes import load, store
from l2box.kernel.packs import clip, dot, if_less, real, sqrt, zero_like

# Rows of the state: three for the whole problem, then four for each plane.
TARGET, _REST, _LATER, X, _DUAL_BOX, _DUAL_SPHERE, _HELD = range(7)
PLANE_ROWS = 4
# Rows of the real matrix of scales. BOUND, WEIGHT and ENERGY have an entry for each user, NORM for each plane.
BOUND, WEIGHT, ENERGY, _NORM = range(4)
SCALE_ROWS = 4

# The fields of `admm.iteration.Layer`, in its order.
RHO_BOX, RHO_SPHERE, SLOPE, RADIUS, STEP_BOX, STEP_SPHERE = range(6)
GAIN, DECAY, RELAX_BOX, RELAX_SPHERE, CARRY, AHEAD = range(6, 12)


@compiled
def clear(state: Array, users: int, planes: int) -> None:
    zero = zero_like(load(state, 0, 0))
    for row in range(_REST, X + PLANE_ROWS * planes):
        for u in range(users):
            store(state, row, u, zero)


@compiled
def project(layer: Array, user_planes: Array, state: Array, scales: Array, right: Array) -> None:
    """Both projections, the duals' share of them, and the right-hand sides. `layer` is (planes, fields)."""
    users, planes, zero = len(user_planes), len(layer), zero_like(load(state, 0, 0))
    for q in range(planes):
        at, weight = PLANE_ROWS * q, 1 << q
        gain, rho_sphere = layer[q, GAIN] / layer[q, RHO_BOX], layer[q, RHO_SPHERE]
        energy = radius = real(zero)
        for u in range(users):
            x = load(state, X + at, u)
            rest = load(state, _REST, u) if q else zero
            store(state, _REST, u, rest + weight * (x + gain * load(state, _DUAL_BOX + at, u)))
            if user_planes[u] >= planes - q:
                v = load(state, _DUAL_SPHERE + at, u) + rho_sphere * x
                energy, radius = energy + dot(v, v), radius + load(scales, BOUND, u) * load(scales, BOUND, u)
        energy = energy / (2 * radius)
        store(scales, _NORM, q, if_less(energy, 1e-24, 0, layer[q, RADIUS] / sqrt(energy)))

    for q in range(planes - 1, -1, -1):
        at, weight, norm = PLANE_ROWS * q, 1 << q, load(scales, _NORM, q)
        rho_box, rho_sphere, decay, ahead = layer[q, RHO_BOX], layer[q, RHO_SPHERE], layer[q, DECAY], layer[q, AHEAD]
        gain, rho = layer[q, GAIN] / rho_box, rho_box + rho_sphere
        own, others = layer[q, SLOPE] * (1 - layer[q, CARRY]), layer[q, SLOPE] * layer[q, CARRY] / weight
        relax_box, relax_sphere = layer[q, RELAX_BOX], layer[q, RELAX_SPHERE]
        step_box, step_sphere = layer[q, STEP_BOX] * rho_box, layer[q, STEP_SPHERE] * rho_sphere
        for u in range(users):
            x, rest = load(state, X + at, u), load(state, _REST, u)
            dual_box, dual_sphere = load(state, _DUAL_BOX + at, u), load(state, _DUAL_SPHERE + at, u)
            z_box = clip(own * (x + gain * dual_box) + others * rest, load(scales, BOUND, u))
            later = load(state, _LATER, u) if q + 1 < planes else zero
            z_sphere = norm * (dual_sphere + rho_sphere * x)
            if user_planes[u] >= planes - q:
                rest = rest - weight * z_box
                z_box, z_sphere = z_box + relax_box * (z_box - x), z_sphere + relax_sphere * (z_sphere - x)
            else:
                z_box = z_sphere = zero
            dual_box = decay * dual_box
            aim = (rho_box * z_box + rho_sphere * z_sphere - (dual_box + dual_sphere)) * (1 / rho)
            if q:
                held = x + ahead * (aim - x)
                store(state, _REST, u, rest)
                store(state, _LATER, u, later + weight * held)
            else:
                held = zero - later
            store(state, _HELD + at, u, held)
            store(state, _DUAL_BOX + at, u, dual_box - step_box * z_box)
            store(state, _DUAL_SPHERE + at, u, dual_sphere - step_sphere * z_sphere)
            store(right, q, u, load(state, TARGET, u) + (rho / weight) * (aim - held))


@compiled
def update(layer: Array, users: int, state: Array, totals: Array, running: Any) -> Any:
    """The new x from the t_q, in the lanes where `running` is 1, and its share of the duals. Returns the residual."""
    residual = zero_like(running)
    for q in range(len(layer)):
        at, share = PLANE_ROWS * q, 1 / (1 << q)
        step_box, step_sphere = layer[q, STEP_BOX] * layer[q, RHO_BOX], layer[q, STEP_SPHERE] * layer[q, RHO_SPHERE]
        for u in range(users):
            change = load(totals, q, u) - load(totals, q - 1, u) if q else load(totals, q, u)
            before = load(state, X + at, u)
            x = if_less(0, running, load(state, _HELD + at, u) + share * change, before)
            residual = residual + dot(x - before, x - before)
            store(state, X + at, u, x)
            store(state, _DUAL_BOX + at, u, load(state, _DUAL_BOX + at, u) + step_box * x)
            store(state, _DUAL_SPHERE + at, u, load(state, _DUAL_SPHERE + at, u) + step_sphere * x)
    return 2 * residual
