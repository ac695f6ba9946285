"""`SionnaDetector` on whole slots: priors, symbol logits, repeated channels and torch.compile."""

import numpy as np
import pytest
import torch

import l2box
from l2box.baselines.linear import Mmse
from l2box.link.sionna_import import import_sionna
from l2box.sionna import SionnaDetector

DOUBLE = {"precision": "double"}


@pytest.fixture(scope="module")
def phy():
    return import_sionna("the test")


def normal(*shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def grid(symbols):
    """(y, h, s) for 2 slots of 3 subcarriers at 5x3. OFDM symbol n has the channel numbered `symbols[n]`."""
    h, root = normal(2, 14, 3, 5, 3)[:, symbols], normal(2, 14, 3, 5, 2)[:, symbols]
    return normal(2, len(symbols), 3, 5), h, root @ root.mH + torch.eye(5)


class Counting(Mmse):
    """Counts the channels that it is given to factorise."""

    channels = 0

    def run(self, problem, *, soft):
        self.channels += len(problem.h)
        return super().run(problem, soft=soft)


@pytest.mark.parametrize(
    ("symbols", "factorised"),
    [([0] * 14, 1), ([0] * 5 + [1] * 9, 2), ([0] * 4 + [1] + [0] * 3, 3), ([0, 1, 2, 3], 4), ([0], 1)],
)
@pytest.mark.parametrize("informed", [False, True])
def test_a_channel_that_repeats_is_factorised_once(phy, symbols, factorised, informed):
    y, h, s = grid(symbols)
    prior, counting = informed * normal(*y.shape[:-1], 3, 4, dtype=torch.float64), Counting()
    ours = SionnaDetector(counting)(y, h, s, prior if informed else None)
    theirs = phy.mimo.MMSEPICDetector("bit", "app", 1, "qam", 4, **DOUBLE)(y, h, s, prior)
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    assert counting.channels == 6 * factorised


@pytest.mark.parametrize("part", [1, 2], ids=["h", "s"])
def test_a_repeat_is_not_assumed_from_one_entry(phy, part):
    inputs = grid([0] * 4)
    inputs[part][1, 3, 2, 2, 2] += 1
    theirs = phy.mimo.LinearDetector("lmmse", "bit", "app", "qam", 4, **DOUBLE)(*inputs)
    np.testing.assert_allclose(SionnaDetector(l2box.load("mmse"))(*inputs), theirs, atol=1e-5)


def test_each_copy_of_a_channel_gets_its_own_gradient():
    y, h, s = grid([0] * 4)
    (gradient,) = torch.autograd.grad(SionnaDetector(l2box.load("mmse"))(y, h.requires_grad_(), s)[:, 2].sum(), h)
    assert gradient[:, 2].all() and not gradient[:, [0, 1, 3]].any()


def test_a_fault_in_a_later_run_is_named_by_the_callers_index():
    y, h, s = grid([0] * 3 + [1] * 3)
    s[1, 3:, 2] *= -1
    with pytest.raises(ValueError, match=r"not positive definite at index \(1, 3, 2\)"):
        SionnaDetector(l2box.load("mmse"))(y, h, s)


@pytest.mark.parametrize(("output", "prior_shape"), [("bit", (-1,)), ("symbol", (12, 16))])
def test_it_serves_in_the_ofdm_detector_with_prior(phy, output, prior_shape):
    layout = phy.ofdm.ResourceGrid(4, 4, 30e3, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1], **DOUBLE)
    streams = phy.mimo.StreamManagement(np.ones((1, 2), int), 1)
    prior = normal(3, 2, 1, 48 if output == "bit" else 192, dtype=torch.float64).unflatten(-1, prior_shape)
    inputs = normal(3, 1, 5, 4, 4), normal(3, 1, 5, 2, 1, 1, 4).repeat(1, 1, 1, 1, 1, 4, 1), prior
    wrapped = SionnaDetector(l2box.load("mmse"), output)
    ours = phy.ofdm.OFDMDetectorWithPrior(wrapped, output, layout, streams, "qam", 4, **DOUBLE)
    theirs = phy.ofdm.MMSEPICDetector(output, "app", layout, streams, 1, "qam", 4, **DOUBLE)
    noise = torch.tensor(0.01), torch.tensor(0.3)
    np.testing.assert_allclose(ours(*inputs, *noise), theirs(*inputs, *noise), atol=1e-5)


def test_symbol_logits_number_each_users_points_as_sionna_does(phy):
    orders, sent = [16, 4, 64], [13, 2, 41]
    points = [phy.mapping.qam(order.bit_length() - 1)[index] for order, index in zip(orders, sent, strict=True)]
    h, s = normal(5, 3), 1e-3 * torch.eye(5)
    y = h @ torch.tensor(points, dtype=h.dtype)
    by_bit, by_symbol = (SionnaDetector(l2box.load("ep", orders), output) for output in ("bit", "symbol"))
    logits = by_symbol(y, h, s)
    assert logits.argmax(-1).tolist() == sent
    assert logits.isfinite().sum(-1).tolist() == orders
    np.testing.assert_allclose(logits.exp().sum(-1), 1)
    # One output serves as the next prior, in either form.
    noisy = y, h, 1000 * s
    np.testing.assert_allclose(by_symbol(*noisy, by_symbol(*noisy)), by_symbol(*noisy, by_bit(*noisy)), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "prior", "message"),
    [
        ("mmse", torch.zeros(2, 1, 3, 3, 16), r"\(\.\.\., users, bits\) = \(\.\.\., 3, 4\)"),
        ("mmse", torch.zeros(2, 1, 4, 3, 4), "do not broadcast"),
        ("mmse", torch.full((3, 4), torch.nan), "prior holds a NaN"),
        ("vamp", torch.zeros(3, 4), "vamp takes no prior"),
    ],
)
def test_a_bad_prior(name, prior, message):
    with pytest.raises(ValueError, match=message):
        SionnaDetector(l2box.load(name))(*grid([0]), prior)


def test_it_runs_inside_a_compiled_model():
    detector = SionnaDetector(l2box.load("l2box", backend="torch"))

    def model(y, h, s):
        return detector(2 * y, h, s).tanh()

    inputs = grid([0] * 4)
    torch.testing.assert_close(torch.compile(model, backend="eager")(*inputs), model(*inputs))
