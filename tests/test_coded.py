import math
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "coded.py"))


def test_information_is_that_of_a_binary_symmetric_channel():
    bits = torch.arange(1000) % 2
    llr = (2 * bits - 1) * math.log(9) * torch.where(torch.arange(1000) < 100, -1, 1)
    assert SCRIPT["information_per_bit"](llr, bits) == pytest.approx(1 + 0.1 * math.log2(0.1) + 0.9 * math.log2(0.9))


def test_the_crossing_is_interpolated_and_never_extrapolated():
    errors = np.array([900, 500, 1000 / 82]) * 1000  # odds of 9, 1 and 1/81
    assert SCRIPT["crossing"]([0, 1, 3], errors, 10**6) == pytest.approx(2, abs=1e-3)
    assert math.isnan(SCRIPT["crossing"]([0, 1], errors[:2], 10**6))


def test_codewords_pass_through_the_link_and_a_weaker_detector_needs_more_snr(capsys):
    flags = "--antennas 6 --users 6 --vectors-per-channel 2 --snr 60 --frames 1 --coded-frames 1 --coded-snr 10:4:30"
    SCRIPT["main"](["zf", "ep", *flags.split()])
    printed = capsys.readouterr().out
    assert "| `ep` | 1.0000 |" in printed
    assert re.search(r"\| `zf` \| 6 \|.* 0 \|", printed)
    assert float(re.search(r"([+-][\d.]+) dB from ep", printed)[1]) > 1
