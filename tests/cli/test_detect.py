import random
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from array_files import WRITERS, cells, gaussian, transmit, write

import l2box
from l2box.cli.main import main

DATA = Path(__file__).parents[1] / "data"
H = gaussian(5, 7, 3)
Y, SENT = transmit(H, (5,), 0.01)


@pytest.fixture
def detect(tmp_path, capsys):
    """Runs the command on a file, or on arrays. Gives the output's arrays, or else the error message."""

    def run(source, *flags, out="out.npz"):
        path = write(tmp_path, "plain.npz", **source) if isinstance(source, dict) else source
        target = tmp_path / out
        code = main(["detect", str(path), "--detector", "mmse", "--out", str(target), *map(str, flags)])
        run.printed = capsys.readouterr()
        if code:
            assert not target.exists()
            assert not list(tmp_path.glob(".*"))
            return run.printed.err
        if out.endswith(".mat"):
            result = scipy.io.loadmat(target)
        else:
            with np.load(target) as file:
                result = dict(file)
        target.unlink()
        return result

    return run


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("order", ["first", "last"])
def test_every_format_and_order_gives_what_the_api_does(tmp_path, detect, kind, order):
    n0 = np.linspace(0.01, 0.02, 5)
    arrange = (lambda x: x) if order == "first" else (lambda x: np.moveaxis(x, 0, -1))
    result = detect(write(tmp_path, kind, H=arrange(H), r=arrange(Y), no=n0, note="uplink", snr=np.arange(3)))
    mmse = l2box.load("mmse")
    np.testing.assert_allclose(result["symbols"], arrange(SENT))
    np.testing.assert_array_equal(result["bits"], arrange(mmse.bits(Y, H, n0)))
    np.testing.assert_allclose(result["llr"], arrange(mmse.llr(Y, H, n0)))
    assert not detect.printed.err


def shared(channels, vectors):
    h = gaussian(*channels, 7, 3)
    return h, *transmit(h, vectors)


@pytest.mark.parametrize(
    ("channels", "vectors", "store_h", "store"),
    [
        ((), (), lambda h: h, lambda y: y),
        ((), (), lambda h: h, lambda y: y[:, None]),
        ((), (), lambda h: h, lambda y: y[None]),
        ((), (5,), lambda h: h, lambda y: y),
        ((), (5,), lambda h: h, lambda y: y.T),
        ((), (0,), lambda h: h, lambda y: y),
        ((), (2, 5), lambda h: h, lambda y: y.T),
        ((5,), (5,), lambda h: h, lambda y: y[..., None]),
        ((5,), (5,), lambda h: h.transpose(1, 2, 0), lambda y: y.T[:, None]),
        ((2, 1), (2, 5), lambda h: h, lambda y: y),
        ((2, 1), (2, 5), lambda h: h.transpose(2, 3, 1, 0), lambda y: y.T),
        ((2, 1), (2, 5), lambda h: h[:, 0].transpose(1, 2, 0), lambda y: y.T),
        ((1, 5), (2, 5), lambda h: h[0].transpose(1, 2, 0), lambda y: y.T),
    ],
)
def test_the_symbols_come_back_arranged_as_y_is(detect, channels, vectors, store_h, store):
    h, y, sent = shared(channels, vectors)
    np.testing.assert_allclose(
        detect({"h": store_h(h), "y": store(y), "n0": 1e-4})["symbols"], store(sent), strict=True
    )


@pytest.mark.parametrize("channels", [(8,), ()])
def test_where_both_orders_fit_the_flag_settles_it(detect, channels):
    h = gaussian(*channels, 8, 8)
    y, sent = transmit(h, (8,), 1e-8)
    first, last = {"h": h, "y": y, "n0": 1e-8}, {"h": np.moveaxis(h, 0, -1) if channels else h, "y": y.T, "n0": 1e-8}
    assert "--batch-axis" in detect(first)
    np.testing.assert_allclose(detect(first, "--batch-axis", "first")["symbols"], sent)
    np.testing.assert_allclose(detect(last, "--batch-axis", "last")["symbols"], sent.T)


