"""How often the test of fit of `l2box detect` warns, on seeded sound links and on faulty ones."""

import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import store
import torch
from scipy.optimize import brentq

import l2box

LINKS = 500

SIZES = [(2, 1), (2, 2), (4, 2), (4, 4), (8, 4), (8, 7), (8, 8), (16, 4), (16, 8), (16, 16), (32, 12), (32, 32)]
SIZES += [(64, 16)]
CHANNELS = ["rayleigh", "kronecker:rx=0.7:tx=0.3", "kronecker:rx=0.9", "rician:k=10"]
SOUND = ["white noise", "no n0", "estimated h", "covariance given", "covariance estimated", "colour not stated"]
FAULTS = ["another constellation", "phase error of 15 degrees", "silent user"]


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def points(rng, order, shape):
    if order == 2:
        return rng.choice([1 + 0j, -1], shape)
    side = round(order**0.5)
    real, imaginary = 2 * rng.integers(side, size=(2, *shape)) + 1 - side
    return (real + 1j * imaginary) / np.sqrt(2 * (order - 1) / 3)


def noise_for_capacity(h, bits):
    """The n0 at which the median channel carries so many bits for each user."""
    gains = np.linalg.svd(h, compute_uv=False) ** 2

    def excess(log_n0):
        return np.median(np.log2(1 + gains / np.exp(log_n0)).sum(-1)) / h.shape[-1] - bits

    return np.exp(brentq(excess, -50, 50))


def draw_link(rng, vectors, sizes=SIZES):
    """Channels, the order, symbols, and the noise variance at the waterfall.

    At the waterfall, the capacity exceeds the bits sent by 1.5 a user.
    """
    (antennas, users), order = sizes[rng.integers(len(sizes))], int(rng.choice([4, 16, 64, 256]))
    link = l2box.Link(antennas, users, order, str(rng.choice(CHANNELS)), power_spread=float(rng.choice([0, 0, 10])))
    h = link.draw(int(rng.choice([1, vectors])), 0, int(rng.integers(2**31)), dtype=torch.complex128).h.numpy()
    return h, order, points(rng, order, (vectors, users)), noise_for_capacity(h, np.log2(order) + 1.5)


def sound_link(rng, kind):
    """The arrays of a file, and the options for it. The noise is from 8 dB below the waterfall to none."""
    vectors = int(rng.choice([130, 300, 1000] if "estimated" in kind else [1, 5, 30, 100, 300]))
    h, order, sent, waterfall = draw_link(rng, vectors, SIZES if "covariance estimated" in kind else [*SIZES, (4, 6)])
    antennas, users = h.shape[1:]
    n0 = waterfall * 10 ** (-rng.choice([rng.uniform(-8, 5), rng.uniform(-8, 30), np.inf], p=[0.45, 0.45, 0.1]) / 10)
    mixing = np.eye(antennas)
    if "covariance" in kind or "colour" in kind:  # interferers, and noise that neighbouring antennas share
        n0 = max(n0, 1e-8 * waterfall)
        shared = rng.uniform(0, 0.8) ** np.abs(np.subtract.outer(range(antennas), range(antennas)))
        interferers = 10 ** rng.uniform(0, 1) * gaussian(rng, antennas, rng.integers(3))
        mixing = np.hstack([np.linalg.cholesky(shared), interferers])
        mixing *= np.sqrt(antennas) / np.linalg.norm(mixing)
    y = (h @ sent[..., None])[..., 0] + np.sqrt(n0) * gaussian(rng, vectors, mixing.shape[1]) @ mixing.T
    if kind == "estimated h":  # its error is not in n0, and is from 20 dB under the waterfall's noise up to it
        h = h + np.sqrt(waterfall / users * 10 ** rng.uniform(-2, 0)) * gaussian(rng, *h.shape)
    arrays = {"y": y, "h": h, "qam": order} | ({} if kind == "no n0" else {"n0": n0})
    arrays |= {"covariance": n0 * mixing @ mixing.conj().T} if kind == "covariance given" else {}
    return arrays, {"covariance": "estimate"} if kind == "covariance estimated" else {}


def faulty_link(rng, kind):
    """As `sound_link`, at 10 dB above the waterfall, with the users at fault: one, or all."""
    h, order, sent, waterfall = draw_link(rng, int(rng.choice([100, 300])))
    vectors, users = sent.shape
    faulty = [int(rng.integers(users))] if kind == "silent user" or rng.random() < 0.5 else list(range(users))
    others = [np.exp(0.25j * np.pi * rng.integers(8, size=sent.shape)), gaussian(rng, *sent.shape)]
    others += [points(rng, other, sent.shape) for other in (2, 4, 16, 64, 256, 1024) if other != order]
    wrong = {FAULTS[0]: others[rng.integers(len(others))], FAULTS[1]: sent * np.exp(1j * np.pi / 12)}
    sent[:, faulty] = wrong.get(kind, 0 * sent)[:, faulty]
    y = (h @ sent[..., None])[..., 0] + np.sqrt(waterfall / 10) * gaussian(rng, vectors, h.shape[1])
    return {"y": y, "h": h, "qam": order, "n0": waterfall / 10}, faulty


def verdict(arrays, detector, **options):
    """With the order and the grid stated, so that no other check refuses the file first."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        np.savez(Path(folder, "in.npz"), **arrays)
        detector = detector if "n0" in arrays or detector == "general" else "l2box"
        options |= {"qam": arrays["qam"], "grid": "unit", "axes": "nbu,nb" if len(arrays["h"]) > 1 else "bu,mb"}
        return l2box.detect_file(Path(folder, "in.npz"), Path(folder, "out.npz"), detector=detector, **options)


def count_sound(links, detector, seed):
    counts = Counter()
    for index in range(links):
        kind = SOUND[index % len(SOUND)]
        arrays, options = sound_link(np.random.default_rng([seed, 0, index]), kind)
        counts.update({(kind, "links"): 1, (kind, "warned"): int(not verdict(arrays, detector, **options).fits)})
    return counts


def count_faulty(links, detector, seed, **options):
    counts = Counter()
    for index in range(links):
        kind = FAULTS[index % len(FAULTS)]
        arrays, faulty = faulty_link(np.random.default_rng([seed, 1, index]), kind)
        if not options or len(arrays["y"]) >= 2 * arrays["y"].shape[1]:
            named = list(verdict(arrays, detector, **options).misfit_users)
            counts.update({(kind, "links"): 1, (kind, "warned"): int(bool(named))})
            counts[kind, "named exactly"] += named == faulty
    return counts


def table():
    yield "Links", "Drawn", "Warned of", "With exactly the faulty users named"
    for title, counts in store.read("fit")["counts"].items():
        totals = sum(map(Counter, counts.values()), Counter())
        yield title, totals["links"], totals["warned"], totals.get("named exactly", "")


def measure(run):
    """How often `l2box detect` says that the symbols do not fit, on sound links and on faulty ones."""
    given, found = {"links": LINKS, "detector": "general", "seed": store.SEED}, {}
    for title, count, options in (
        ("Sound", count_sound, {}),
        ("Faulty", count_faulty, {}),
        ("Faulty, with `--covariance estimate`", count_faulty, {"covariance": "estimate"}),
    ):
        for (kind, name), number in count(**given, **options).items():
            found.setdefault(title, {}).setdefault(kind, {})[name] = number
        print(title, found[title], flush=True)
    store.write("fit", given | {"counts": found}, run.folder)


GROUPS = {"fit": measure}
TABLES = {"fit": table}
