import re
import warnings

import numpy as np
import pytest
from array_files import gaussian, transmit

from l2box.files.sample import take_sample
from l2box.files.shapes import Shapes
from l2box.files.variables import in_memory
from l2box.qam import Qam
from l2box.signals.covariance import check_noise
from l2box.signals.doubts import check_power, symbol_energy

SIZES = [(16, 4), (8, 8), (4, 6), (3, 1)]


def check_grid(y, h, n0, qam, grid):
    sample = take_sample(y, h * (qam.scale if grid == "integer" else 1), n0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        check_power(sample, qam, grid)
        check_noise(sample, False, False)
    return [str(each.message) for each in caught]


def axes_of(y, h):
    shapes = Shapes(in_memory(h), in_memory(y))
    return shapes.choose(shapes.candidates(), y, h).option


@pytest.mark.parametrize(("antennas", "users"), SIZES)
@pytest.mark.parametrize("qam", [4, 64])
def test_the_measured_energy_is_unbiased_and_has_the_stated_error(antennas, users, qam):
    readings = []
    for seed in range(0, 600, 3):
        h = gaussian(10, antennas, users, seed=seed) * np.geomspace(1, 3, users)
        y, _ = transmit(h, (10,), 2.0, qam, seed + 1)
        readings.append(symbol_energy(take_sample(y, h, np.array(2.0)), Qam(qam)))
    energies = [energy for energy, _ in readings]
    assert np.mean(energies) == pytest.approx(1, abs=3 * np.std(energies) / np.sqrt(len(energies)))
    assert np.std(energies) == pytest.approx(np.mean([variance(1) ** 0.5 for _, variance in readings]), rel=0.25)


@pytest.mark.parametrize("qam", [4, 16, 64, 256])
def test_unit_data_passes_and_integer_data_never_does(qam):
    rng = np.random.default_rng(qam)
    for seed in range(0, 300, 3):
        antennas, users = SIZES[rng.integers(len(SIZES))]
        vectors, gain = rng.choice([25, 200]), 10.0 ** rng.integers(-9, 9)
        h = gain * gaussian(rng.choice([1, vectors]), antennas, users, seed=seed)
        n0 = np.array(gain**2 * users * 10 ** -rng.uniform(0.8, 4))
        y, _ = transmit(h, (vectors,), n0, qam, seed + 1)
        known, scale = rng.random() < 0.5, Qam(qam).scale
        assert check_grid(y, h, n0 if known else None, Qam(qam), None) == []
        assert check_grid(y * scale, h, n0 * scale**2 if known else None, Qam(qam), "integer") == []
        with pytest.raises(ValueError, match=r"pass --grid integer$"):
            check_grid(y * scale, h, n0 * scale**2 if known else None, Qam(qam), None)


@pytest.mark.parametrize(("antennas", "users"), SIZES)
@pytest.mark.parametrize(("vectors", "snr_db"), [(1, 20), (3, 0), (300, -10)])
def test_unit_data_is_hardly_ever_refused_however_scarce_or_noisy(antennas, users, vectors, snr_db):
    refused = 0
    for seed in range(0, 180, 3):
        h, n0 = gaussian(vectors, antennas, users, seed=seed), np.array(users * 10 ** (-snr_db / 10))
        try:
            check_grid(transmit(h, (vectors,), n0, 16, seed + 1)[0], h, n0, Qam(16), None)
        except ValueError:
            refused += 1
    assert refused <= 1


def test_other_mismatches_are_named():
    h = gaussian(50, 16, 4)
    y, _ = transmit(h, (50,), 0.01, 64)
    with pytest.raises(ValueError, match="--grid integer --qam 64"):
        check_grid(y * np.sqrt(42), h, None, Qam(16), None)
    for wrong in (h.conj(), 1e3 * h, 1e-3 * h):
        with pytest.raises(ValueError, match="same units, with no transpose or conjugate"):
            check_grid(y, wrong, None, Qam(64), None)
    assert re.search(r"0.02\d+ times .* integer grid", check_grid(y, h, None, Qam(64), "integer")[0])
    assert re.search(r"4\d\S* times .* unit grid", check_grid(y * np.sqrt(42), h, None, Qam(64), "unit")[0])
    assert "times n0" in check_grid(y, h, np.array(0.1), Qam(64), None)[0]


def test_no_signal_and_no_noise_raise_no_doubt():
    h = gaussian(50, 16, 4)
    h[3] = 0
    y, _ = transmit(h, (50,), 0)
    assert check_grid(y.astype(np.complex64), h.astype(np.complex64), np.array(0.0), Qam(16), None) == []
    assert take_sample(y, 0 * h) is take_sample(y[:0], h[:0]) is None


@pytest.mark.parametrize(("antennas", "users"), SIZES)
@pytest.mark.parametrize("vectors", [2, 7, 100])
def test_a_transposed_channel_is_told_from_pages(antennas, users, vectors):
    for seed in range(0, 60, 3):
        h = gaussian(vectors, antennas, users, seed=seed)
        for n0 in (10, 0.01):
            y, _ = transmit(h, (vectors,), n0, seed=seed + 1)
            assert axes_of(y.T, np.moveaxis(h, 0, -1)) == ("bun,bn" if users > 1 else "bn,bn")
        if antennas > users > 1 and vectors > 2:
            assert axes_of(y, h.mT) == "nub,nb"
