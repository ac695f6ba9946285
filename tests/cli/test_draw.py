import json

import numpy as np
import pytest
import scipy.io

from l2box import Link
from l2box.cli.main import main

SMALL = ["--antennas", "7", "--users", "3", "--qam", "64", "--vectors", "10"]


def test_the_file_holds_the_links_test_draws(tmp_path):
    out = tmp_path / "a.npz"
    flags = ["--channel", "rician:k=2", "--estimation-error", "-20", "--snr", "-3", "--seed", "4"]
    assert main(["draw", *SMALL, *flags, "--out", str(out)]) == 0
    batch = Link(7, 3, 64, "rician:k=2", estimation_error=-20).draw(10, -3, 4, stream="test")
    with np.load(out) as file:
        for name, expected in zip(("y", "h", "n0", "sent", "bits", "true_h"), batch, strict=True):
            np.testing.assert_array_equal(file[name], expected.numpy())
        assert json.loads(file["settings"].item())["channel"] == "rician:k=2"


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("order", ["first", "last"])
@pytest.mark.parametrize("each", ["1", "5"])
def test_detect_reads_what_draw_writes(tmp_path, capsys, suffix, order, each):
    drawn, detected = (str(tmp_path / f"{name}{suffix}") for name in ("drawn", "detected"))
    flags = ["--snr", "50", "--batch-axis", order, "--vectors-per-channel", each]
    assert main(["draw", *SMALL, *flags, "--out", drawn]) == 0
    assert main(["detect", drawn, "--detector", "mmse", "--out", detected]) == 0
    assert not capsys.readouterr().err
    if suffix == ".mat":
        sent, found = scipy.io.loadmat(drawn), scipy.io.loadmat(detected)
    else:
        with np.load(drawn) as first, np.load(detected) as second:
            sent, found = dict(first), dict(second)
    np.testing.assert_allclose(found["symbols"], sent["sent"], rtol=1e-6)
    np.testing.assert_array_equal(found["bits"], sent["bits"], strict=True)
    assert sent["y"].shape[0 if order == "last" else -1] == 7


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--snr", "10:12"], "snr must be a finite number"),
        (["--vectors", "0"], "vectors must be at least 1"),
        (["--vectors", "1e12"], "the limit is"),
        (["--vectors-per-channel", "3"], "must be a multiple"),
    ],
)
def test_refusals(tmp_path, capsys, flags, message):
    assert main(["draw", *SMALL, *flags, "--out", str(tmp_path / "a.npz")]) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
