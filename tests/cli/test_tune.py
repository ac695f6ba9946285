import l2box
from l2box.cli.main import main

SMALL = ["--antennas", "8", "--users", "6", "--vectors", "200", "--evaluations", "40"]


def test_stdout_is_a_detector_that_ber_takes(capsys):
    assert main(["tune", "ps-admm:iterations=8:rho=3", "--snr", "14:16", *SMALL]) == 0
    out, err = capsys.readouterr()
    tuned = l2box.load(out.strip())
    assert tuned.iterations == 8
    assert tuned.rho < 3
    assert "8x6, 16-QAM, rayleigh, 200 tuning vectors" in err
    assert "too few" not in err
    assert main(["ber", out.strip(), "--snr", "15", "--max-vectors", "50", *SMALL[:4]]) == 0


def test_too_few_errors_get_a_warning(capsys):
    assert main(["tune", "ep", "--snr", "60", *SMALL]) == 0
    out, err = capsys.readouterr()
    assert out == "ep:smoothing=0.9:initial_variance=1.0\n"
    assert "too few to tune on" in err


def test_a_detector_without_constants_is_refused(capsys):
    assert main(["tune", "kbest", "--snr", "10"]) == 1
    assert capsys.readouterr() == ("", "l2box tune: error: kbest has no constants to tune\n")
