"""The core's searches, gate and LLRs against the torch path."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch

import l2box
from l2box.evaluation.counts import information_per_bit
from l2box.qam import Qam

SIZES = [(1, 1), (3, 2), (4, 3), (9, 9), (5, 8), (16, 16), (22, 19), (40, 35), (12, 18)]
ORDERS = [2, 4, 16, 64, 256, 1024]
CHANNELS = {
    "full rank": lambda h: h,
    "equal columns": lambda h: h[..., [0, *range(h.shape[-1] - 1)]],
    "zero column": lambda h: h * (torch.arange(h.shape[-1]) != 1),
    "zero": lambda h: 0 * h,
}


def case(seed, kind="full rank", dtype=torch.complex128):
    """The orders, and a call's y, h, n0 and prior."""
    rng, (antennas, users) = np.random.default_rng(seed), SIZES[seed % len(SIZES)]
    orders = rng.choice(ORDERS, users).tolist() if rng.random() < 0.25 else int(rng.choice(ORDERS))
    link = l2box.Link(antennas, users, orders, "kronecker", vectors_per_channel=3, power_spread=6)
    batch = link.draw(18, 3 * np.log2(np.max(orders)) + rng.uniform(0, 12), seed, dtype=dtype)
    h = CHANNELS[kind](batch.h).contiguous()
    y = batch.y + ((h - batch.h) @ batch.symbols[..., None])[..., 0]
    n0 = batch.n0 * torch.tensor([1, 1, 0.3])  # so that some vectors of a channel share its factors, and some do not
    prior = torch.tensor(rng.normal(2 * batch.bits.numpy() - 1, 1.4)).to(n0) if rng.random() < 0.4 else None
    return orders, (y, h, n0, prior)


def both(spec, orders, call):
    pair = (l2box.load(spec, orders, backend=backend) for backend in ("kernel", "torch"))
    return [detector.detection(*call[:3], prior=call[3], soft=True) for detector in pair]


@pytest.mark.parametrize("seed", range(27))
@pytest.mark.parametrize("spec", ["general", "general:effort=fast", "search:k=3", "search:k=50", "mmse"])
def test_the_answers_and_the_work_agree(seed, spec):
    orders, call = case(seed + 27 * len(spec))
    (y, h, n0, prior), (core, reference), rounding = call, both(spec, orders, call), 0.0
    if h.shape[-1] > max(h.shape[-2], 16):  # overloaded layers magnify rounding, as torch shows beside itself
        rounding = float((both(spec, orders, (y.flip(-1), h.flip(-2), n0, prior))[1].llr - reference.llr).abs().max())
    torch.testing.assert_close(core, reference, rtol=1e-5, atol=1e-5 + 10 * rounding)


@pytest.mark.parametrize(
    ("antennas", "users", "order", "snr_db"),
    [
        *((4, 1, 256, 16), (4, 2, 16, 8), (4, 2, 64, 15), (4, 3, 1024, 33), (4, 4, 16, 14), (4, 4, 256, 26)),
        *((16, 8, 256, 24), (16, 8, 1024, 28), (12, 12, 64, 24), (16, 16, 4, 8), (20, 18, 16, 16), (48, 24, 64, 19)),
    ],
)
@pytest.mark.parametrize("effort", ["fast", "normal"])
def test_they_agree_in_single_precision_but_for_rare_ties(antennas, users, order, snr_db, effort):
    """Rounding can tip a gate or a list's last place, so one vector in fifty may differ."""
    batch = l2box.Link(antennas, users, order, "kronecker", vectors_per_channel=2).draw(200, snr_db)
    core, reference = both(f"general:effort={effort}", order, (*batch[:3], None))
    same_llrs = torch.isclose(core.llr, reference.llr, rtol=0.01, atol=0.01).all((-2, -1))
    same_estimates = torch.isclose(core.estimate, reference.estimate, atol=1e-3).all(-1)
    assert core.llr.dtype == torch.float32 and (same_llrs & same_estimates).sum() >= 196


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("spec", ["general", "l2box:search=16:restarts=1", "general:effort=best:search=8:restarts=1"])
def test_they_agree_without_n0(seed, spec):
    orders, (y, h, *_) = case(seed)
    core, reference = (l2box.load(spec, orders, backend=backend).estimate(y, h) for backend in ("kernel", "torch"))
    # Where rounding alone changes torch's own answer, there is none to agree with.
    nudged = l2box.load(spec, orders, backend="torch").estimate(y * (1 + 1e-12j), h)
    is_firm = (nudged - reference).abs().amax(-1) < 1e-3
    assert (~is_firm).sum() <= 1
    torch.testing.assert_close(core[is_firm], reference[is_firm], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seed", range(2, 9))
@pytest.mark.parametrize("kind", list(CHANNELS)[1:])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_core_finds_as_good_a_leaf_on_degenerate_channels(seed, kind, dtype):
    orders, (y, h, n0, _) = case(seed, kind, dtype)
    found = both("search:k=256", orders, (y, h, n0, None))
    # Leaves that tie are cut by rounding, so the two may part where the list overflows.
    core, reference = (float((y - (h @ each.estimate[..., None])[..., 0]).abs().square().median()) for each in found)
    assert core == pytest.approx(reference, rel=0.15) and found[0].llr.isfinite().all()
    assert l2box.load("general", orders).llr(y, h, n0).isfinite().all()


@pytest.mark.parametrize("seed", range(1, 9))
@pytest.mark.parametrize("kind", CHANNELS)
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.complex64, 2e-2), (torch.complex128, 1e-6)])
def test_the_linear_estimate_agrees_on_degenerate_channels(seed, kind, dtype, accuracy):
    torch.testing.assert_close(*both("mmse", *case(seed, kind, dtype)), rtol=accuracy, atol=accuracy)


