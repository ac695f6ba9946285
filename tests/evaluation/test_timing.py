import numpy as np
import pytest
import torch

import l2box
from l2box.evaluation import timing
from l2box.evaluation.meters import working_bytes
from l2box.evaluation.options import BenchOptions
from l2box.evaluation.timing import PLAIN_MMSE, plain_mmse


def benchmark(detectors, link, snr_db, vectors=None, **options):
    return timing.benchmark(detectors, link, snr_db, vectors, BenchOptions(**options))


@pytest.mark.parametrize("each", [1, 3])
def test_the_baseline_is_the_mmse_estimate(each):
    batch = l2box.Link(7, 3, vectors_per_channel=each).draw(6, 10, dtype=torch.complex128)
    y, h = batch.y.numpy()[..., None], batch.h.numpy()
    expected = np.linalg.solve(h.conj().mT @ h + 0.3 * np.eye(3), h.conj().mT @ y)[..., 0]
    np.testing.assert_allclose(plain_mmse(batch.y, batch.h, batch.n0), expected, atol=1e-12)


def test_working_memory_counts_torch_and_numpy_but_not_the_result():
    def call():
        scratch = np.ones(10**6, np.uint8), torch.ones(2 * 10**6, dtype=torch.uint8)
        return torch.ones(4 * 10**6, dtype=torch.uint8).add_(len(scratch))

    assert working_bytes(call) == pytest.approx(3e6, rel=0.02)


@pytest.mark.parametrize("each", [1, 5, 200])
def test_a_slow_detector_gets_fewer_vectors_and_its_own_time(monkeypatch, each):
    clock = [0.0]

    class Slow(l2box.Detector):
        def solve(self, y, h, n0):
            clock[0] += 0.01 * y.shape[0] * y.shape[1]
            return y[..., :2]

    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    monkeypatch.setattr(timing, "CALL_VECTORS", 400)
    slow, _, baseline = benchmark({"slow": Slow()}, l2box.Link(4, 2, vectors_per_channel=each), 20, seconds=3).timings
    assert (baseline.detector, baseline.vectors_per_call) == (PLAIN_MMSE, 400)
    assert 50 < slow.vectors_per_call <= 100
    assert slow.seconds_per_vector == pytest.approx(0.01)
    assert slow.counts.vectors == slow.vectors_per_call * len(slow.calls)


def test_errors_are_counted_alike_from_symbols_llrs_and_prepared_channels():
    link = l2box.Link(6, 3, qam=4, vectors_per_channel=10)
    detectors = {"zf": l2box.load("zf", qam=4), "ours": l2box.load("l2box", qam=4, iterations=5)}
    hard, soft, prepared = (
        benchmark(detectors, link, 0, vectors=50, seconds=0, **options).timings
        for options in ({}, {"llr": True}, {"prepared": True})
    )
    assert hard[0].counts == soft[0].counts
    assert hard[1].counts == prepared[1].counts
    assert 0 < hard[1].counts.ber_interval[0] < hard[1].counts.ber < hard[1].counts.ber_interval[1]
    assert hard[1].counts.channels == 15
    assert [row.flops_per_vector for row in hard] == [None, 8 * (6 * 3 + 5 * 2 * 3 * 3), None, None]


def test_a_link_that_is_slow_to_draw_is_timed_again_but_counted_once(monkeypatch):
    monkeypatch.setattr(timing, "DRAW_SECONDS", 0)
    _, baseline = benchmark({}, l2box.Link(4, 2), 10, vectors=7, seconds=0).timings
    assert (len(baseline.calls), baseline.counts.vectors) == (3, 7)
