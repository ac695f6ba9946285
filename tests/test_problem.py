"""Covariances, priors and lists of orders, for every detector."""

import math

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import l2box
from l2box.baselines.linear import Mmse
from l2box.catalog.kinds import DETECTORS

NAMES = [name for name in DETECTORS if name != "taser"]


def coloured(lead=(), antennas=6, seed=0):
    root = torch.randn(*lead, antennas, antennas, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))
    return 0.02 * root @ root.mH + 0.01 * torch.eye(antennas)


def draw(each=4):
    return l2box.Link(6, 3, vectors_per_channel=each).draw(12, 15, dtype=torch.complex128)


@pytest.mark.parametrize("name", [*NAMES, "general"])
@pytest.mark.parametrize("lead", [(), (3, 1), (1, 4), (3, 4)])
def test_a_covariance_gives_the_answer_of_the_whitened_problem(name, lead):
    detector, (y, h, *_), covariance = l2box.load(name), draw(), coloured(lead)
    values, vectors = np.linalg.eigh(covariance.numpy())  # another root than the product's
    root = torch.tensor(vectors.conj().mT / np.sqrt(values)[..., None])
    white = (root @ y[..., None])[..., 0], root @ h, 1.0
    assert torch.equal(detector(y, h, covariance=covariance), detector(*white))
    if detector.has_llr:
        torch.testing.assert_close(
            detector.llr(y, h, covariance=covariance), detector.llr(*white), rtol=1e-5, atol=1e-5
        )


def test_a_variance_for_each_antenna_a_prepared_channel_and_chunks_agree(monkeypatch):
    detector, (y, h, *_), variances = l2box.load("l2box"), draw(), np.linspace(0.01, 1, 6)
    expected = detector.llr(y, h, covariance=np.diag(variances))
    torch.testing.assert_close(detector.llr(y, detector.prepare(h), covariance=variances), expected)
    each, last = coloured((3, 4)), detector.trace(y, h, covariance=variances)[-1]
    torch.testing.assert_close(last.estimate, detector.estimate(y, h, covariance=variances))
    whole = detector.llr(y, h, covariance=each)
    monkeypatch.setattr("l2box.detector.chunks.CHUNK_BYTES", 1)
    torch.testing.assert_close(detector.llr(y, h, covariance=each), whole)


@pytest.mark.parametrize(
    ("base", "name"), [*((l2box.Detector, call) for call in ("forward", "estimate", "llr")), (Mmse, "solve")]
)
def test_a_method_that_sweeps_would_pass_by_is_refused(base, name):
    with pytest.raises(TypeError, match=rf"Mine .*{name}.* run"):
        type("Mine", (type("Mixin", (), {name: lambda *_: None}), base), {})
    with pytest.raises(TypeError, match=rf"Mine .*{name}.* run"):
        type("Mine", (base,), {name: lambda self, y, h, n0: y})


def spoilt(change):
    covariance = coloured((3, 4))
    covariance[2, 1] = change(covariance[2, 1])
    return covariance


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"covariance": spoilt(lambda s: -s)}, r"not positive definite at index \(2, 1\)"),
        ({"covariance": spoilt(lambda s: s[:, :1] @ s[:1])}, r"not positive definite at index \(2, 1\)"),
        ({"covariance": spoilt(lambda s: s.tril())}, "not Hermitian"),
        ({"covariance": spoilt(lambda s: s * math.nan)}, r"covariance holds a NaN or infinity at index \(2, 1, 0"),
        ({"covariance": [1, 1, 1, 0, 1, 1]}, "variance is not positive"),
        ({"covariance": np.eye(5)}, r"covariance must be \(6,\)"),
        ({"covariance": 0.1}, r"covariance must be \(6,\)"),
        ({"covariance": coloured((4,))}, "leading axes"),
        ({"covariance": coloured(), "n0": 0.1}, "not both"),
        ({"n0": 0.1, "prior": np.zeros((3, 4, 3, 2))}, r"prior must have the LLRs' shape .*\(3, 4, 3, 4\)"),
        (
            {"n0": 0.1, "prior": np.full((3, 4, 3, 4), math.nan)},
            r"prior holds a NaN or infinity at index \(0, 0, 0, 0\)",
        ),
        ({"n0": 0.1, "prior": np.zeros((3, 4, 3, 4), complex)}, "must be real"),
    ],
)
def test_a_bad_covariance_or_prior_is_named(keywords, message, monkeypatch):
    monkeypatch.setattr("l2box.detector.chunks.CHUNK_BYTES", 1)
    with pytest.raises(ValueError, match=message):
        l2box.load("mmse").llr(*draw()[:2], **keywords)


@pytest.mark.parametrize("name", NAMES)
def test_what_a_detector_cannot_do_is_refused_by_name(name):
    detector, batch = l2box.load(name), draw()
    if not detector.takes_prior:
        with pytest.raises(ValueError, match=f"{name} takes no prior"):
            detector(*batch[:3], prior=0.0 * batch.bits)
    with pytest.raises(ValueError, match="qam lists 2 orders, but there are 3 users"):
        l2box.load(name, [16, 16])(*batch[:3])
    if not detector.takes_mixed_orders:
        with pytest.raises(ValueError, match=f"{name} needs one QAM order"):
            l2box.load(name, [4, 16, 16])


def test_symbols_and_llrs_come_from_one_solve():
    class Counting(type(l2box.load("mmse"))):
        calls = 0

        def run(self, problem, *, soft):
            self.calls += 1
            return super().run(problem, soft=soft)

    detector, batch = Counting(), draw()
    found = detector.detection(*batch[:3], soft=True)
    assert detector.calls == 1
    assert torch.equal(found.estimate, detector.estimate(*batch[:3])) and torch.equal(
        found.llr, detector.llr(*batch[:3])
    )


def test_a_tensor_on_an_apple_gpu_is_refused_in_a_sentence(monkeypatch):
    batch = l2box.Link(4, 2).draw(3, 10)
    monkeypatch.setattr(torch.Tensor, "is_mps", True)
    with pytest.raises(ValueError, match=r"[yh] is on an Apple GPU: .* use the CPU"):
        l2box.load("ep")(*batch[:3])


class Tf32(TorchDispatchMode):
    """Rounds the factors of each single-precision product to ten bits, whenever a GPU would."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__ in ("mm", "bmm") and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = [self.rounded(each) if each.dtype.to_real() == torch.float32 else each for each in args]
        return operation(*args, **kwargs or {})

    @staticmethod
    def rounded(array):
        array = array.resolve_conj().contiguous()
        return (array.view(torch.int32) & -(2**13)).view(array.dtype)


@pytest.mark.parametrize("name", ["general:backend=torch", "ep", "unfolded:backend=torch", "oampnet"])
@pytest.mark.parametrize("switch", ["older", "newer"])
def test_tf32_changes_no_answer_and_stays_switched_on(name, switch):
    y, h, n0, *_ = l2box.Link(8, 8, 256).draw(20, 36)
    detector, covariance = l2box.load(name, 256), n0[0] * (torch.eye(8) + 0.05)
    exact = detector.llr(y, h, covariance=covariance)
    try:
        if switch == "older":
            torch.set_float32_matmul_precision("high")
        else:
            torch.backends.cuda.matmul.fp32_precision = "tf32"
        with Tf32():
            found, product = detector.llr(y, h, covariance=covariance), h.mH @ h
        assert switch == "newer" or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(found, exact, rtol=1e-3, atol=1e-2)
    assert not torch.allclose(product, h.mH @ h, atol=1e-4)
