import pytest

import l2box
from l2box.plots import paper


def test_run_times_draws_each_detectors_time_by_rising_size(tmp_path):
    detectors = {name: l2box.load(name) for name in ("zf", "mmse")}
    large, small = (l2box.ber(detectors, l2box.Link(size, size), 10, max_vectors=10) for size in (6, 2))
    small.save(tmp_path / "small.json")
    (line,) = paper.run_times([large, tmp_path / "small.json"], {"mmse": "MMSE"}).axes[0].lines
    assert line.get_label() == "MMSE"
    assert list(line.get_xdata()) == [2, 6]
    assert list(line.get_ydata()) == pytest.approx([1e5 * each.curve("mmse")[0].seconds for each in (small, large)])


def test_residuals_count_from_the_first_iteration_and_cut_off_rounding():
    axes = paper.residuals({"a": [4.0, 1e-3, 1e-30, 0.0]}).axes[0]
    assert list(axes.lines[0].get_xdata()) == [1, 2, 3, 4]
    assert axes.get_ylim() == (paper.LEAST_RESIDUAL, 20)


@pytest.mark.parametrize("plot", [lambda: paper.run_times([]), lambda: paper.residuals({})])
def test_nothing_to_plot_is_refused(plot):
    with pytest.raises(ValueError, match="no points"):
        plot()