@pytest.mark.parametrize("batch", [(1, 1), (37, 1), (1, 200), (19, 3)])
@pytest.mark.parametrize("snr_db", [10, 35, 90])
def test_mmse_in_single_precision_is_the_exact_one(batch, snr_db):
    link = l2box.Link(11, 7, 64, vectors_per_channel=batch[1], power_spread=30)
    y, h, n0, *_ = link.draw(batch[0] * batch[1], (snr_db, snr_db + 3 * (batch[1] == 3)))
    core = l2box.load("mmse", 64, backend="kernel").detection(y, h, n0, soft=True)
    exact = l2box.load("mmse", 64, backend="torch").detection(y.cdouble(), h.cdouble(), n0, soft=True)
    torch.testing.assert_close(core.estimate, exact.estimate.cfloat(), rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(core.llr, exact.llr.float(), rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("each", [1, 20])
@pytest.mark.parametrize("users", [2, 7, 24])
def test_results_do_not_depend_on_the_batch(each, users):
    link, detector = l2box.Link(25, users, vectors_per_channel=each), l2box.load("general")
    y, h, n0, *_ = link.draw(120, 17 if users > 16 else 6)
    whole = detector.detection(y, h, n0, soft=True)
    assert torch.equal(detector.estimate(y, h, n0), whole.estimate)
    h = h.expand(*y.shape, users).reshape(120, 25, users)
    for part in (slice(None), slice(7, 8), slice(3, None, 5)):
        found = detector.detection(y.view(120, 25)[part], h[part].contiguous(), n0.flatten()[part], soft=True)
        assert torch.equal(found.estimate, whole.estimate.view(120, users)[part])
        assert torch.equal(found.llr, whole.llr.view(120, users, 4)[part])


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 instructions")
@pytest.mark.parametrize("instructions", ["baseline", "avx2"])
def test_narrower_registers_give_the_same_answers(instructions):
    code = """if True:
        import torch, l2box
        for users in (7, 19):
            orders = ([4, 16] * 10)[:users]
            batch = l2box.Link(23, users, orders).draw(21, 10, dtype=torch.complex128)
            prior = torch.randn(batch.bits.shape, generator=torch.Generator().manual_seed(0))
            pair = (l2box.load("general", orders, backend=backend) for backend in ("kernel", "torch"))
            found = (detector.detection(*batch[:3], prior=prior, soft=True) for detector in pair)
            torch.testing.assert_close(*found, rtol=1e-5, atol=1e-5)
        print(l2box.bridge.native.library().l2box_instructions().decode())
    """
    environment = os.environ | {"L2BOX_INSTRUCTIONS": instructions}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    has_avx2 = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    assert done.stdout.strip() == (instructions if has_avx2 else "baseline")


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 instructions")
def test_the_widest_registers_are_used_unless_held_back():
    expected = {"AVX512": "avx512", "AVX2": "avx2"}.get(torch.backends.cpu.get_cpu_capability(), "baseline")
    assert l2box.bridge.native.library().l2box_instructions().decode() == expected


@pytest.mark.parametrize(
    ("effort", "users", "order", "snr_db"),
    [("normal", 2, [256, 4], 16), ("normal", 3, [64, 4, 4], 10), ("best", 4, 256, 38)],
)
def test_a_tree_serves_where_the_lists_windows_would_lose_information(effort, users, order, snr_db):
    batch = l2box.Link(4, users, order, "kronecker:rx=0.9:tx=0.9").draw(300, snr_db, dtype=torch.complex128)
    core, reference = both(f"general:effort={effort}", order, (*batch[:3], None))
    lists = l2box.load("general:effort=fast", order).llr(*batch[:3])
    torch.testing.assert_close(core.llr, reference.llr, rtol=1e-4, atol=1e-4)
    ours, theirs = (information_per_bit(each, batch.bits, Qam(order)) for each in (core.llr, lists))
    assert ours > theirs + 0.015
