import math
import pickle

import numpy as np
import pytest
import torch

from l2box import Link
from l2box.link.channels import pick
from l2box.link.seeds import STREAMS, generator_for

MODELS = ["rayleigh", "awgn", "kronecker:rx=0.7:tx=0.4", "rician:k=3"]


def power(x):
    return x.abs().square()


@pytest.mark.parametrize("channel", MODELS)
def test_models_have_unit_power_and_the_snr_is_per_antenna(channel):
    batch = Link(7, 3, channel=channel).draw(20_000, 10 * math.log10(30))
    signal = (batch.h @ batch.symbols[..., None])[..., 0]
    assert power(batch.h).mean() == pytest.approx(1, rel=0.02)
    assert batch.n0 == pytest.approx(torch.full((20_000,), 0.1))
    assert power(batch.y - signal).mean() == pytest.approx(0.1, rel=0.02)
    assert power(signal).mean() == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize("channel", MODELS)
def test_a_draw_depends_on_its_arguments_alone(channel):
    link = Link(7, 3, channel=channel, power_spread=6, estimation_error=-20)
    state = torch.get_rng_state()
    first = link.draw(5, (0, 20), generator_for(3, "train", 8), stream="train")
    other = link.draw(5, (0, 20), generator_for(3, "train", 9), stream="train")
    again = pickle.loads(pickle.dumps(link)).draw(5, (0, 20), generator_for(3, "train", 8), stream="train")
    assert all(torch.equal(a, b) for a, b in zip(first, again, strict=True))
    assert not torch.equal(first.y, other.y)
    assert torch.equal(state, torch.get_rng_state())


def test_no_two_streams_share_a_generator_seed():
    seeds = [
        generator_for(seed, name, index).initial_seed() for name in STREAMS for seed in (0, 1) for index in range(50)
    ]
    assert len({seed % 2**32 for seed in seeds}) == len(seeds)


def test_kronecker_covariance():
    h = Link(4, 3, channel="kronecker:rx=0.7:tx=0.4").draw(40_000, 10).h.flatten(1).numpy()
    rx, tx = (rho ** abs(np.subtract.outer(range(n), range(n))) for rho, n in ((0.7, 4), (0.4, 3)))
    np.testing.assert_allclose(h.T @ h.conj() / len(h), np.kron(rx, tx), atol=0.025)


@pytest.mark.parametrize("k", [0, 3, 100])
def test_rician_fourth_moment(k):
    h = Link(8, 4, channel=f"rician:k={k}").draw(10_000, 10).h
    assert power(h).square().mean() == pytest.approx((k**2 + 4 * k + 2) / (k + 1) ** 2, rel=0.02)


def test_a_pure_line_of_sight_is_a_plane_wave_from_inside_the_sector():
    h = Link(8, 4, channel="rician:k=1e10").draw(500, 10).h
    step = h[:, 1:] / h[:, :-1]
    assert (step - step[:, :1]).abs().max() < 1e-3
    assert (step.angle() / math.pi).abs().max() == pytest.approx(math.sin(math.pi / 3), abs=0.005)


def test_power_control_comes_before_the_spread():
    controlled = Link(7, 3, channel="rician", power_control=True).draw(50, 10).h
    torch.testing.assert_close(power(controlled).mean(1), torch.ones(50, 3))
    gains = power(Link(7, 3, power_control=True, power_spread=12).draw(3000, 10).h).mean(1)
    torch.testing.assert_close(gains.mean(1), torch.ones(3000))
    assert 11.5 < (10 * (gains.amax(1) / gains.amin(1)).log10()).max() < 12.001


def test_the_estimation_error_reaches_the_receiver_only():
    batch = Link(7, 3, estimation_error=-10).draw(5000, 10)
    assert power(batch.h - batch.true_h).mean() == pytest.approx(0.1, rel=0.03)
    assert torch.equal(batch.y, Link(7, 3).draw(5000, 10).y)


def test_vectors_that_share_a_channel():
    batch = Link(7, 3, vectors_per_channel=4).draw(8, 200, dtype=torch.complex128)
    assert (batch.y.shape, batch.h.shape, batch.n0.shape) == ((2, 4, 7), (2, 1, 7, 3), (2, 4))
    torch.testing.assert_close(batch.y, (batch.h @ batch.symbols[..., None])[..., 0])


def test_picks_are_distinct_and_uniform_in_every_place():
    chosen = pick(20_000, 3, 5, torch.Generator().manual_seed(0))
    assert (chosen.sort().values.diff() > 0).all()
    for place in chosen.T:
        assert place.bincount().tolist() == pytest.approx([4000] * 5, rel=0.06)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ("raleigh", "did you mean 'rayleigh'"),
        ("rayleigh:k=3", "unknown rayleigh option 'k'"),
        ("kronecker:rx=1.5", "rx must be between 0 and 1"),
        ("kronecker:0.6", "name=value"),
        ("rician:k=-3", "not dB"),
        ("awgn", "an antenna for each user"),
        ("absent.mat", "absent.mat does not exist"),
        ("umi:rows=3", "rows must divide"),
        (None, "a model's name or a file's path"),
    ],
)
def test_bad_channels(channel, message):
    with pytest.raises(ValueError, match=message):
        Link(4, 6, channel=channel)


def test_an_oversized_draw_is_refused_before_allocation():
    with pytest.raises(ValueError, match="the limit is"):
        Link(128, 128).draw(10**9, 10)
