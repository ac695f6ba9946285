"""docs/measure keeps the counts that still hold and no others, and its rivals are sound."""

import runpy
import shutil
from importlib import import_module
from pathlib import Path

import pytest
import torch

import l2box

MEASURE = Path(__file__).parents[1] / "docs/measure"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(MEASURE)
    return import_module


@pytest.fixture
def store(script):
    return script("store")


def test_the_papers_curves_are_of_the_detectors_as_shipped_and_count_again_as_recorded(script, store):
    paper, recorded = script("paper"), store.load("paper-ber")
    assert store.read("paper-tuned").keys() == paper.TUNING.keys()
    detectors = {label: paper.tuned(store.Run(), label) for label in paper.DETECTORS}
    assert recorded.settings["detectors"].keys() == detectors.keys()
    assert not store.changed(recorded, detectors), "run python docs/measure paper-ber"
    chosen = {label: detectors[label] for label in ("l2-box ADMM", "PS-ADMM", "VAMP")}
    for point in l2box.ber(chosen, paper.LINK, 14, min_errors=recorded.settings["min_errors"]):
        assert point.bit_errors == pytest.approx(recorded.curve(point.detector)[0].bit_errors, rel=0.02)


def test_a_sweep_keeps_its_curves_but_for_a_detector_that_changed(store, tmp_path):
    def run(rho, again=False):
        detectors = store.named(["zf", "mmse"]) | {"admm": l2box.load("admm", rho=rho)}
        return store.sweep(store.Run(tmp_path, again), "a", detectors, l2box.Link(4, 3), 12, max_vectors=200, ml=True)

    first, second, third = run(0.2), run(5), run(5, again=True)
    assert third.curve("zf") == first.curve("zf")  # the seconds too, so it was not run again
    assert second.curve("admm")[0].bit_errors > first.curve("admm")[0].bit_errors
    (before,), (kept,), (again,) = (each.curve("mmse") for each in (first, second, third))
    assert before == kept and again.seconds != kept.seconds and again.bit_errors == kept.bit_errors


def test_a_row_walks_to_the_target_rate_and_is_kept_until_its_checkpoint_changes(store, tmp_path):
    def count(snr):
        return {"errors": round(1e6 / (1 + 9 * 10 ** (snr - 3.2))), "blocks": 10**6}

    def row(checkpoint):
        return store.Row(store.Run(tmp_path), "a", "row", l2box.load(checkpoint))

    row("16x16-16qam").walk(count, 6)
    assert store.crossing(row("16x16-16qam").records) == pytest.approx(3.2, abs=1e-3)
    assert not row("64x16-16qam").records
    row("mmse").walk(count, 0, ceiling=2)
    assert list(row("mmse").records) == ["0", "1", "2"] and store.crossing(row("mmse").records) is None


def test_the_command_redraws_a_figure_from_its_counts(store, tmp_path, monkeypatch):
    monkeypatch.setattr(torch, "set_num_threads", lambda threads: None)
    counts = [Path(shutil.copy(store.COUNTS / f"paper-{name}.json", tmp_path)) for name in ("tuned", "residual")]
    written = [path.stat().st_mtime_ns for path in counts]
    runpy.run_path(str(MEASURE / "__main__.py"))["main"](["paper-residual", "--out", str(tmp_path)])
    assert (tmp_path / "paper-residual.png").read_bytes().startswith(b"\x89PNG")
    assert [path.stat().st_mtime_ns for path in counts] == written


def test_every_pusch_receiver_gets_the_same_slots_whichever_are_kept(script):
    with torch.random.fork_rng():
        pusch = script("pusch")
        case, ours = pusch.CASES[2]._replace(snrs=(15,)), l2box.load("receiver", detector="mmse")

        def errors(kept):
            pusch.phy.config.seed = 0
            return pusch.measure(case, ours, [kept], blocks=16)[0]["block_errors"]

        first = errors({})
        assert 0 < first["`general`"] == first["Sionna's LMMSE"] < 16
        assert errors({label: count for label, count in first.items() if label != "`general`"}) == first


@pytest.mark.parametrize(("users", "slot"), [(1, "nr:prbs=1"), (16, "nr:prbs=3:dmrs=1"), (13, "nr:prbs=2:type=2")])
def test_the_least_squares_rival_makes_no_errors_on_a_flat_channel(script, users, slot):
    link = l2box.Link(32, users, 64, slot=f"{slot}:spread=0")
    sent = link.draw_slots(1, 30)
    llr = script("receiver_rivals").Smoothed(link, 30)(*sent[:3]).llr
    assert torch.equal((llr > 0)[:, sent.data], sent.bits[:, sent.data] == 1)
