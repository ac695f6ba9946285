from pathlib import Path

import numpy as np
import pytest

import l2box
from l2box.plots import ber_curves

FIXTURE = Path(__file__).parents[1] / "data" / "results_v1.json"


@pytest.mark.parametrize("rate", ["ber", "ser"])
def test_rates_and_intervals_are_where_the_counts_put_them(rate):
    low, high, _ = l2box.Results.load(FIXTURE).curve("mmse")
    (axes,) = ber_curves(FIXTURE, rate=rate, labels={"mmse": "MMSE"}).axes
    curve, _, *bound = axes.lines
    assert curve.get_label() == "MMSE"
    np.testing.assert_array_equal(
        curve.get_xydata(), [[8, getattr(low, rate)], [14, getattr(high, rate)], [40, np.nan]]
    )
    bars = [tuple(segment[:, 1]) for segment in axes.collections[0].get_segments()]
    assert bars == [getattr(point, f"{rate}_interval") for point in (low, high)]
    assert [line.get_ydata()[0] for line in bound] == ([low.one_user_ber] if rate == "ber" else [])


@pytest.mark.parametrize("dpi", [72, 300])
def test_points_without_errors_are_under_the_scale_and_apart(dpi):
    results = l2box.ber(dict.fromkeys("ab", l2box.load("zf")), l2box.Link(4, 2), [0, 60], max_vectors=20)
    figure = ber_curves(results)
    figure.set_dpi(dpi)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    marks = [line for line in axes.lines if line.get_markerfacecolor() == "none"]
    assert [(list(mark.get_xdata()), mark.get_color()) for mark in marks] == [
        ([60], line.get_color()) for line in axes.lines[:2]
    ]
    first, second = (mark.get_window_extent() for mark in marks)
    assert axes.bbox.y0 > first.y1 > first.y0 > second.y1 > second.y0 > axes.spines["bottom"].get_window_extent().y1
    assert axes.get_xlim()[1] > 60 and [text.get_text() for text in axes.texts] == ["no errors"]


def test_files(tmp_path):
    for name in ("a.png", "a.pdf"):
        ber_curves(FIXTURE, tmp_path / name)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    pdf = (tmp_path / "a.pdf").read_bytes()
    assert pdf.startswith(b"%PDF")
    assert b"/Type3" not in pdf
    with pytest.raises(ValueError, match="already exists"):
        ber_curves(FIXTURE, tmp_path / "a.png")


def test_one_point_without_errors_and_a_bound_of_zero(tmp_path):
    results = l2box.ber({"mmse": l2box.load("mmse")}, l2box.Link(2, 2, 16, "awgn"), 80, max_vectors=10)
    (axes,) = ber_curves(results, tmp_path / "a.png").axes
    bottom, top = axes.get_ylim()
    assert 0 < bottom < results.points[0].ber_interval[1] < top


@pytest.mark.parametrize(
    ("options", "message"),
    [({"rate": "fer"}, "rate must be"), ({"labels": {"mmes": "x"}}, "did you mean 'mmse'"), ({"path": "a.gif"}, "png")],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        ber_curves(FIXTURE, **options)


def test_names_stay_text_and_only_a_given_label_may_be_mathematics(tmp_path):
    names, zf = ["a_$b_$c", "$x$", "_hidden", "plain"], l2box.load("zf")
    results = l2box.ber(dict.fromkeys(names, zf), l2box.Link(2, 2), 5, max_vectors=10)
    results.settings["link"]["channel"] = "$_$.npz"
    labels = {name: name for name in names} | {"plain": r"$\ell_2$"}
    texts = ber_curves(results, tmp_path / "a.svg", labels=labels).axes[0].get_legend().get_texts()
    assert [(text.get_text(), text.get_parse_math()) for text in texts[:4]] == [
        (label, label == r"$\ell_2$") for label in labels.values()
    ]
    ber_curves(results, tmp_path / "b.svg", labels={"plain": "a_$b_$c"}, title="a_$b_$c")
    assert (tmp_path / "b.svg").read_text().count("a_$b_$c") == 2