@pytest.mark.parametrize("name", ["pages_last_16x4.mat", "one_channel_16x4.mat"])
@pytest.mark.parametrize("detector", ["l2box", "mmse"])
def test_octave_files_on_the_integer_grid(detect, name, detector):
    assert "--grid integer" in detect(DATA / name, "--detector", detector)
    result = detect(DATA / name, "--detector", detector, "--grid", "integer", out="out.mat")
    np.testing.assert_array_equal(result["symbols"], scipy.io.loadmat(DATA / name)["s"])
    np.testing.assert_array_equal(result["llr"] > 0, result["bits"])
    assert result["llr"].shape == (4, 4, 25)
    assert "opposite sign to MATLAB" in result["conventions"][0]
    assert "0 symbol errors in 100" in detect.printed.out


def test_the_grid_does_not_change_the_llrs(detect):
    unit = detect({"h": H, "y": Y, "n0": 0.01})
    integer = detect({"h": H, "y": Y * np.sqrt(10), "n0": 0.1}, "--grid", "integer")
    np.testing.assert_allclose(integer["llr"], unit["llr"])


def test_flags_pick_variables_values_and_files(tmp_path, detect):
    clean = detect({"h": H, "y": Y, "n0": 0.01})["llr"]
    odd = {"G": H, "h": 2 * H, "rx": Y, "sigma2": 0.01}
    np.testing.assert_array_equal(detect(odd, "--h-name", "G", "--y-name", "rx", "--n0", "sigma2")["llr"], clean)
    np.testing.assert_array_equal(detect({"h": H, "Y": Y, "R": np.eye(7), "n0": 5}, "--n0", "1e-2")["llr"], clean)
    np.save(tmp_path / "y.npy", Y)
    np.save(tmp_path / "h.npy", H)
    assert "--h-file" in detect(tmp_path / "y.npy")
    np.testing.assert_array_equal(
        detect(tmp_path / "y.npy", "--h-file", tmp_path / "h.npy", "--n0", 0.01)["llr"], clean
    )


def test_llrs_are_left_out_where_there_can_be_none(detect):
    assert "llr" not in detect({"h": H, "y": Y}, "--detector", "l2box")
    assert "no llr without n0" in detect.printed.out
    assert "llr" not in detect({"h": H, "y": Y, "n0": 0.01}, "--detector", "kbest")
    assert "no llr from kbest" in detect.printed.out


def test_errors_are_counted_against_sent_symbols(detect):
    sent = SENT.copy()
    sent[[1, 4], 2] *= -1
    detect({"h": H, "y": Y, "n0": 0.01, "sent": sent})
    assert "2 symbol errors in 15" in detect.printed.out


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"h": None, "G": H}, "y (5x7), n0 (scalar), G (5x7x3): pick it with --h-name"),
        ({"y": None}, "--y-name"),
        ({"H": H}, "could be h (5x7x3), H (5x7x3): pick one with --h-name"),
        ({"n0": None}, "--n0"),
        ({"n0": -3}, "cannot be negative"),
        ({"n0": np.ones(6)}, "one value per vector (5) or per antenna (7), got 6"),
        ({"covariance": np.ones((7, 6))}, "must be 7x7, or its diagonal"),
        ({"covariance": np.ones((7, 7))}, "not positive definite"),
        ({"qam": [4, 16]}, "qam lists 2 orders, but there are 3 users"),
        ({"format_version": 3, "l2box_version": "9"}, "later release"),
        ({"h": H[:4]}, "h is 4x7x3 and y is 5x7, which do not fit"),
        (
            {"h": H.transpose(1, 2, 0), "y": np.ones((7, 5, 5))},
            "--axes bun,bnm (antennas: 7, users: 3), or --axes bun,bmn",
        ),
        ({"h": np.ones((9000, 1)), "y": np.ones(9000)}, "antennas must be at most"),
        ({"y": "hello"}, "holds text"),
        ({"y": np.where(np.arange(5)[:, None] == 3, np.nan, Y)}, "NaN or infinity at index (3, 0)"),
        ({"qam": 32}, "got 32"),
    ],
)
def test_refusals_name_the_cause(detect, changes, message):
    arrays = {"h": H, "y": Y, "n0": 0.01} | changes
    assert message in detect({name: value for name, value in arrays.items() if value is not None})


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("first", [True, False])
def test_a_boolean_states_the_axis_order(tmp_path, detect, kind, first):
    h = gaussian(4, 4, 4)
    y, sent = transmit(h, (4,), 1e-8)
    h, y, sent = (each if first else np.moveaxis(each, 0, -1) for each in (h, y, sent))
    np.testing.assert_allclose(detect(write(tmp_path, kind, h=h, y=y, n0=1e-8, batch_first=first))["symbols"], sent)


