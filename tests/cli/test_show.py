"""Schedules and errors by layer, as figures and tables for a paper."""

import csv

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import l2box
from l2box.cli.main import main


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(name):
    with open(name, newline="") as file:
        return list(csv.DictReader(file))


def test_the_table_holds_each_checkpoints_penalties(tmp_path):
    names = ["64x16-16qam", "64x32-16qam"]
    assert main(["show", *names, "--labels", "64x16-16qam=Short", "--table", "s.csv", "--plot", "s.pdf"]) == 0
    table, (short, long) = rows("s.csv"), (l2box.load(name).penalties() for name in names)
    assert [float(row["Short rho_box q2"]) for row in table[:10]] == pytest.approx(short[0][:, 1].tolist(), rel=1e-6)
    assert float(table[-1]["64x32-16qam rho_sphere q1"]) == pytest.approx(long[1][-1, 0].item(), rel=1e-6)
    assert table[-1]["Short rho_box q2"] == "" and (tmp_path / "s.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("suffix", "head"), [("tex", r"a\_b $\rho_{1,2}$"), ("md", r"a\_b rho\_box q2"), ("dat", "a-b-rho-box-q2")]
)
def test_each_format_names_its_columns(suffix, head, tmp_path):
    l2box.export.schedule_table({"a_b": l2box.Unfolded(layers=2, rho_box=[1, 0.125])}, f"s.{suffix}")
    text = (tmp_path / f"s.{suffix}").read_text()
    assert head in text and text.count("1.250000e-01" if suffix == "dat" else "0.125") == 2


@pytest.mark.parametrize("models", ["16x16-16qam", "general", ["64x32-16qam", "ps-admm"]])
def test_no_legend_lies_over_the_data(models):
    figure = l2box.plots.schedule(models)
    FigureCanvasAgg(figure).draw()
    (legend,) = figure.legends
    assert not any(legend.get_window_extent().overlaps(axes.get_window_extent()) for axes in figure.axes)


def test_refusals_name_the_cause_and_write_nothing(tmp_path, capsys):
    (tmp_path / "mine.csv").write_text("mine")
    for words, message in (
        ("64x32-16qam-oampnet --plot s.png", "has no schedule"),
        ("64x32-16qam --plot s.png --table mine.csv", "already exists"),
        ("64x32-16qam 64x32-16qam --plot s.png", "two curves"),
    ):
        assert main(["show", *words.split()]) == 1 and message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["mine.csv"]


def test_a_table_can_hold_the_errors_by_layer():
    flags = "--antennas 8 --users 6 --snr 12,14 --max-vectors 100 --by-layer --out r.json --table a.csv"
    assert main(["ber", "l2box:iterations=3", "admin", "mmse", *flags.split()]) == 0
    assert main(["plot", "r.json", "--by-layer", "--table", "b.csv", "--out", "b.png"]) == 0
    table, point = rows("a.csv"), l2box.Results.load("r.json").curve("admin")[1]
    assert (
        table == rows("b.csv") and tuple(int(row["admin at 14 dB errors"]) for row in table) == point.layer_bit_errors
    )
    assert float(table[0]["admin at 14 dB BER"]) == pytest.approx(point.layer_bit_errors[0] / point.bits)
