"""l2-box ADMM in dense real NumPy, from the paper's Lagrangian. It shares no code with the product.

L = 1/2 |r - H sum_q 2^q x_q|^2 + sum_q,k  y_kq . (x_q - z_kq) + rho_kq / 2 |x_q - z_kq|^2
"""

import numpy as np


def problem(seed, antennas, users, order=16, snr_db=20.0, shape=()):
    """y, h, n0 and the sent symbols, in double precision."""
    rng = np.random.default_rng(seed)

    def normal(*size):
        return (rng.standard_normal(size) + 1j * rng.standard_normal(size)) / np.sqrt(2)

    side = round(order**0.5)
    levels = (2 * np.arange(side) - side + 1) / np.sqrt(2 * (order - 1) / 3)
    sent = rng.choice(levels, (*shape, users)) + 1j * rng.choice(levels, (*shape, users))
    h = normal(*shape, antennas, users)
    n0 = users / 10 ** (snr_db / 10)
    return (h @ sent[..., None])[..., 0] + np.sqrt(n0) * normal(*shape, antennas), h, n0, sent


def solve(y, h, rho_box, rho_sphere, tolerance=0.0, equilibrate=False, **extras):
    """The estimate after each layer. The penalties and `extras` are (layers, planes)."""
    layers, planes = np.shape(rho_box)
    users = h.shape[1]
    grid = np.sqrt(2 * (4**planes - 1) / 3)
    gain = np.linalg.norm(h) ** 2 / users
    a = np.block([[h.real, -h.imag], [h.imag, h.real]])
    r = grid * np.concatenate([y.real, y.imag])
    width = np.linalg.norm(a, axis=0) / np.sqrt(gain) if equilibrate else np.ones(2 * users)
    a = a / width
    w = 2.0 ** np.arange(planes)[:, None]
    x, y1, y2 = np.zeros((3, planes, 2 * users))
    estimates = []
    for layer in range(layers):

        def scalar(name, neutral, layer=layer):
            return np.asarray(extras[name][layer] if name in extras else [neutral] * planes)[:, None]

        rho1, rho2 = (gain * np.asarray(rho[layer])[:, None] for rho in (rho_box, rho_sphere))
        v = x + scalar("dual_gain", 1) * y1 / rho1
        z1 = np.zeros_like(x)
        for q in reversed(range(planes)):
            others = (w * v)[:q].sum(0) + (w * (v - z1))[q + 1 :].sum(0)
            z1[q] = np.clip(scalar("slope", 1)[q] * (v[q] + scalar("carry", 0)[q] * others / w[q]), -width, width)
        z2 = np.array([np.linalg.norm(width) * u / np.linalg.norm(u) if u.any() else u for u in rho2 * x + y2])
        z2 = z2 * scalar("radius", 1)
        z1, z2 = z1 + scalar("relax_box", 0) * (z1 - x), z2 + scalar("relax_sphere", 0) * (z2 - x)
        y1 = y1 * scalar("dual_decay", 1)
        pull = rho1 * z1 + rho2 * z2 - y1 - y2
        before, x = x, x + scalar("look_ahead", 0) * (pull / (rho1 + rho2) - x)
        for q in range(planes):
            rest = r - a @ ((w * x).sum(0) - w[q] * x[q])
            hessian = w[q] ** 2 * a.T @ a + (rho1[q] + rho2[q]) * np.eye(2 * users)
            x[q] = np.linalg.solve(hessian, w[q] * a.T @ rest + pull[q])
        y1 = y1 + scalar("step_box", 1) * rho1 * (x - z1)
        y2 = y2 + scalar("step_sphere", 1) * rho2 * (x - z2)
        total = (w * x).sum(0) / width / grid
        estimates.append(total[:users] + 1j * total[users:])
        if np.sum(np.vstack([x - before] * 2) ** 2) < tolerance:
            break
    return np.array(estimates)
