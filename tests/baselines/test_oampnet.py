import numpy as np
import pytest
import torch

import l2box


def textbook(y, h, n0, gammas, thetas):
    """One vector, with every matrix written out."""
    antennas, users = h.shape
    axis = np.array([-3, -1, 1, 3]) / np.sqrt(10)
    points, x = (axis[:, None] + 1j * axis).ravel(), np.zeros(users)
    for gamma, theta in zip(gammas, thetas, strict=True):
        v = max((np.linalg.norm(y - h @ x) ** 2 - antennas * n0) / np.linalg.norm(h) ** 2, 1e-9)
        w = v * h.conj().T @ np.linalg.inv(v * h @ h.conj().T + n0 * np.eye(antennas))
        w *= users / np.trace(w @ h).real
        r = x + gamma * w @ (y - h @ x)
        t = (v * np.linalg.norm(np.eye(users) - theta * w @ h) ** 2 + n0 * np.linalg.norm(theta * w) ** 2) / users
        distance = abs(r[:, None] - points) ** 2
        weights = np.exp((distance.min(1, keepdims=True) - distance) / t)
        x = weights @ points / weights.sum(1)
    return r


@pytest.mark.parametrize(("antennas", "users"), [(7, 4), (3, 5)])
def test_it_follows_the_published_equations(antennas, users):
    gammas, thetas = [1.25, 0.75, 1.5], [0.5, 1.125, 1.0]
    detector = l2box.load("oampnet", layers=3)
    detector.load_state_dict({"gamma": torch.tensor(gammas), "theta": torch.tensor(thetas)})
    y, h, n0 = (part.numpy() for part in l2box.Link(antennas, users).draw(10, 14, dtype=torch.complex128)[:3])
    expected = [textbook(*vector, gammas, thetas) for vector in zip(y, h, n0, strict=True)]
    np.testing.assert_allclose(detector.estimate(y, h, n0), expected, atol=1e-7)


@pytest.mark.parametrize(("snr", "published"), [(12, 3.71e-2), (13, 1.36e-2), (14, 4.09e-3)])
def test_the_shipped_checkpoint_has_the_published_error_rates(snr, published):
    batch = l2box.Link(64, 32, vectors_per_channel=32).draw(6400, snr)
    decided = l2box.load("64x32-16qam-oampnet")(batch.y, batch.h, batch.n0)
    assert (decided != batch.symbols).float().mean().item() == pytest.approx(published, rel=0.15)
