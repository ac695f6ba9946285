import math
import time
import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import norm

import l2box
from l2box.catalog.kinds import DETECTORS
from l2box.evaluation import running, scoring
from l2box.evaluation.bound import awgn_ber
from l2box.evaluation.settings import describe_detector
from l2box.qam import Qam

LINK = l2box.Link(7, 3)


def zf(y, h, n0):
    return torch.linalg.solve(h.mH @ h, h.mH @ y[..., None])[..., 0]


def matched(y, h, n0):
    return (h.mH @ y[..., None])[..., 0] / h.abs().square().sum(-2)


def failing_at(call, error, function=zf):
    calls = iter(range(1, 10**6))

    def detect(y, h, n0):
        if next(calls) == call:
            raise error
        return function(y, h, n0)

    return detect


def untimed(results):
    return [replace(p, seconds=0, one_user_ber=float(f"{p.one_user_ber:.9g}")) for p in results]


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(scoring, "BATCH_VECTORS", 100)


def closed_form(order, snr):
    """Cho and Yoon's expression for square Gray QAM, which shares nothing with the product's."""
    side, total = math.isqrt(order), 0.0
    for k in range(1, side.bit_length()):
        for i in range(side - side // 2**k):
            ratio = i * 2 ** (k - 1) / side
            weight = (-1) ** math.floor(ratio) * (2 ** (k - 1) - math.floor(ratio + 0.5))
            total += 2 * weight * norm.sf((2 * i + 1) * math.sqrt(3 * snr / (order - 1))) / side
    return total / math.log2(side)


@pytest.mark.parametrize("order", [4, 16, 64, 256])
def test_awgn_rate_is_the_closed_form(order):
    snrs = [0, 0.1, 3, 40, 700]
    found = awgn_ber(torch.tensor(snrs, dtype=torch.float64), Qam(order))
    assert found.tolist() == pytest.approx([closed_form(order, snr) for snr in snrs], rel=1e-9, abs=0)


@pytest.mark.parametrize(("order", "snr_db"), [(4, 5), (16, 11), (64, 16), (256, 21)])
def test_mmse_on_awgn_matches_the_closed_form(order, snr_db):
    link = l2box.Link(4, 4, order, "awgn")
    (point,) = l2box.ber({"mmse": l2box.load("mmse", qam=order)}, link, snr_db, min_errors=0, max_vectors=20000)
    exact = closed_form(order, 10 ** (snr_db / 10))
    assert point.ber == pytest.approx(exact, rel=0.04)
    assert point.one_user_ber == pytest.approx(exact, rel=1e-5)


def test_mmse_reproduces_the_published_row():
    published = {11: 1.51e-1, 13: 6.43e-2, 16: 7.86e-3}  # SER in the results of krpratik/RE-MIMO
    results = l2box.ber({"mmse": l2box.load("mmse")}, l2box.Link(64, 32), list(published), min_errors=1500)
    assert {point.snr_db: point.ser for point in results} == pytest.approx(published, rel=0.1)


def test_one_user_meets_the_bound_and_the_fading_formula():
    (point,) = l2box.ber({"mf": matched}, l2box.Link(1, 1, 4), 10, min_errors=0, max_vectors=40000)
    exact = (1 - math.sqrt(5 / 6)) / 2
    assert (point.ber, point.one_user_ber) == pytest.approx((exact, exact), rel=0.04)


def test_counts_are_those_of_a_recount(monkeypatch):
    link, drawn, draw = l2box.Link(7, 3, vectors_per_channel=4), [], l2box.Link.draw

    def record(*args, **keywords):
        drawn.append(draw(*args, **keywords))
        return drawn[-1]

    monkeypatch.setattr(l2box.Link, "draw", record)
    (point,) = l2box.ber({"zf": zf}, link, 10, min_errors=0, max_vectors=2503)
    wrong = torch.cat([Qam(16).bits(zf(b.y, b.h, b.n0)) != b.bits for b in drawn])[:625].numpy()
    assert (point.channels, point.vectors, point.symbols, point.bits) == (625, 2500, 7500, 30000)
    assert (point.bit_errors, point.symbol_errors) == (wrong.sum(), wrong.any(3).sum())
    assert (point.vector_errors, point.channel_errors) == (wrong.any((2, 3)).sum(), wrong.any((1, 2, 3)).sum())
    assert point.bit_error_squares == (wrong.sum((1, 2, 3)) ** 2).sum()
    assert point.symbol_error_squares == (wrong.any(3).sum((1, 2)) ** 2).sum()


def test_intervals_cover_the_true_rate_on_shared_channels():
    link, exact = l2box.Link(1, 1, 4, vectors_per_channel=50), (1 - math.sqrt(5 / 6)) / 2
    points = [
        l2box.ber({"mf": matched}, link, 10, seed=s, min_errors=0, max_vectors=2000).points[0] for s in range(150)
    ]
    assert np.mean([p.ber_interval[0] <= exact <= p.ber_interval[1] for p in points]) >= 0.92
    assert np.mean([abs(p.ber - exact) <= 1.96 * math.sqrt(exact / p.bits) for p in points]) < 0.7  # bits as trials


def test_every_detector_sees_the_same_draws_whatever_the_others_do():
    def in_place(y, h, n0):
        answer = zf(y, h, n0).numpy()
        for part in (y, h, n0):
            part.zero_()
        return answer

    class Own(l2box.Detector):
        def solve(self, y, h, n0):
            return zf(y, h[:, None], n0)

    state = torch.get_rng_state()
    together = l2box.ber({"first": in_place, "mf": matched, "own": Own(), "zf": zf}, LINK, [14, 8, 14])
    (alone,) = l2box.ber({"zf": zf}, LINK, 14)
    assert [point.snr_db for point in together.curve("zf")] == [8, 14]
    assert {together.curve(name)[1].bit_error_squares for name in ("first", "own", "zf")} == {alone.bit_error_squares}
    assert l2box.ber({"zf": zf}, LINK, 14, seed=1).points[0].bit_error_squares != alone.bit_error_squares
    assert torch.equal(state, torch.get_rng_state())


def test_a_point_stops_at_the_first_batch_with_enough_errors(small_batches):
    (point,) = l2box.ber({"zf": zf}, LINK, 14, min_errors=50)
    (before,) = l2box.ber({"zf": zf}, LINK, 14, min_errors=50, max_vectors=point.vectors - 100)
    assert before.vector_errors < 50 <= point.vector_errors
    assert (before.stop, point.stop) == ("max_vectors", "min_errors")


def test_errors_must_come_from_several_channels():
    (point,) = l2box.ber({"zf": zf}, l2box.Link(7, 3, vectors_per_channel=2000), 5, min_errors=100)
    assert point.channels == 20


def test_no_errors_is_an_upper_bound_and_later_points_are_absent():
    results = l2box.ber({"zf": zf, "mf": matched}, LINK, "10:30:70", max_vectors=250, target_ber=1e-3)
    assert [[point.snr_db for point in results.curve(name)] for name in ("zf", "mf")] == [[10, 40], [10, 40, 70]]
    clean = results.curve("zf")[1]
    assert (clean.vectors, clean.bit_errors, clean.stop) == (250, 0, "max_vectors")
    assert clean.ber_interval == pytest.approx((0, 1 - 0.025 ** (1 / 250)))
    assert "<1.46e-02" in str(results)
    assert "0.000e+00" not in str(results)


def test_same_vectors_holds_every_detector_to_the_slowest(small_batches):
    apart, same = (l2box.ber({"zf": zf, "mf": matched}, LINK, 14, min_errors=50, same_vectors=s) for s in (False, True))
    assert apart.points[1].vectors < apart.points[0].vectors
    assert [point.vectors for point in same] == [apart.points[0].vectors] * 2


def test_time_leaves_out_the_first_call(monkeypatch, small_batches):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def compiles(y, h, n0):
        clock[0] += 1 if clock[0] else 1000
        return zf(y, h, n0)

    results = l2box.ber({"slow": compiles}, LINK, [5, 6], min_errors=0, max_vectors=300)
    assert [point.seconds_per_vector for point in results] == [0.01, 0.01]


def test_no_batch_outlives_its_turn(monkeypatch, small_batches):
    seen, alive, draw = [], [], l2box.Link.draw

    def record(*args, **keywords):
        batch = draw(*args, **keywords)
        seen.append(weakref.ref(batch.h.untyped_storage()))
        return batch

    monkeypatch.setattr(l2box.Link, "draw", record)

    class Spy(l2box.Detector):
        def solve(self, y, h, n0):
            alive.append(len({id(storage()) for storage in seen if storage() is not None}))
            return zf(y[:, 0], h, n0[:, 0])[:, None]

    l2box.ber({"spy": Spy()}, LINK, 10, min_errors=0, max_vectors=3000)
    assert alive == [1] * 31


def test_information_is_from_the_llrs_as_returned():
    class Scaled(l2box.Detector):
        def __init__(self, gain):
            super().__init__(4)
            self.gain = gain

        def solve(self, y, h, n0):
            return y

        def solve_llr(self, y, h, n0):
            return -self.gain * 8**0.5 * torch.view_as_real(y) / n0[..., None, None]

    detectors = {"exact": Scaled(1), "silent": Scaled(0), "sure": Scaled(5), "hard": matched}
    results = l2box.ber(detectors, l2box.Link(1, 1, 4, "awgn"), 0, min_errors=0, max_vectors=41000, soft=True)
    exact, silent, sure, hard = (point.information for point in results)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    capacity = 1 - weights @ np.log2(1 + np.exp(-2 - 2 * nodes)) / weights.sum()
    assert exact == pytest.approx(capacity, abs=0.01)
    assert silent == pytest.approx(0, abs=1e-12)
    assert sure < 0
    assert hard is None


@pytest.mark.parametrize("suffix", [".json", ".csv"])
@pytest.mark.parametrize("call", [3, 6, 9])
def test_an_interrupted_sweep_continues_to_the_same_counts(tmp_path, small_batches, suffix, call):
    def run(call, **options):
        detectors = {"mf": matched, "zf": failing_at(call, KeyboardInterrupt)}
        return l2box.ber(detectors, LINK, [10, 14, 16], min_errors=60, **options)

    out = tmp_path / f"r{suffix}"
    with pytest.raises(KeyboardInterrupt) as interrupted:
        run(call, out=out, resume=True)
    cut = interrupted.value.results
    assert not cut.finished
    assert l2box.Results.load(out) == cut
    whole = run(0, out=out, resume=True)
    assert whole.finished
    assert 0 < sum(point.vectors for point in cut) < sum(point.vectors for point in whole)
    assert untimed(whole) == untimed(run(0))


@pytest.mark.parametrize("seed", range(12))
def test_a_sweep_grows_into_the_one_that_asks_for_everything(tmp_path, small_batches, seed):
    rng = np.random.default_rng(seed)
    link = l2box.Link(7, 3, vectors_per_channel=int(rng.choice([1, 3])))
    both, common = {"zf": zf, "mf": matched}, {"same_vectors": bool(seed % 2), "seed": seed}
    first = {"max_vectors": int(rng.integers(3, 450)), "min_errors": int(rng.integers(1, 41))}
    l2box.ber({"zf": zf}, link, [8, 14], out=tmp_path / "r.json", **first, **common)
    last = {"max_vectors": 777, "min_errors": 40, **common}
    grown = l2box.ber(both, link, [8, 11, 14, 30], out=tmp_path / "r.json", resume=True, **last)
    assert untimed(grown) == untimed(l2box.ber(both, link, [8, 11, 14, 30], **last))


def test_continuing_keeps_what_it_does_not_name_and_repeats_nothing(tmp_path):
    out = tmp_path / "r.json"
    before = l2box.ber({"zf": zf}, LINK, 8, out=out)
    after = l2box.ber({"mf": matched}, LINK, 9, out=out, resume=True)
    assert after.points[0] == before.points[0]
    assert (list(after.settings["detectors"]), after.settings["snr_db"]) == (["zf", "mf"], [8, 9])
    assert l2box.ber({"zf": zf}, LINK, 8, out=out, resume=True).points == after.points


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"soft": True}, "soft was False"),
        ({"link": l2box.Link(8, 3)}, "link antennas was 7 and is now 8"),
        ({"detectors": {"d": l2box.load("unfolded", layers=3)}}, "d options layers was 2 and is now 3"),
        ({"detectors": {"d": zf}}, "d algorithm was unfolded"),
        ({"resume": False}, "already exists"),
    ],
)
def test_counts_of_different_things_are_never_mixed(tmp_path, change, message):
    out, detectors = tmp_path / "r.json", {"d": l2box.load("unfolded", layers=2)}
    call = {"detectors": detectors, "link": LINK, "snr_db": 8, "max_vectors": 10, "out": out, "resume": True}
    l2box.ber(**call)
    before = out.read_bytes()
    with pytest.raises(ValueError, match=message):
        l2box.ber(**call | change)
    assert out.read_bytes() == before


