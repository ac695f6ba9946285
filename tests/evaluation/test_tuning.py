import pytest
import torch

import l2box
from l2box.evaluation import tuning
from l2box.evaluation.counts import count_errors
from l2box.evaluation.functions import FunctionDetector
from l2box.evaluation.tuning import search, tune

LINK = l2box.Link(12, 8, vectors_per_channel=4)


def scaled(y, h, n0, gain):
    return gain * l2box.load("zf").estimate(y, h)


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("l2box", {"rho_box": 0.02, "rho_sphere": 1.0}),
        ("admin", {"beta": 100}),
        ("admm", {"rho": 4}),
        ("ps-admm", {"rho": 3}),
        ("ocd-box", {"iterations": 3, "step": 0.3}),
        ("ep", {"smoothing": 0.999, "iterations": 3}),
        ("vamp", {"damping": 0.05, "iterations": 4}),
    ],
)
def test_a_poor_start_improves_on_fresh_draws(name, start):
    detector = l2box.load(name, **start)
    before = detector.options
    tuned = tune(detector, LINK, (17, 19), vectors=200, evaluations=30)
    batch = LINK.draw(1000, 18)
    old, new = (count_errors(each(*batch[:3]), batch, detector.qam).bit_errors for each in (detector, tuned.detector))
    assert new < 0.85 * old
    assert tuned.after.bit_errors < tuned.before.bit_errors
    assert detector.options == before
    assert l2box.load(name, **start | tuned.options).options == tuned.detector.options


def test_the_search_finds_a_known_minimum_within_its_budget():
    seen = []

    def cost(detector):
        seen.append(detector)
        return abs(detector.beta / 40 - 1) + abs(detector.gamma / 0.5 - 1)

    best = search(l2box.load("admin"), cost, evaluations=80)
    assert (best.beta, best.gamma) == pytest.approx((40, 0.5), rel=0.05)
    assert len(seen) <= 80


def test_the_start_wins_a_tie():
    detector = l2box.load("admm", rho=0.123456)
    assert search(detector, lambda _: 1.0).rho == 0.123456


def test_a_seed_gives_one_result_from_the_tune_stream_however_much_is_kept(monkeypatch):
    streams, real = set(), tuning.generator_for
    monkeypatch.setattr(tuning, "generator_for", lambda *key: streams.add(key[1]) or real(*key))
    monkeypatch.setattr(tuning, "BATCH_ENTRIES", 10_000)
    results = []
    for kept, seed in ((8, 0), (1, 0), (8, 1)):
        monkeypatch.setattr(tuning, "KEPT_BATCHES", kept)
        tuned = tune(l2box.load("admin"), LINK, 14, seed=seed, vectors=199, evaluations=6)
        results.append((tuned.options, tuned.after))
    assert results[0] == results[1] != results[2]
    assert results[0][1].vectors == 200
    assert streams == {"tune"}


def test_a_functions_decimal_options_are_tuned():
    tuned = tune(FunctionDetector(scaled, gain=0.4), LINK, 16, vectors=400)
    assert tuned.options["gain"] == pytest.approx(1, rel=0.1)


def test_a_users_detector_is_tuned_by_what_it_declares():
    class Scaled(l2box.Detector):
        def __init__(self, qam=16, gain=0.4):
            super().__init__(qam)
            self.gain, self.tunable = gain, {"gain": (0.1, 10)}

        @property
        def options(self):
            return super().options | {"gain": self.gain}

        def solve(self, y, h, n0):
            return self.gain * y @ torch.linalg.pinv(h).mT

    assert tune(Scaled(), LINK, 16, vectors=400).detector.gain == pytest.approx(1, rel=0.1)

    class Fixed(Scaled):
        def __init__(self):
            super().__init__()

    with pytest.raises(ValueError, match=r"Fixed\(\*\*options\)"):
        tune(Fixed(), LINK, 16)
    from_zero = Scaled()
    from_zero.tunable = {"gain": (0, 10)}
    with pytest.raises(ValueError, match="range of gain must be positive"):
        tune(from_zero, LINK, 16)


def test_a_trained_detector_is_refused():
    detector = l2box.load("unfolded").requires_grad_(False)
    next(detector.parameters()).add_(0.1)
    with pytest.raises(ValueError, match="trained detector"):
        tune(detector, LINK, 10)


@pytest.mark.parametrize(
    ("name", "qam", "keywords", "message"),
    [
        ("mmse", 16, {}, "mmse has no constants"),
        ("admm", 4, {}, "link's qam is 16"),
        ("admm", 16, {"vectors": 0}, "vectors must be at least 1"),
        ("admm", 16, {"evaluations": 0}, "evaluations must be at least 1"),
    ],
)
def test_bad_requests_are_refused(name, qam, keywords, message):
    with pytest.raises(ValueError, match=message):
        tune(l2box.load(name, qam), LINK, 10, **keywords)
