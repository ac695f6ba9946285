import json

import pytest

import l2box
from l2box.cli.main import main
from l2box.evaluation import meters

QUICK = ["--seconds", "0", "--vectors", "8"]


def tables(capsys, *words):
    """For each title, the rows by detector."""
    assert main(["bench", *QUICK, *words]) == 0
    _, *blocks = capsys.readouterr().out.strip().split("\n\n")
    split = [block.splitlines() for block in blocks]
    return [(title, {row.split()[0]: row.split()[1:] for row in rows}) for title, *rows in split]


def test_each_checkpoint_runs_on_its_own_link_and_other_detectors_on_all(capsys):
    found = tables(capsys, "64x32-16qam", "64x16-16qam", "zf", "--peers", "none")
    assert [title.split(",")[0] for title, _ in found] == ["64x32", "64x16"]
    assert list(found[1][1]) == ["detector", "64x16-16qam", "zf", "mmse", "plain-mmse"]
    assert found[1][1]["mmse"][2] == found[1][1]["plain-mmse"][3] == "1.00"


def test_sizes_sharing_and_vectors_multiply(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(meters, "PRODUCT_SIZE", 16)
    plot = tmp_path / "speed.png"
    flags = ["--sizes", "4x2,6x3", "--sharing", "1,4", "--vectors", "4,8", "--peers", "none", "--plot", str(plot)]
    found = tables(capsys, "l2box:iterations=1", *flags)
    assert len(found) == 8
    assert [("share" in rows["detector"]) for _, rows in found[:4]] == [False, False, True, True]
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert main(["bench", "zf", *flags]) == 1
    assert "already exists" in capsys.readouterr().err


def test_the_peers_run_by_default_where_they_can(capsys):
    (_, tall), (_, wide) = tables(capsys, "mmse", "--sizes", "4x2,2x3", "--llr")
    assert list(tall)[1:-2] == ["sionna-lmmse", "sionna-ep", "sionna-kbest"]
    assert tall["sionna-lmmse"][4] == tall["sionna-ep"][5] == "1.0"
    assert "sionna-kbest" not in wide


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--sizes", "64"], "antennas x users"),
        (["--sizes", "0x4"], "antennas must be at least 1"),
        (["--sizes", "4x2", "--users", "2"], "not both"),
        (["--sharing", "2", "--vectors-per-channel", "2"], "not both"),
        (["--sharing", "3"], "multiple of vectors_per_channel"),
        (["--vectors", "many"], "--vectors must be a whole number"),
        (["--peers", "zf"], "unknown peer 'zf'"),
        (["--seconds", "-1"], "seconds must be"),
        (["--plot", "speed.txt"], "must end in"),
        (["--out", "speed.csv"], "must end in .json"),
        (["--out", f"{__file__}/speed.json"], "cannot write"),
    ],
)
def test_a_mistake_is_named(capsys, monkeypatch, words, message):
    monkeypatch.setattr(meters, "PRODUCT_SIZE", 16)
    assert main(["bench", "zf", "--peers", "none", *QUICK, *words]) == 1
    captured = capsys.readouterr()
    assert message in captured.err
    assert not captured.out


def test_the_file_holds_every_row_with_its_counts(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    words = ["l2box:backend=torch", "--sizes", "4x2,6x3", "--snr", "0", "--peers", "none", "--llr", "--out", "~/t.json"]
    found = tables(capsys, *words)
    content = json.loads((tmp_path / "t.json").read_text())
    assert content["settings"]["llr"]
    for (_, rows), saved in zip(found, content["benchmarks"], strict=True):
        assert [(row["detector"], row["soft"]) for row in saved["rows"]] == [
            ("l2box:backend=torch", True),
            ("mmse", True),
            ("plain-mmse", False),
        ]
        for row in saved["rows"]:
            assert rows[row["detector"]][-2:] == [str(row["bit_errors"]), "24"]
            assert float(rows[row["detector"]][1]) == pytest.approx(1e6 * row["seconds_per_vector"], abs=0.01)
        assert rows["l2box:backend=torch"][0] == rows["plain-mmse"][0] == "torch"
    assert main(["bench", *QUICK, *words]) == 1
    assert "already exists" in capsys.readouterr().err
    with pytest.raises(ValueError, match="times of l2box bench"):
        l2box.Results.load("~/t.json")
