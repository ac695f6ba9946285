"""When the core is used, and what it may cost a caller."""

import multiprocessing
import signal
import threading
import warnings

import numpy as np
import pytest
import torch
from dense import problem

import l2box
from l2box.admm.prepared import PreparedChannel
from l2box.admm.system import Factors
from l2box.bridge import backend, native
from l2box.evaluation.meters import working_bytes


@pytest.fixture
def calls(monkeypatch):
    """The thread of each call into the core."""
    threads, solve = [], native.Model._solve
    monkeypatch.setattr(native.Model, "_solve", lambda *given: threads.append(threading.get_ident()) or solve(*given))
    return threads


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(native, "WORTH_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


@pytest.mark.parametrize("name", ["l2box", "64x32-16qam-plus", "general", "search", "mmse"])
def test_the_core_takes_every_call_without_gradients_whatever_came_before(calls, name):
    detector, (y, h, n0, *_) = l2box.load(name), l2box.Link(8, 4).draw(1, 15)
    for count, dtype in enumerate([torch.complex64, torch.complex128] * 2, 1):
        detector.llr(y.to(dtype), h.to(dtype), n0)
        assert len(calls) == count
        assert detector.llr(y.to(dtype, copy=True).requires_grad_(), h.to(dtype), n0).requires_grad
        l2box.load(name, backend="torch").llr(y, h, n0)
        assert len(calls) == count


def test_parameters_that_want_a_gradient_keep_the_torch_path():
    y, h, n0, _ = (torch.tensor(part) for part in problem(0, 5, 3))
    detector = l2box.load("unfolded", layers=2, learn="all")
    assert detector.estimate(y, h).requires_grad
    detector.schedule.requires_grad_(False)
    assert detector.llr(y, h, n0).requires_grad  # for the read-out alone


def test_mmse_keeps_the_gradient_for_n0():
    y, h, n0, *_ = l2box.Link(8, 4).draw(40, 15)
    assert l2box.load("mmse").estimate(y, h, n0.requires_grad_()).requires_grad
    with pytest.raises(ValueError, match="no gradients"):
        l2box.load("mmse", backend="kernel").estimate(y, h, n0)


@pytest.mark.parametrize("asked", ["auto", "kernel"])
def test_a_size_past_the_core_s_limits_is_left_to_torch(calls, asked):
    y, h = np.ones(native.MAX_ANTENNAS + 1, "F"), np.ones((native.MAX_ANTENNAS + 1, 1), "F")
    assert l2box.load("mmse", backend=asked).estimate(y, h, 0.1) == pytest.approx(1) and not calls


def test_the_core_follows_a_change_to_the_detector():
    (y, h, *_), detector = l2box.Link(8, 4).draw(20, 12), l2box.load("unfolded", layers=3, backend="kernel")
    before = detector.estimate(y, h)
    detector.schedule.offsets["rho_box"].data += 1
    after = detector.estimate(y, h)
    detector.backend = "torch"
    torch.testing.assert_close(after, detector.estimate(y, h), rtol=0, atol=1e-4)
    assert (after - before).abs().max() > 0.01


def test_without_the_core_auto_warns_once_and_uses_torch(monkeypatch):
    monkeypatch.setattr(native, "library", lambda: "the compiled core was not built")
    backend._warn_once.cache_clear()
    y, h, n0, sent, *_ = l2box.Link(8, 4).draw(5, 40)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert all(torch.equal(l2box.load(name)(y, h, n0), sent) for name in ("general", "search", "general"))
    assert len(caught) == 1 and "install l2box again" in str(caught[0].message)
    with pytest.raises(ValueError, match="was not built"):
        l2box.load("mmse", backend="kernel")(y, h, n0)


def test_a_prepared_channel_is_not_factorised_again():
    y, h, _, _ = problem(1, 7, 3, shape=(4, 1))
    detector = l2box.load("l2box", backend="kernel")
    own, (eigenvalues, eigenvectors) = torch.tensor(h), detector.prepare(h).factors
    for received in (y, y.repeat(20, axis=1)):
        altered = detector.estimate(received, PreparedChannel(own, Factors(2 * eigenvalues, eigenvectors), False))
        assert np.abs(altered - detector.estimate(received, h)).max() > 0.1
    with pytest.raises(ValueError, match="prepare it again"):
        detector(y, PreparedChannel(own, Factors(eigenvalues, eigenvectors[..., :2]), False))


@pytest.mark.parametrize("each", [1, 64])
@pytest.mark.parametrize(
    "spec", ["l2box:iterations=1:backend=kernel", "l2box:iterations=1:backend=torch", "general", "mmse:backend=kernel"]
)
def test_ten_times_the_vectors_need_no_more_memory(monkeypatch, each, spec):
    monkeypatch.setattr("l2box.detector.chunks.CHUNK_BYTES", 2**18)
    detector = l2box.load(spec)

    def need(vectors):
        batch = l2box.Link(16, 8, vectors_per_channel=each).draw(vectors, 20)
        detector(*batch[:3])
        return working_bytes(lambda: detector(*batch[:3]))

    # One more copy of the result would add 295 kB, and the free lists of Python add up to 50.
    assert need(5120) - need(512) < 100_000


@pytest.mark.parametrize("name", ["mmse", "general"])
def test_a_large_call_still_rescales_and_checks_its_last_channel(name):
    detector, (y, h, n0, *_) = l2box.load(name, backend="kernel"), l2box.Link(32, 8).draw(300, 12)
    expected = detector(y, h, n0)
    for factor in (2.0**-60, 2.0**60):
        gain = torch.ones(300).index_fill(0, torch.tensor(299), factor)
        scaled = y * gain[:, None], h * gain[:, None, None], n0.double() * gain.double() ** 2
        assert torch.equal(detector(*scaled), expected)
    for bad in (torch.nan, torch.inf):
        h[299, 5, 3] = bad
        with pytest.raises(ValueError, match=r"h holds a NaN or infinity at index \(299, 5, 3\)"):
            detector(y, h, n0)


@pytest.mark.parametrize("name", ["l2box", "general"])
@pytest.mark.parametrize("each", [1, 200])
def test_threads_do_not_change_the_result(request, calls, name, each):
    batch, detector = l2box.Link(24, 20, vectors_per_channel=each).draw(200, 15), l2box.load(name)
    alone = detector.detection(*batch[:3], soft=True)
    request.getfixturevalue("three_threads")
    torch.testing.assert_close(detector.detection(*batch[:3], soft=True), alone, rtol=0, atol=0)
    assert len(calls) >= 4 and threading.get_ident() not in calls[1:]


@pytest.mark.usefixtures("three_threads")
def test_a_failure_in_a_thread_reaches_the_caller():
    y, h, n0, *_ = l2box.Link(8, 4).draw(200, 15)
    y[150, 2] = torch.nan
    with pytest.raises(ValueError, match=r"y holds a NaN or infinity at index \(150, 2\)"):
        l2box.load("general")(y, h, n0)


def test_ctrl_c_cancels_the_work_that_is_left(monkeypatch):
    (y, h, n0, *_), given_up, solve = l2box.Link(16, 16).draw(4000, 5), threading.Event(), native.Model._solve

    def interrupted(*given):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        try:
            solve(*given)
        except ValueError:
            given_up.set()

    monkeypatch.setattr(native.Model, "_solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        l2box.load("search", k=8192)(y, h, n0)
    assert given_up.wait(60)  # and did not finish


def count_errors(seed):
    batch = l2box.Link(8, 4).draw(200, 12, seed)
    return int((l2box.load("general").bits(*batch[:3]) != batch.bits).sum())


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.usefixtures("three_threads")
def test_a_forked_pool_works_after_a_call_on_several_threads():
    expected = [count_errors(1), count_errors(2)]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.map_async(count_errors, [1, 2]).get(120) == expected