@pytest.mark.parametrize("form", ["%.5f %.5f", "%.5f%+.5fi"])
def test_lists_of_numbers_are_said_to_lack_their_shape(tmp_path, detect, form):
    for name, values in (("y", Y), ("h", H)):
        np.savetxt(tmp_path / f"{name}.txt", values.reshape(-1, 1), [form])
    assert "the shape is missing" in detect(tmp_path / "y.txt", "--h-file", tmp_path / "h.txt", "--n0", 0.01)


@pytest.mark.parametrize("suffix", ["png", "svg"])
def test_the_plot_is_written_and_never_replaced_unasked(tmp_path, detect, suffix):
    arrays, plot = {"h": H, "y": Y, "n0": 0.01}, tmp_path / f"symbols.{suffix}"
    assert detect(arrays, "--plot", plot)["fits"]
    assert suffix.encode() in plot.read_bytes()[:300].lower()
    assert "already exists" in detect(arrays, "--plot", plot)
    assert "must end in .png" in detect(arrays, "--plot", tmp_path / "symbols.txt")


def test_nothing_is_overwritten_unasked_and_the_input_never(tmp_path, capsys):
    path, out = write(tmp_path, "plain.npz", h=H, y=Y), tmp_path / "out.npz"
    out.write_text("mine")
    command = ["detect", str(path), "--detector", "zf", "--out"]
    assert main([*command, str(out)]) == main([*command, str(path), "--overwrite"]) == main([*command, "a.csv"]) == 1
    assert re.search(r"--overwrite.*replace the input.*\.npz or \.mat", capsys.readouterr().err, re.DOTALL)
    assert out.read_text() == "mine"
    assert main([*command, str(out), "--overwrite"]) == 0
    assert out.read_bytes().startswith(b"PK")


def test_a_version_1_file_from_draw_is_still_read(detect):
    result = detect(DATA / "draw_v1.npz")
    assert "64-QAM" in detect.printed.out
    assert "0 symbol errors in 12" in detect.printed.out
    assert (result["format_version"], result["qam"], result["grid"]) == (2, 64, "unit")


def test_a_version_2_file_from_draw_is_read(detect):
    result = detect(DATA / "draw_v2.npz")
    assert "0 symbol errors in 12" in detect.printed.out
    assert (result["format_version"], result["qam"].tolist()) == (2, [4, 64, 16])


def test_an_unwritable_output_is_found_before_the_input_is_read(tmp_path, detect):
    (tmp_path / "file").touch()
    assert "cannot write" in detect(tmp_path / "absent.npz", out="file/out.npz")


def test_warnings_and_the_reading_take_one_line_each(detect):
    y, _ = transmit(H.real, (5,), 0.01)
    detect({"h": H.real, "y_re": y.real, "y_im": y.imag, "n0": 0.01})
    assert re.fullmatch(r"l2box detect: warning: h in \S+ has no imaginary part\n", detect.printed.err)
    assert detect.printed.out.startswith(
        "5 vectors, 7x3, 16-QAM, from y_re + j y_im, h, n0 (h 5x7x3 and y 5x7, as --axes nbu,nb)\n"
    )


