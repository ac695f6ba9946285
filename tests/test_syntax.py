import math
import random

import pytest

import l2box
from l2box.checks.syntax import format_spec, parse_snr, parse_snr_ends, parse_source, parse_spec


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("20", [20]),
        ("10,12,15", [10, 12, 15]),
        ("1:3", [1, 2, 3]),
        ("-4:2:1", [-4, -2, 0]),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("3:-1:2,9", [3, 2, 9]),
    ],
)
def test_snr_lists(text, values):
    assert parse_snr(text) == values


def test_a_training_range_keeps_its_end():
    assert parse_snr_ends("17:22.5") == (17, 22.5)


@pytest.mark.parametrize("text", ["", "a", "5:1", "1:0:2", "nan", "1e9", "0:1e-9:1", "1:2:3:4"])
def test_bad_snr_lists(text):
    with pytest.raises(ValueError, match="snr"):
        parse_snr(text)


def test_specs_round_trip():
    spec = "l2box:iterations=20:rho_box=0.27,0.39:guard=true"
    assert parse_spec(spec) == ("l2box", {"iterations": 20, "rho_box": [0.27, 0.39], "guard": True})
    assert format_spec(*parse_spec(spec)) == spec
    assert parse_spec(r"C:\runs\lr=1\best.ckpt:guard=true") == (r"C:\runs\lr=1\best.ckpt", {"guard": True})


def test_an_existing_file_is_taken_whole(tmp_path):
    path = tmp_path / "12:30_lr=0.1.ckpt"
    path.touch()
    assert parse_source(str(path)) == (str(path), {})


def test_snr_fuzz():
    rng = random.Random(0)
    parts = ["1", "20", "-", ".", ":", ":", ",", "e", "e-320", "inf", "nan", " ", "[", "]", "0", "\0", "_"]
    read = 0
    for _ in range(5000):
        text = "".join(rng.choices(parts, k=rng.randint(1, 7)))
        try:
            assert all(map(math.isfinite, [*parse_snr(text), *parse_snr_ends(text)]))
            read += 1
        except ValueError as error:
            assert "snr" in str(error)
    assert 0 < read < 5000


def test_detector_spec_fuzz():
    from l2box.catalog.kinds import DETECTORS
    from l2box.general.building import option_names

    rng = random.Random(0)
    values = [
        "0",
        "1",
        "3",
        "-1",
        "0.5",
        "1e30",
        "1e-30",
        "nan",
        "inf",
        "none",
        "true",
        "x",
        "",
        "1,2",
        "1,",
        "9" * 400,
    ]
    batch = l2box.Link(3, 2, 4).draw(2, 10)
    read = 0
    for _ in range(1500):
        name = rng.choice(list(DETECTORS))
        keys = rng.choices([*option_names(DETECTORS[name]), "qam", "x", ""], k=rng.randint(1, 2))
        try:
            name, options = parse_spec(name + "".join(f":{key}={rng.choice(values)}" for key in keys))
            assert l2box.load(name, **{"qam": 4} | options)(batch.y, batch.h, batch.n0).isfinite().all()
            read += 1
        except ValueError as error:
            assert type(error) is ValueError and str(error)
    assert 0 < read < 1500
