"""What a sweep measures beside plain error rates: mixed orders, Eb/N0, fair noise, the ML estimate and layers."""

import itertools
import math
from dataclasses import replace

import pytest
import torch
from scipy.stats import norm

import l2box
from l2box.evaluation import scoring
from l2box.evaluation.options import BenchOptions
from l2box.evaluation.points import Point
from l2box.evaluation.timing import benchmark
from l2box.qam import Qam


def gray_ber(order, es_n0):
    """The textbook rates of QPSK and 16-QAM."""
    if order == 4:
        return norm.sf(math.sqrt(es_n0))
    step = math.sqrt(es_n0 / 5)
    return (3 * norm.sf(step) + 2 * norm.sf(3 * step) - norm.sf(5 * step)) / 4


def untimed(points):
    return [replace(point, seconds=0, one_user_ber=round(point.one_user_ber, 9)) for point in points]


@pytest.fixture
def drawn(monkeypatch):
    batches, draw = [], l2box.Link.draw
    monkeypatch.setattr(l2box.Link, "draw", lambda *a, **k: batches.append(draw(*a, **k)) or batches[-1])
    return batches


@pytest.mark.parametrize(("order", "antennas", "users"), [(4, 1, 1), (16, 1, 1), (16, 4, 3)])
def test_ber_by_ebn0_on_awgn_is_the_closed_form_with_the_gain_of_the_array(drawn, order, antennas, users):
    link = l2box.Link(antennas, users, order, "awgn")
    results = l2box.ber({"zf": l2box.load("zf", order)}, link, ebn0_db="-2:4:2", min_errors=0, max_vectors=20000)
    assert [point.ebn0_db for point in results] == results.settings["ebn0_db"] == [-2, 2]
    for point in results:
        es_n0 = math.log2(order) * 10 ** (point.ebn0_db / 10)
        assert point.one_user_ber == pytest.approx(gray_ber(order, antennas * es_n0), rel=1e-5)
        assert point.ber == pytest.approx(point.one_user_ber, rel=0.06)
    assert drawn[-1].n0[0] == pytest.approx(1 / es_n0)


def test_a_sweep_keeps_its_axis(tmp_path):
    run = {"detectors": {"zf": l2box.load("zf")}, "link": l2box.Link(2, 2), "max_vectors": 5}
    run |= {"out": tmp_path / "r.csv", "resume": True}
    l2box.ber(**run, ebn0_db=3)
    assert [point.decibels for point in l2box.ber(**run, ebn0_db=1)] == [1, 3]
    with pytest.raises(ValueError, match="axis was ebn0 and is now snr"):
        l2box.ber(**run, snr_db=3)
    with pytest.raises(ValueError, match="either snr_db or ebn0_db"):
        l2box.ber(**run, snr_db=3, ebn0_db=3)


def test_unused_bit_places_count_in_no_rate():
    orders = [4, 16, 4]
    link, zf = l2box.Link(3, 3, orders, "awgn"), l2box.load("zf", orders)
    detectors = {"zf": zf, "function": lambda y, h, n0: y / 3**0.5}
    point, function = l2box.ber(detectors, link, 6, min_errors=0, max_vectors=10000, soft=True)
    exact = (gray_ber(4, 10**0.6) + gray_ber(16, 10**0.6)) / 2
    assert (point.bits, function.bit_errors) == (80000, point.bit_errors)
    assert point.one_user_ber == pytest.approx(exact, rel=1e-5)
    assert point.ber == pytest.approx(exact, rel=0.04)
    (lost,) = l2box.ber({"zf": zf}, link, -80, max_vectors=100, soft=True)
    assert lost.information == pytest.approx(0, abs=1e-3)
    timings = benchmark({"zf": zf}, link, 6, 5, BenchOptions(seconds=0, llr=True)).timings
    assert {row.counts.bits for row in timings} == {120}
    ep = l2box.load("ep", orders, iterations=1)
    assert l2box.tune(ep, link, 6, vectors=10, evaluations=2).after.bits == 80


class Listener(l2box.Detector):
    """Notes the noise that it is told, for all its candidates."""

    tunable = {"gain": (0.1, 10)}  # noqa: RUF012
    told = set()  # noqa: RUF012

    def __init__(self, qam=16, gain=1.0):
        super().__init__(qam)
        self.gain = gain

    @property
    def options(self):
        return super().options | {"gain": self.gain}

    def solve(self, y, h, n0):
        self.told.add(round(n0.mean().item(), 4))
        return y[..., :2]


