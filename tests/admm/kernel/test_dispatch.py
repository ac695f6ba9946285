"""When the kernel is used, and what it may cost a caller."""

import os
import subprocess
import sys
import threading
from collections import Counter

import numpy as np
import pytest
import torch
from dense import problem

import l2box
from l2box import batching
from l2box.admm import kernel
from l2box.admm.factor import Factors, PreparedChannel
from l2box.admm.kernel import jit, launch, threads
from l2box.evaluation.meters import working_bytes

SMALL, MEDIUM, LARGE = (1, 1, 8, 4, 20), (500, 1, 64, 32, 20), (5000, 1, 128, 128, 20)


@pytest.fixture(autouse=True)
def no_history(monkeypatch):
    monkeypatch.setattr(kernel, "_forgone", Counter())


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def run(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_a_small_first_call_does_not_import_numba_and_a_later_process_does_not_compile():
    l2box.load("l2box", backend="kernel")(np.ones(3, "F"), np.eye(3, dtype="F"))
    code = """if True:
        import sys, numpy as np, l2box
        y, h = np.ones((10, 64), "F"), np.ones((10, 64, 32), "F")
        l2box.load("l2box")(y, h)
        print("numba" in sys.modules)
        l2box.load("l2box", backend="kernel")(y, h)
        from l2box.admm.kernel.tasks import across_channels
        stats = across_channels["float32"].stats
        print(len(stats.cache_hits), len(stats.cache_misses))
    """
    assert run(code).split() == ["False", "1", "0"]


@pytest.mark.parametrize("compiled", [False, True])
def test_compilation_waits_for_work_that_repays_it(monkeypatch, compiled):
    monkeypatch.setattr(launch, "is_compiled", lambda *_: compiled)
    assert not kernel.pays(*SMALL, torch.complex64)
    assert kernel.pays(*MEDIUM, torch.complex64) == compiled
    assert kernel.pays(*LARGE, torch.complex64)
    assert kernel.pays(*SMALL, torch.complex64)
    assert not kernel.pays(*SMALL, torch.complex128)


def test_many_small_calls_add_up(monkeypatch):
    monkeypatch.setattr(launch, "is_compiled", lambda *_: False)
    assert [kernel.pays(*SMALL, torch.complex64) for _ in range(1000)][::999] == [False, True]


def test_a_repeatable_choice_ignores_earlier_calls():
    kernel.pays(*LARGE, torch.complex64)
    with kernel.repeatable():
        assert not kernel.pays(*SMALL, torch.complex64)
        assert kernel.pays(*MEDIUM, torch.complex128)


@pytest.mark.parametrize("shape", [(1, 1, 512, 512, 20), (64, 1, 8192, 2048, 20)])
def test_empty_lanes_and_huge_workspaces_are_left_to_torch(shape):
    kernel.pays(*LARGE, torch.complex64)
    assert not kernel.pays(*shape, torch.complex64)


def test_gradients_keep_the_torch_path(monkeypatch):
    monkeypatch.setattr(kernel, "pays", lambda *_: True)
    y, h, n0, _ = (torch.tensor(part) for part in problem(0, 5, 3))
    detector = l2box.load("unfolded", layers=2, learn="all")
    assert detector.estimate(y, h).requires_grad
    detector.schedule.requires_grad_(False)
    assert detector.llr(y, h, n0).requires_grad  # for the read-out alone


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
@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_ten_times_the_vectors_need_no_more_memory(monkeypatch, each, backend):
    monkeypatch.setattr(batching, "CHUNK_BYTES", 2**18)
    detector = l2box.load("l2box", iterations=1, backend=backend)

    def need(vectors):
        batch = l2box.Link(16, 8, vectors_per_channel=each).draw(vectors, 20)
        detector(batch.y, batch.h)
        return working_bytes(lambda: detector(batch.y, batch.h))

    # One more copy of the result would add 295 kB, and the free lists of Python add up to 50.
    assert need(5120) - need(512) < 100_000


@pytest.mark.parametrize("team", [True, False])
@pytest.mark.parametrize("each", [1, 40])
def test_threads_do_not_change_the_result(monkeypatch, request, team, each):
    batch = l2box.Link(24, 20, vectors_per_channel=each).draw(200, 15)
    detector = l2box.load("l2box", backend="kernel")
    alone = detector.estimate(batch.y, batch.h)
    request.getfixturevalue("three_threads")
    monkeypatch.setattr(threads, "MIN_SHARE", 1)
    if not team:
        monkeypatch.setattr(threads, "_torch_team", lambda: None)
    assert torch.equal(detector.estimate(batch.y, batch.h), alone)


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("team", [True, False])
def test_every_allowed_thread_works_and_a_failure_reaches_the_caller(monkeypatch, team):
    if not team:
        monkeypatch.setattr(threads, "_torch_team", lambda: None)
    done, meeting = [], threading.Barrier(3, timeout=30)
    threads.run_tasks(lambda start, stop, _: done.extend(range(start, stop)), 50, 1e7, meeting.wait)
    assert sorted(done) == list(range(50))

    def interrupted(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        threads.run_tasks(interrupted, 50, 1e7, list)


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_unwritable_sources_are_cached_elsewhere_or_not_at_all(tmp_path, monkeypatch, home_is_writable):
    # A file where a folder is needed stops even the superuser.
    (tmp_path / "__pycache__").touch()
    home = tmp_path / ("home" if home_is_writable else "__pycache__")
    for name in ("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(home))
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    source, scope = tmp_path / "fill.py", {"__name__": "os"}
    source.write_text("def fill(out):\n    out[0] = 7\n")
    exec(compile(source.read_text(), source, "exec"), scope)

    out = np.zeros(1)
    jit.EntryPoint(scope["fill"])["float64"](out)
    assert out[0] == 7
    assert jit.EntryPoint(scope["fill"]).is_compiled("float64") == home_is_writable
    assert not jit.EntryPoint(scope["fill"]).is_compiled("float32")
