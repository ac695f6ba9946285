"""Converters of few bits, in links, sweeps, files and training."""

import numpy as np
import pytest
import torch

import l2box
from l2box.catalog.links import link_for
from l2box.cli.main import main
from l2box.link.converter import best_converter
from l2box.link.draws import with_true_channel
from l2box.training.config import merge
from l2box.training.data import Examples, snr_of

# The best uniform quantiser's step and distortion: J. Max, "Quantizing for minimum distortion", 1960, table II.
PUBLISHED = {1: (1.596, 0.3634), 2: (0.9957, 0.1188), 3: (0.5860, 0.03744), 4: (0.3352, 0.01154)}
SLOTS = ["block:pilots=8:data=400", "nr:prbs=4"]


def power(x):
    return float(x.abs().square().mean())


def levels(y):
    """The most values that one antenna's real axes take, for (channels, vectors, antennas)."""
    return max(len(torch.view_as_real(each).unique()) for each in y.mT.flatten(0, 1))


@pytest.mark.parametrize("bits", PUBLISHED)
def test_the_distortion_on_gaussian_input_is_the_published_optimum(bits):
    step, distortion = PUBLISHED[bits]
    assert best_converter(bits)[1:] == pytest.approx((step, distortion), rel=5e-4)
    link = l2box.Link(16, 2, vectors_per_channel=20_000)  # at -40 dB, y is noise
    analogue, digital = (each.draw(40_000, -40).y for each in (link, link.varied(adc_bits=bits)))
    assert power(digital - analogue) / power(analogue) == pytest.approx(distortion, rel=0.01)
    assert levels(digital) == 2**bits


def test_each_further_bit_divides_the_distortion_by_nearly_four():
    distortions = np.array([best_converter(bits).distortion for bits in range(4, 17)])
    ratios = distortions[:-1] / distortions[1:]
    assert (np.diff(ratios) > 0).all() and ratios[0] > 3.2 and ratios[-1] < 4


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.parametrize("form", [{"vectors_per_channel": 400}, *({"slot": each} for each in SLOTS)])
def test_detectors_are_told_the_gain_and_the_distortion_that_there_are(bits, form):
    drawn = l2box.Link(12, 8, qam=64, adc_bits=bits, **form).draw(8000, 5)
    batch = with_true_channel(drawn) if "slot" in form else drawn
    signal = (batch.h @ batch.symbols[..., None])[..., 0]
    rest = batch.y - signal
    assert abs((rest * signal.conj()).mean()) < 0.02 * power(signal)
    assert power(rest) == pytest.approx(float(batch.n0.mean()), rel=0.04)


def test_an_estimation_error_passes_through_the_gain():
    link = l2box.Link(16, 8, vectors_per_channel=50, estimation_error=-5, adc_bits=1)
    batch = link.draw(20_000, 10)
    rest = batch.y - (batch.h @ batch.symbols[..., None])[..., 0]
    assert power(rest) == pytest.approx(float(link.assumed_noise(batch).mean()), rel=0.03)


@pytest.mark.filterwarnings("ignore:the array holds fewer")
def test_gain_control_serves_a_weak_antenna_as_well_as_a_strong_one():
    h = l2box.Link(2, 8).draw(1, 0).h * torch.tensor([[1.0], [0.01]])
    link = l2box.Link(2, 8, 64, h, vectors_per_channel=20_000)
    analogue, digital = (each.draw(20_000, 80).y[0].T for each in (link, link.varied(adc_bits=2)))
    assert [power(b - a) / power(a) for a, b in zip(analogue, digital, strict=True)] == pytest.approx([0.115] * 2, 0.1)


def test_subcarriers_are_quantised_as_samples_in_time():
    slots = l2box.Link(2, 2, slot="nr:prbs=1", adc_bits=1).draw_slots(1, 20)
    axes = torch.view_as_real(torch.fft.ifft(slots.y[0, ..., 0])).abs()
    assert float(axes.max()) == pytest.approx(float(axes.min()), rel=1e-4)