def damage(raw, rng):
    data = bytearray(raw)
    start = rng.randrange(len(data) if rng.random() < 0.5 else 300)  # the headers matter most
    match rng.randrange(4):
        case 0:
            del data[start:]
        case 1:
            data[start : start + rng.randrange(9)] = rng.randbytes(rng.randrange(9))
        case _:
            for place in (start, *rng.sample(range(len(data)), rng.randrange(3))):
                data[place] = rng.choice([0, 255, rng.randrange(256)])
    return data


@pytest.mark.parametrize("kind", [*WRITERS, "y.npy", "y.csv", "nested.mat"])
def test_fuzz_damaged_files_end_in_a_result_or_a_message(tmp_path, detect, kind):
    flags = []
    if kind in WRITERS:
        path = write(tmp_path, kind, note="uplink", h=H, y=Y, n0=0.01)
    elif kind == "nested.mat":
        path = write(tmp_path, "v5.mat", run={"note": "uplink", "h": cells(H), "y": Y, "n0": 0.01})
    else:
        path = tmp_path / kind
        np.save(path, Y) if kind == "y.npy" else np.savetxt(path, Y, "%.4f%+.4fi," * 7)
        flags = ["--h-file", write(tmp_path, "plain.npz", h=H), "--n0", 0.01]
    clean, raw, rng, refused = detect(path, *flags), path.read_bytes(), random.Random(kind), 0
    for _ in range(60):
        path.write_bytes(damage(raw, rng))
        result = detect(path, *flags)
        if isinstance(result, str):
            refused += 1
            assert result.splitlines()[-1].startswith("l2box detect: error: ")
        elif kind in ("plain.npz", "packed.npz", "zip.pt", "v7.mat"):  # these have checksums
            np.testing.assert_array_equal(result["llr"], clean["llr"])
        else:
            assert np.isfinite(result["llr"]).all()
    assert refused > 10


def test_fuzz_shapes_and_types_end_in_a_result_or_a_message(detect):
    rng, outcomes = random.Random(0), set()

    def array(most):
        shape = [rng.choice([0, 1, 1, 2, 2, 2, 2, 2, 3]) for _ in range(rng.randint(0, most))]
        values = gaussian(*shape) * rng.choice([0, 1e-30, 1, 1, 1, 1e30])
        return rng.choice(
            [values, values, values.astype(np.complex64), abs(values), abs(values) > 1, np.ones(shape, "u1")]
        )

    for _ in range(300):
        flags = rng.choice([[], ["--grid", "integer"], ["--grid", "unit"]]) + rng.choice([[], ["--batch-axis", "last"]])
        result = detect({"h": array(4), "y": array(3), "n0": rng.choice([0.1, 0.1, array(2)])}, *flags)
        outcomes.add(type(result))
        assert isinstance(result, str) or np.isfinite(result["llr"]).all()
    assert outcomes == {str, dict}


@pytest.mark.parametrize("order", [4, 64])
def test_another_order_is_never_taken_for_the_default(detect, order):
    batch = l2box.Link(9, 3, order).draw(40, 40)
    arrays = {"y": batch.y.numpy(), "h": batch.h.numpy(), "n0": batch.n0.numpy()}
    assert "--qam" in detect(arrays | {"qam": f"{order}QAM"})
    assert f"pass --qam {order}" in detect(arrays | {"s": batch.symbols.numpy()})
    for result in (detect(arrays | {"QAM": order}), detect(arrays | {"qam": "text"}, "--qam", order)):
        np.testing.assert_array_equal(result["bits"], batch.bits)


@pytest.mark.parametrize("axis", ["first", "last"])
def test_a_drawn_square_file_states_its_axis_order(tmp_path, detect, axis):
    flags = f"draw --antennas 4 --users 4 --vectors 4 --snr 60 --batch-axis {axis} --out"
    assert main([*flags.split(), str(tmp_path / "square.mat")]) == 0
    detect(tmp_path / "square.mat")
    assert "0 symbol errors in 16" in detect.printed.out