@pytest.mark.parametrize(
    "run",
    [
        lambda link: l2box.ber({"a": Listener()}, link, 10, max_vectors=4),
        lambda link: l2box.tune(Listener(), link, 10, vectors=4, evaluations=3),
        lambda link: benchmark({"a": Listener()}, link, 10, 4, BenchOptions(seconds=0)),
    ],
)
def test_detectors_are_told_the_noise_that_a_receiver_would_assume(run):
    Listener.told.clear()
    run(l2box.Link(4, 2, estimation_error=-20))
    assert Listener.told == {0.22}


def exhaustive(y, h, n0):
    points = Qam(4).modulate(torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]]))
    every = points[torch.tensor(list(itertools.product(range(4), repeat=3)))]
    return every[(y[..., None] - h @ every.T).abs().square().sum(-2).argmin(-1)]


@pytest.mark.parametrize("each", [1, 4])
def test_the_ml_estimate_is_exact_with_an_ml_detector_and_lower_without(each):
    link, zf = l2box.Link(3, 3, 4, vectors_per_channel=each), l2box.load("zf", 4)
    run = {"link": link, "snr_db": 6, "min_errors": 0, "max_vectors": 1000, "ml": True}
    _, exact, estimate = l2box.ber({"zf": zf, "exact": exhaustive}, **run)
    assert replace(exact, detector="ml-estimate", seconds=0) == estimate
    linear, low = l2box.ber({"zf": zf}, **run)
    assert 0 < low.vector_errors < exact.vector_errors < linear.vector_errors


def test_the_ml_estimate_has_its_own_stop_and_continues(tmp_path, monkeypatch):
    monkeypatch.setattr(scoring, "BATCH_VECTORS", 100)
    detectors = {"zf": l2box.load("zf", 4), "mmse": l2box.load("mmse", 4)}
    run = {"link": l2box.Link(3, 3, 4), "snr_db": [4, 9], "min_errors": 30}
    file = {"out": tmp_path / "r.csv", "resume": True}
    plain = l2box.ber(detectors, **run, **file, max_vectors=2000)
    l2box.ber(detectors, **run, **file, max_vectors=130, ml=True)
    grown = l2box.ber(detectors, **run, **file, max_vectors=2000, ml=True)
    assert untimed(grown) == untimed(l2box.ber(detectors, **run, max_vectors=2000, ml=True))
    assert untimed(grown)[:4] == untimed(plain)
    assert grown.curve("ml-estimate")[1].vectors > grown.curve("mmse")[1].vectors
    with pytest.raises(ValueError, match=r"candidates was .* Leave out --ml"):
        l2box.ber(detectors | {"exact": exhaustive}, **run, **file, ml=True)
    assert l2box.ber({"exact": exhaustive}, **run, **file).curve("ml-estimate") == grown.curve("ml-estimate")


@pytest.mark.parametrize(("branches", "each"), [(1, 1), (3, 4)])
def test_errors_by_layer_are_those_of_shorter_detectors(tmp_path, monkeypatch, branches, each):
    monkeypatch.setattr(scoring, "BATCH_VECTORS", 100)
    detectors = {str(n): l2box.load("l2box", iterations=n, branches=branches, backend="torch") for n in (1, 2, 5)}
    link = l2box.Link(6, 4, vectors_per_channel=each)
    run = {"min_errors": 0, "max_vectors": 200, "by_layer": True, "out": tmp_path / "r.csv"}
    *short, deep, linear = results = l2box.ber(detectors | {"zf": l2box.load("zf")}, link, 14, **run)
    assert [deep.layer_bit_errors[n] for n in (0, 1, 4)] == [point.bit_errors for point in (*short, deep)]
    assert (deep.layer_symbol_errors[-1], linear.layer_bit_errors) == (deep.symbol_errors, ())
    assert l2box.Results.load(tmp_path / "r.csv") == results
    assert f"({deep.layer_bit_errors[3]})" in str(results).splitlines()[-3]
    curve = l2box.plots.ber_by_layer(results, labels={"5": "deep"}).axes[0].lines[0]
    assert curve.get_xydata().tolist() == [[n, errors / deep.bits] for n, errors in enumerate(deep.layer_bit_errors, 1)]


def test_an_snr_is_interpolated_and_never_extrapolated():
    errors = {0: 900_000, 1: 500_000, 3: 12_195, 4: 0}  # odds of 9, 1 and 1/81
    points = [Point(detector="a", snr_db=snr, bits=10**6, bit_errors=count) for snr, count in errors.items()]
    results = l2box.Results({"detectors": {"a": {}}}, points)
    assert results.snr_at("a", 0.1) == pytest.approx(2, abs=1e-3)
    assert (results.snr_at("a", 0.01), results.snr_at("a", 0.95)) == (None, None)
    for target, rate, message in ((0, None, "between 0 and 1"), (0.1, "bler", "only a coded sweep")):
        with pytest.raises(ValueError, match=message):
            results.snr_at("a", target, rate)
