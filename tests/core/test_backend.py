"""When the kernel is used, and what it may cost a caller."""

import os
import platform
import subprocess
import sys
import threading
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from dense import problem

import l2box
from l2box.admm.factor import Factors, PreparedChannel
from l2box.evaluation.meters import working_bytes
from l2box.kernel import KernelUnavailable, backend, jit, repeatable, threads
from l2box.kernel.admm import launch
from l2box.problem import Problem

SMALL, MEDIUM, LARGE = (1, 1, 8, 4), (500, 1, 64, 32), (5000, 1, 128, 128)


@pytest.fixture(autouse=True)
def no_history(monkeypatch):
    monkeypatch.setattr(backend, "_forgone", Counter())
    monkeypatch.setattr(backend, "_failures", [])


def takes_kernel(shape, dtype=torch.complex64, name="l2box"):
    (channels, vectors, antennas, users), entry = shape, torch.zeros(1, dtype=dtype)
    shaped = Problem(entry.expand(channels, vectors, antennas), entry.expand(channels, antennas, users))
    return l2box.load(name)._takes_kernel(shaped, soft=False)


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
        from l2box.kernel.admm.tasks import across_channels
        stats = across_channels.dispatchers["float32"].stats
        print(len(stats.cache_hits), len(stats.cache_misses))
    """
    assert run(code).split() == ["False", "1", "0"]


@pytest.mark.parametrize("compiled", [False, True])
def test_compilation_waits_for_work_that_repays_it(monkeypatch, compiled):
    monkeypatch.setattr(launch, "is_compiled", lambda *_: compiled)
    assert not takes_kernel(SMALL)
    assert takes_kernel(MEDIUM) == compiled
    assert takes_kernel(LARGE)
    assert takes_kernel(SMALL)
    assert not takes_kernel(SMALL, torch.complex128)


def test_many_small_calls_add_up(monkeypatch):
    monkeypatch.setattr(launch, "is_compiled", lambda *_: False)
    assert [takes_kernel(SMALL) for _ in range(1000)][::999] == [False, True]


def test_a_repeatable_choice_ignores_earlier_calls():
    takes_kernel(LARGE)
    with repeatable():
        assert not takes_kernel(SMALL)
        assert takes_kernel(MEDIUM, torch.complex128)


@pytest.mark.parametrize("shape", [(1, 1, 512, 512), (64, 1, 8192, 2048)])
def test_empty_lanes_and_huge_workspaces_are_left_to_torch(shape):
    takes_kernel(LARGE)
    assert not takes_kernel(shape)


def test_gradients_keep_the_torch_path(monkeypatch):
    monkeypatch.setattr(backend, "PATIENCE_UNCOMPILED", 0)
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
@pytest.mark.parametrize(
    "spec", ["l2box:iterations=1:backend=kernel", "l2box:iterations=1:backend=torch", "general", "mmse:backend=kernel"]
)
def test_ten_times_the_vectors_need_no_more_memory(monkeypatch, each, spec):
    monkeypatch.setattr("l2box.problem.CHUNK_BYTES", 2**18)
    detector = l2box.load(spec)

    def need(vectors):
        batch = l2box.Link(16, 8, vectors_per_channel=each).draw(vectors, 20)
        detector(*batch[:3])
        return working_bytes(lambda: detector(*batch[:3]))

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

    def loop(start, stop, met):
        met[0] = met[0] or meeting.wait() + 1
        done.extend(range(start, stop))

    threads.run_tasks(SimpleNamespace(ready=lambda *_: loop), "float32", 50, 1e7, lambda: [0])
    assert sorted(done) == list(range(50))

    def interrupted(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        threads.run_tasks(SimpleNamespace(ready=lambda *_: interrupted), "float32", 50, 1e7, list)


def filler(folder, body="out[start:stop] = 7"):
    source, scope = folder / "fill.py", {"__name__": "os"}
    source.write_text(f"def fill(start, stop, out):\n    {body}\n")
    exec(compile(source.read_text(), source, "exec"), scope)
    return scope["fill"]


def fills(function):
    out = np.zeros(1)
    jit.EntryPoint(function).ready("float64", out)(0, 1, out)
    return out[0] == 7


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_unwritable_sources_are_cached_elsewhere_or_not_at_all(tmp_path, monkeypatch, home_is_writable):
    # A file where a folder is needed stops even the superuser.
    (tmp_path / "__pycache__").touch()
    home = tmp_path / ("home" if home_is_writable else "__pycache__")
    for name in ("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(home))
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    fill = filler(tmp_path)
    assert fills(fill)
    assert jit.EntryPoint(fill).is_compiled("float64") == home_is_writable
    assert not jit.EntryPoint(fill).is_compiled("float32")


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_compiled_again_and_replaced(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    fill = filler(tmp_path)
    assert fills(fill)
    (cached,) = tmp_path.glob(f"__pycache__/*.{suffix}")
    whole = cached.stat().st_size
    cached.write_bytes(cached.read_bytes()[: whole // 2])
    assert fills(fill) and fills(fill)
    assert cached.stat().st_size > whole // 2


def test_a_full_cache_is_done_without(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    assert fills(filler(tmp_path))


def test_code_that_does_not_compile_makes_the_kernel_unavailable(tmp_path):
    with pytest.raises(KernelUnavailable, match="Numba cannot compile"):
        fills(filler(tmp_path, "out.no_such_method()"))


def test_without_a_compiler_auto_warns_once_and_uses_torch():
    code = """if True:
        import warnings, torch, l2box
        y, h, n0, sent, *_ = l2box.Link(8, 4).draw(5, 40)
        with warnings.catch_warnings(record=True, action="always") as caught:
            print(all(torch.equal(l2box.load(name)(y, h, n0), sent) for name in ("general", "search", "general")))
        print(len(caught), caught[0].message)
        try:
            l2box.load("mmse", backend="kernel")(y, h, n0)
        except ValueError as error:
            print(error)
    """
    right, warning, refusal = run(code, NUMBA_DISABLE_JIT="1").splitlines()
    assert right == "True" and warning.startswith("1 ") and "using torch" in warning
    assert "NUMBA_DISABLE_JIT" in refusal


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names an x86 processor")
def test_256_bit_registers_give_the_same_answers(tmp_path):
    code = """if True:
        import torch, l2box
        from l2box.kernel.packs import PACK_BYTES
        batch = l2box.Link(23, 19, [4, 16] * 9 + [16]).draw(21, 14)
        prior = torch.randn(batch.bits.shape, generator=torch.Generator().manual_seed(0))
        pair = (l2box.load("general", [4, 16] * 9 + [16], backend=b, restarts=0) for b in ("kernel", "torch"))
        ours, theirs = (detector.detection(*batch[:3], prior=prior, soft=True) for detector in pair)
        torch.testing.assert_close(ours.estimate, theirs.estimate, rtol=0, atol=1e-2)
        torch.testing.assert_close(ours.llr, theirs.llr, rtol=1e-2, atol=1e-2)
        print(PACK_BYTES)
    """
    narrow = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert run(code, **narrow) == "32"


@pytest.mark.parametrize("name", ["mmse", "general"])
def test_a_large_call_still_rescales_and_checks_its_last_channel(name):
    detector, (y, h, n0, *_) = l2box.load(name, backend="kernel"), l2box.Link(32, 8).draw(300, 12)
    assert h.numel() >= backend.UNCHECKED_ENTRIES
    expected = detector(y, h, n0)
    for factor in (2.0**-60, 2.0**60):
        gain = torch.ones(300).index_fill(0, torch.tensor(299), factor)
        scaled = y * gain[:, None], h * gain[:, None, None], n0.double() * gain.double() ** 2
        assert torch.equal(detector(*scaled), expected)
    for bad in (torch.nan, torch.inf):
        h[299, 5, 3] = bad
        with pytest.raises(ValueError, match=r"h holds a NaN or infinity at index \(299, 5, 3\)"):
            detector(y, h, n0)


def test_mmse_keeps_the_gradient_for_n0_in_a_call_that_would_be_fused():
    y, h, n0, *_ = l2box.Link(64, 16).draw(4000, 15)
    detector = l2box.load("mmse")
    assert detector.runs_fused(4000, 1, 64, 16)
    with repeatable():
        assert detector.estimate(y, h, n0.clone().requires_grad_()).requires_grad
    with pytest.raises(ValueError, match="no gradients"):
        l2box.load("mmse", backend="kernel").estimate(y, h, n0.requires_grad_())