@pytest.mark.parametrize("form", [{}, {"slot": "block:pilots=4:data=12"}])
@pytest.mark.parametrize("code", [None, "ldpc:k=48:n=96:iterations=2"])
def test_a_sweep_loses_nothing_to_twelve_bits_and_much_to_one(form, code):
    def swept(bits):
        link, detectors = l2box.Link(8, 4, adc_bits=bits, **form), {"mmse": l2box.load("mmse")}
        (point,) = l2box.ber(detectors, link, 10, code=code, min_errors=0, max_vectors=1200)
        return point

    perfect, twelve, one = map(swept, (None, 12, 1))
    assert twelve.bit_errors == pytest.approx(perfect.bit_errors, rel=0.02)
    assert one.bit_errors > 2 * perfect.bit_errors > 200
    assert one.one_user_ber == pytest.approx(perfect.one_user_ber, rel=1e-4)


def test_a_sweep_records_its_converter_and_resumes_with_no_other(tmp_path, capsys):
    command = ["ber", "mmse", "--antennas=4", "--users=2", "--snr=9", "--max-vectors=10", f"--out={tmp_path}/a.csv"]
    assert main([*command, "--adc-bits=3"]) == 0 and "3-bit ADC" in capsys.readouterr().out
    assert main([*command, "--resume"]) != 0 and "adc_bits was 3 and is now None" in capsys.readouterr().err
    assert main([*command, "--resume", "--adc-bits=3"]) == 0


@pytest.mark.parametrize("bits", ["0", "17", "2.5", "many", "true"])
def test_other_numbers_of_bits_are_refused(bits, capsys):
    assert main(["ber", "mmse", "--adc-bits", bits]) != 0
    assert "adc_bits must be" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("flags", ["", "--vectors-per-channel=5", "--vectors-per-channel=5 --batch-axis=last"])
def test_a_drawn_file_states_each_vectors_noise(tmp_path, flags):
    command = f"draw --antennas=32 --users=4 --qam=4 --adc-bits=3 --snr=20 --vectors=30 {flags}"
    assert main([*command.split(), f"--out={tmp_path}/in.mat"]) == 0
    batch = l2box.Link(32, 4, 4, adc_bits=3, vectors_per_channel=5 if flags else 1).draw(30, 20)
    found = l2box.detect_file(tmp_path / "in.mat", tmp_path / "out.npz", detector="mmse")
    expected = l2box.load("mmse", 4).llr(*batch[:3])
    np.testing.assert_allclose(np.sort(np.ravel(found.llr)), np.sort(expected.ravel()), rtol=1e-3)


@pytest.mark.parametrize("snr", ["auto", 30])
@pytest.mark.parametrize("form", [{"vectors_per_channel": 200}, {"slot": SLOTS[0], "detector": "receiver"}])
def test_training_quantises_after_it_has_set_the_noise(snr, form):
    margin = {"margin": 1} if snr == "auto" else {}  # one SNR for a channel, and so one setting of the gain control

    def example(bits):
        config = merge({"antennas": 6, "users": 4, "snr": snr, "adc_bits": bits} | form | margin)
        return Examples(config, l2box.load("mmse")).training(0)

    perfect, coarse = example(None), example(2)
    assert levels(coarse.batch.y) == 4
    assert torch.equal(snr_of(coarse.batch), snr_of(perfect.batch))
    rest = coarse.batch.y - (coarse.batch.h @ coarse.batch.symbols[..., None])[..., 0]
    assert power(rest) == pytest.approx(float(coarse.n0.mean()), rel=0.1)


def test_a_checkpoint_remembers_its_converter(tmp_path):
    small = {"antennas": 4, "users": 2, "layers": 2, "steps": 1, "validation_channels": 2, "progress": False}
    trained = l2box.load(l2box.train(out=tmp_path, adc_bits=3, **small))
    assert [link_for([trained], **given).adc_bits for given in ({}, {"adc_bits": float("inf")})] == [3, None]
