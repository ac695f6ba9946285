import csv
import json
import random
from dataclasses import replace
from pathlib import Path

import pytest

import l2box

# Written by: l2box ber mmse l2box:rho_box=0.3,0.4 --antennas 7 --users 3 --snr 8,14,40 --max-vectors 3000 --soft
FIXTURE = Path(__file__).parents[1] / "data" / "results_v1.json"
PROMISED = "detector snr_db vectors vector_errors symbols symbol_errors bits bit_errors ber_interval seconds stop"


@pytest.fixture
def results():
    return l2box.Results.load(FIXTURE)


def test_version_1_reads_the_same_from_both_formats(results):
    assert l2box.Results.load(FIXTURE.with_suffix(".csv")) == results
    assert [point.bit_errors for point in results] == [
        p["bit_errors"] for p in json.loads(FIXTURE.read_text())["points"]
    ]
    assert len(results) == 6


def test_a_version_1_file_can_still_be_continued(results, tmp_path):
    """So the draws of a seed have not changed either."""
    results.save(tmp_path / "r.json")
    run = {"detectors": {"mmse": l2box.load("mmse")}, "link": l2box.Link(7, 3), "snr_db": 14, "soft": True}
    run |= {"min_errors": 0, "max_vectors": 5000}
    continued = l2box.ber(**run, out=tmp_path / "r.json", resume=True).curve("mmse")[1]
    assert (continued.vectors, continued.bit_errors) == (5000, l2box.ber(**run).points[0].bit_errors)


def test_json_holds_what_the_interface_promises(results, tmp_path):
    results.save(tmp_path / "new" / "r.json")
    content = json.loads((tmp_path / "new" / "r.json").read_text())
    assert content["format_version"] == 4
    assert {"l2box", "torch"} <= content["settings"]["versions"].keys()
    assert all(set(PROMISED.split()) <= point.keys() for point in content["points"])
    clean = content["points"][2]
    assert (clean["bit_errors"], clean["ber"], clean["ser"]) == (0, None, None)
    assert clean["ber_interval"][1] > 0


@pytest.mark.parametrize("name", ['a,"b"\n', "12", "null", "ℓ₂"])
def test_csv_is_a_plain_table_whatever_the_names(results, tmp_path, name):
    points = [replace(point, detector=name) for point in results.curve("mmse")]
    renamed = l2box.Results(results.settings | {"detectors": {name: {}}}, points)
    renamed.save(tmp_path / "r.csv")
    with (tmp_path / "r.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["detector"], int(row["bit_errors"])) for row in rows] == [(name, p.bit_errors) for p in points]
    assert float(rows[0]["ber_interval_low"]) < float(rows[0]["ber"]) < float(rows[0]["ber_interval_high"])
    assert l2box.Results.load(tmp_path / "r.csv") == renamed


def test_nothing_is_overwritten_unasked(results, tmp_path):
    (tmp_path / "r.json").write_text("mine")
    with pytest.raises(ValueError, match="already exists"):
        results.save(tmp_path / "r.json")
    results.save(tmp_path / "r.json", overwrite=True)
    assert l2box.Results.load(tmp_path / "r.json") == results


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 5', "newer format version 5"),
        ('"format_version": 1,', "", "not a results file"),
        ("  ]\n}", "", "damaged"),
        ('"bit_errors": 0', '"bit_errors": 5', "contradict"),
        ('"snr_db": 14.0', '"snr_db": 8.0', "twice"),
        ('"detector": "mmse"', '"detector": "other"', "the counts of other"),
    ],
)
def test_a_bad_file_says_what_is_wrong(tmp_path, old, new, message):
    (tmp_path / "r.json").write_text(FIXTURE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        l2box.Results.load(tmp_path / "r.json")


@pytest.mark.parametrize("name", ["results_v1.json", "results_v1.csv", "results_v2.json"])
def test_fuzzed_files_give_a_table_or_an_error_that_names_them(tmp_path, name):
    rng, path, refused = random.Random(0), tmp_path / name, 0
    words = FIXTURE.with_name(name).read_bytes().replace(b",", b" ,").split(b" ")
    junk = [b"", b"null", b"-1", b"0", b"1e999", b"NaN", b"[]", b"{}", b'"x"', b"\xff", b"9" * 30, b"1", b"true"]
    for _ in range(600):
        changed = list(words)
        changed[rng.randrange(len(words))] = rng.choice([b"", b","]) + rng.choice(junk)
        path.write_bytes(b" ".join(changed).replace(b" ,", b","))
        try:
            assert "nan" not in str(l2box.Results.load(path)).partition("\n")[2]
        except ValueError as error:
            assert str(path) in str(error)
            refused += 1
    assert 0 < refused < 600


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", "'=a", "'", "\ra\rb", "\t=a"])
def test_a_spreadsheet_takes_no_name_for_a_formula(results, tmp_path, name):
    points = [replace(point, detector=name) for point in results.curve("mmse")]
    renamed = l2box.Results(results.settings | {"detectors": {name: {}}}, points)
    renamed.save(tmp_path / "r.csv")
    with (tmp_path / "r.csv").open(encoding="utf-8", newline="") as file:
        assert {row["detector"] for row in csv.DictReader(file)} == {f"'{name}"}
    assert l2box.Results.load(tmp_path / "r.csv") == renamed


def test_version_2_holds_a_coded_sweep_by_ebn0():
    results = l2box.Results.load(FIXTURE.with_name("results_v2.json"))
    stored = json.loads(FIXTURE.with_name("results_v2.json").read_text())["points"]
    assert [(p.ebn0_db, p.blocks, p.block_errors, p.bler or None) for p in results] == [
        (p["ebn0_db"], p["blocks"], p["block_errors"], p["bler"]) for p in stored
    ]
    link, detectors = l2box.Link(4, 3), {"zf": l2box.load("zf")}
    again = l2box.ber(detectors, link, ebn0_db=[-2, 20], code="ldpc:k=48:n=96", passes=2, max_vectors=480)
    assert [(p.bit_errors, p.block_errors) for p in again] == [(p.bit_errors, p.block_errors) for p in results]


def test_an_option_added_since_a_file_was_written_must_leave_the_counts_as_they_were(tmp_path):
    class Grown(l2box.Detector):
        def __init__(self, **options):
            super().__init__()
            self.given = options

        @property
        def options(self):
            return super().options | self.given

        def solve(self, y, h, n0):
            return self.given.get("gain", 1) * y @ h.pinverse().mT

    run = {"link": l2box.Link(7, 3), "snr_db": 8, "out": tmp_path / "r.json", "resume": True}
    results = l2box.ber({"mine": Grown()}, **run)
    with pytest.raises(ValueError, match="mine has changed"):
        l2box.ber({"mine": Grown(gain=2)}, **run)
    assert l2box.ber({"mine": Grown(gain=1)}, **run).points == results.points