def test_retrained_weights_are_not_continued(tmp_path):
    detector = l2box.load("unfolded", layers=2)
    l2box.ber({"d": detector}, LINK, 8, max_vectors=10, out=tmp_path / "r.json")
    next(detector.parameters()).data += 0.1
    with pytest.raises(ValueError, match="weights_sha256"):
        l2box.ber({"d": detector}, LINK, 8, out=tmp_path / "r.json", resume=True)


def test_the_file_is_kept_up_to_date_and_survives_a_failure(tmp_path, monkeypatch, small_batches):
    monkeypatch.setattr(running, "SAVE_SECONDS", -1)
    out, saved = tmp_path / "r.json", []

    def look(points):
        saved.append(l2box.Results.load(out).points[0].vectors if out.exists() else 0)

    with pytest.raises(ValueError, match=r"mine at 30 dB: KeyError: 'oops' \(.*test_sweep.py:\d+\)"):
        l2box.ber({"mine": failing_at(5, KeyError("oops"))}, LINK, 30, out=out, progress=look)
    assert saved == [0, 100, 200]
    assert [(point.vectors, point.stop) for point in l2box.Results.load(out)] == [(300, "interrupted")]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"detectors": {}}, "dict of names"),
        ({"detectors": [zf]}, "dict of names"),
        ({"detectors": {"a": "mmse"}}, "l2box.load"),
        ({"detectors": {"a": l2box.load("l2box", qam=4)}}, "a detects 4-QAM"),
        ({"detectors": {"a": lambda y, h, n0: y}}, r"must have shape \(2000, 3\), got \(2000, 7\)"),
        ({"detectors": {"a": lambda y, h, n0: y[:, :3] / 0}}, "NaN or infinity"),
        ({"detectors": {"a": lambda y, h, n0: None}}, "must hold numbers"),
        ({"detectors": {"a": lambda y, h: y}}, "takes 2 positional arguments"),
        ({"link": "rayleigh"}, "link must be"),
        ({"snr_db": []}, "snr must hold"),
        ({"snr_db": math.nan}, "snr must be a finite"),
        ({"min_errors": -1}, "min_errors"),
        ({"max_vectors": 0}, "max_vectors"),
        ({"max_vectors": 3, "link": l2box.Link(7, 3, vectors_per_channel=4)}, "at least 4, .*vectors_per_channel"),
        ({"target_ber": 2}, "target_ber"),
        ({"seed": -1}, "seed"),
        ({"soft": True}, "none from zf"),
        ({"resume": True}, "needs --out"),
        ({"out": "r.txt"}, r"\.json or \.csv"),
        ({"out": f"{__file__}/r.json"}, "cannot write"),
        ({"out": 3}, "out must be a path"),
        ({"progress": "yes"}, "progress.* should be callable"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        l2box.ber(**{"detectors": {"zf": zf}, "link": LINK, "snr_db": 10} | change)


def test_built_in_detectors_are_recorded_by_name_and_not_by_their_class():
    names = {name: name for name in DETECTORS} | {"general": "unfolded", "64x32-qpsk-plus": "unfolded"}
    assert {spec: describe_detector(l2box.load(spec, 4))["kind"] for spec in names} == names


@pytest.mark.parametrize("progress", [False, True])
def test_progress_may_be_a_flag(progress, capsys):
    assert l2box.ber({"mf": matched}, LINK, 10, max_vectors=10, progress=progress).finished
    assert ("errors in 10 vectors" in capsys.readouterr().err) == progress
