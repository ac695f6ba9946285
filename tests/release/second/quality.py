"""Whatever searches is held to its errors and its information, so that it may be retrained or redesigned.

A case returns a detection and the batch that was sent.
"""

import math
import shutil
from functools import partial

import torch
from release.second.exact_uses import GENERAL, STORED

import l2box

CORRELATED = "kronecker:rx=0.7:tx=0.7"


def losses(found, batch):
    """The mean and its standard error of each vector's symbol errors, and of the information that its bits lack."""
    lost = torch.nn.functional.softplus((1 - 2 * batch.bits) * found.llr).sum((-2, -1)) / math.log(2)
    each = {"symbol errors": ((found.estimate - batch.symbols).abs() > 1e-3).sum(-1), "lost bits": lost}
    return {name: [float(x.double().mean()), float(x.double().std()) / len(x) ** 0.5] for name, x in each.items()}


def detected(source, link, snr_db, vectors=1000, **options):
    detector, batch = l2box.load(source, qam=link.qam, **options), link.draw(vectors, snr_db, 83)
    inputs = batch.y, batch.h, link.assumed_noise(batch)
    return l2box.problem.Detection(detector(*inputs), detector.llr(*inputs)), batch


def without_n0():
    (found, batch), detector = detected("general", l2box.Link(8, 8), 18), l2box.load("general")
    return found._replace(estimate=detector(batch.y, batch.h)), batch


def prepared():
    detector, batch = l2box.load("general"), l2box.Link(8, 8).draw(1000, 17, 83)
    inputs = batch.y, detector.prepare(batch.h), batch.n0
    return l2box.problem.Detection(detector(*inputs), detector.llr(*inputs)), batch


def with_prior(source):
    detector, batch = l2box.load(source), l2box.Link(8, 8).draw(1000, 13, 83)
    prior = 2 * (2 * batch.bits - 1) + 2 * torch.randn(batch.bits.shape, generator=torch.Generator().manual_seed(0))
    inputs = batch.y, batch.h, batch.n0
    return l2box.problem.Detection(detector(*inputs, prior=prior), detector.llr(*inputs, prior=prior)), batch


def with_covariance():
    detector, batch = l2box.load("general"), l2box.Link(8, 6).draw(1000, 15, 83)
    mixing = torch.eye(8) + 0.3 * torch.randn(8, 8, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    inputs, covariance = (batch.y @ mixing.T, mixing @ batch.h), batch.n0[0] * mixing @ mixing.mH
    found = detector(*inputs, covariance=covariance), detector.llr(*inputs, covariance=covariance)
    return l2box.problem.Detection(*found), batch


def resumed_fine_tuning():
    shutil.copytree(STORED / "run-general", "run")
    half = torch.load("run/last.ckpt", weights_only=True)
    layers = l2box.load("run/last.ckpt").state_dict()["schedule.offsets.rho_box"]
    assert half["global_step"] == 2 and torch.equal(layers, half["state_dict"]["detector.schedule.offsets.rho_box"])
    l2box.train(out="run", resume=True, progress=False)
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 4
    return detected("run/last.ckpt", l2box.Link(8, 6), 15)


def new_fine_tuning():
    small = {"antennas": 8, "users": 6, "snr": (12, 16), "steps": 2, "lr": 0.003, "validation_channels": 8}
    l2box.train(init=GENERAL, channel="kronecker", out="run", progress=False, **small)
    return detected("run/last.ckpt", l2box.Link(8, 6), 15)


SQUARE, LARGE = l2box.Link(8, 8), l2box.Link(32, 32)
LINKS = {
    "8x8": (SQUARE, 17),
    "low SNR": (SQUARE, 8),
    "32x32": (LARGE, 17, 400),
    "correlated": (l2box.Link(32, 16, channel=CORRELATED), 16),
    "overloaded": (l2box.Link(4, 6, 4), 14),
    "QPSK": (l2box.Link(16, 16, 4), 8),
    "64-QAM": (l2box.Link(8, 6, 64), 21),
    "256-QAM": (l2box.Link(8, 4, 256), 23),
    "mixed": (l2box.Link(8, 6, [4, 16, 64, 4, 16, 64]), 16),
    "estimated": (l2box.Link(16, 8, estimation_error=-15), 16),
}
OPTIONS = {
    "wide": {"search": 256, "restarts": 6},
    "narrow": {"search": 16, "restarts": 0},
    "deep": {"shallow": 0, "guard": False, "tolerance": 1e-3},
    "torch": {"backend": "torch"},
    "kernel": {"backend": "kernel"},
}
CASES = {f"general, {name}": partial(detected, "general", *case) for name, case in LINKS.items()}
CASES |= {f"general, {name}": partial(detected, "general", LARGE, 17, 100, **own) for name, own in OPTIONS.items()}
CASES |= {
    "general, layers alone": partial(detected, "general", LARGE, 19, 400, search=0),
    "general, without n0": without_n0,
    "general, prepared": prepared,
    "general, prior": partial(with_prior, "general"),
    "general, covariance": with_covariance,
    "general, resumed fine-tuning": resumed_fine_tuning,
    "released general, new fine-tuning": new_fine_tuning,
    "released general, 8x8": partial(detected, GENERAL, SQUARE, 17),
    "released general, 32x32": partial(detected, GENERAL, LARGE, 17, 400),
    "general-64qam": partial(detected, "general-64qam", *LINKS["64-QAM"]),
    "search": partial(detected, "search", SQUARE, 17),
    "search, k": partial(detected, "search:k=16", *LINKS["mixed"]),
    "search, prior": partial(with_prior, "search"),
    "l2box with a search": partial(detected, "l2box", SQUARE, 17, search=32, restarts=1),
    "specialist with a search": partial(detected, "16x16-16qam-plus", l2box.Link(16, 16), 17, 400, search=64),
}
