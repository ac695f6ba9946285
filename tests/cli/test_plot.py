"""`l2box plot`, and `--labels` there and in `l2box ber`."""

import csv
import re
import shlex
from pathlib import Path

import pytest

import l2box
from l2box.cli.main import main
from l2box.plots import figures

OLD = Path(__file__).parents[1] / "data" / "results_v1.json"
BER = "ber zf kbest:k=2 --antennas 4 --users 2 --snr 5,10 --max-vectors 50 --quiet"


def sweep(path, names="zf", link=(4, 2), snr=(5, 10), **options):
    detectors = {name: l2box.load(name) for name in names.split()}
    axis = {} if "ebn0_db" in options else {"snr_db": list(snr)}
    results = l2box.ber(detectors, l2box.Link(*link), max_vectors=50, **axis, **options)
    results.save(path)
    return results


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Returns any error. Keeps the figures in place of writing them."""

    def run(command, *more):
        status = main([*shlex.split(command), *more])
        error = capsys.readouterr().err
        assert status == bool(error), error
        return error

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        figures, "save_figure", lambda figure, path, _: (run.figures.append(figure), Path(path).touch())
    )
    run.figures = []
    return run


def legend(figure):
    box = figure.axes[0].get_legend() or figure.legends[0]
    assert not any(text.get_parse_math() for text in box.get_texts())
    return [text.get_text() for text in box.get_texts()]


def columns(path):
    """The errors of each curve in a CSV table, by SNR."""
    with open(path, encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    names = [name for name in rows[0] if name.endswith(" errors")]
    return {name[:-7]: {float(row["SNR (dB)"]): int(row[name]) for row in rows if row[name]} for name in names}


def errors(results, name):
    return {point.snr_db: point.bit_errors for point in results.curve(name)}


def test_every_curve_is_shown_and_labels_only_rename(run):
    a, b = sweep("a.json", "zf kbest:k=2"), sweep("b.csv", "mmse", snr=[7, 10])
    assert not run("plot a.json b.csv --out x.png --table x.csv --labels 'kbest:k=2=K-best, K=2'")
    assert legend(run.figures[0]) == ["zf", "K-best, K=2", "mmse", "one-user bound"]
    assert columns("x.csv") == {"zf": errors(a, "zf"), "K-best, K=2": errors(a, "kbest:k=2"), "mmse": errors(b, "mmse")}
    assert run.figures[0].axes[0].lines[2].get_xydata().tolist() == [[point.snr_db, point.ber] for point in b]


def test_a_detector_is_one_curve_only_where_no_count_is_lost(run):
    a, b, c = sweep("a.json"), sweep("b.json", snr=[10, 12]), sweep("c.json", seed=1)
    assert not run("plot a.json b.json a.json c.json --table x.csv --labels zf=ZF")
    assert columns("x.csv") == {"ZF (a)": errors(a, "zf") | errors(b, "zf"), "ZF (c)": errors(c, "zf")}
    assert not run("plot a.json c.json --table x.csv --overwrite --labels a.json:zf=one --labels c.json:zf=two")
    assert columns("x.csv") == {"one": errors(a, "zf"), "two": errors(c, "zf")}


def test_other_detectors_of_one_name_stay_apart_even_in_files_of_one_name(run):
    for folder, detector, snr in (("p", "zf", 5), ("q", "mmse", 10)):
        l2box.ber({"mine": l2box.load(detector)}, l2box.Link(4, 2), snr, max_vectors=50, out=f"{folder}/r.json")
    assert not run("plot p/r.json q/r.json --table x.csv")
    assert list(columns("x.csv")) == ["mine (p/r.json)", "mine (q/r.json)"]


def test_links_that_differ_are_named_and_share_no_bound(run):
    sweep("a.json"), sweep("b.json", "zf mmse", (8, 2))
    assert not run("plot a.json b.json --out x.png --rate ber")
    assert legend(run.figures[0]) == ["zf (4x2)", "zf (8x2)", "mmse (8x2)"]
    assert run.figures[0].axes[0].get_title() == "16-QAM, rayleigh"


def test_a_file_of_the_first_release_is_tabulated(run):
    assert not run("plot --table x.csv --labels mmse=M --", str(OLD))
    assert columns("x.csv")["M"] == errors(l2box.Results.load(OLD), "mmse")


@pytest.mark.parametrize(
    ("label", "latex", "markdown", "cell"),
    [
        ("$a_1$ & 5%", r"\$a\_1\$ \& 5\%", r"\$a\_1\$ \& 5%", "$a_1$ & 5%"),
        (r"\input{x}|*", r"\textbackslash{}input\{x\}\textbar{}*", r"\\input{x}\|\*", r"\input{x}|*"),
        ('=1+1,"é"', '=1+1,"é"', '=1+1,"é"', '\'=1+1,"é"'),
    ],
)
def test_labels_stay_text(run, label, latex, markdown, cell):
    sweep("a.json")
    for options in ("--out x.png --table x.tex", "--table x.md", "--table x.csv"):
        assert not run(f"plot a.json {options} --labels", f"zf={label}")
    assert legend(run.figures[0])[0] == label
    assert f"& {latex} \\\\\n" in Path("x.tex").read_text(encoding="utf-8")
    assert f"| {markdown} |\n" in Path("x.md").read_text(encoding="utf-8")
    assert list(columns("x.csv")) == [cell]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "give --out"),
        ("--out x.gif", "must end in .png"),
        ("--out x.png --table a.csv --overwrite", "would replace the result file"),
        ("--out x.png --table kept.tex", "already exists"),
        ("none.json --table x.md", "no results file none.json"),
        ("ebn0.json --table x.md", "a.csv is by SNR and ebn0.json by Eb/N0"),
        ("--table x.md --rate bler", "only a coded sweep"),
        ("--table x.md --labels fz=A", "NAME=LABEL, got 'fz=A'. The names are zf, mmse"),
        ("--table x.md --labels zf=", "NAME=LABEL"),
        ("--table x.md --labels zf=Zero forcing", "got 'forcing'"),
        ("--table x.md --labels zf=A,mmse=B", "several labels"),
        ("--table x.md --labels zf=A zf=B", "names zf twice"),
        ("--table x.md --labels zf=mmse", "two curves would be called 'mmse'"),
        ("--table x.md --labels 'zf=A\nB'", "not one line"),
    ],
)
def test_refusals_name_the_cause_and_write_nothing(run, tmp_path, options, message):
    sweep("a.csv", "zf mmse"), sweep("ebn0.json", ebn0_db=[0]), Path("kept.tex").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert message in run(f"plot a.csv {options}")
    assert not run.figures and before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_coded_and_uncoded_sweeps_are_compared_only_on_request(run):
    pytest.importorskip("sionna")
    plain, coded = sweep("a.json"), sweep("b.json", code="ldpc:k=24:n=48")
    assert "b.json is a coded sweep and a.json is not" in run("plot a.json b.json --table x.csv")
    assert not run("plot a.json b.json --table x.csv --rate ber")
    assert list(columns("x.csv").values()) == [errors(plain, "zf"), errors(coded, "zf")]
    assert not run("plot b.json --table y.csv")
    assert columns("y.csv")["zf"] == {point.snr_db: point.block_errors for point in coded}


def test_ber_renames_in_its_plots_and_table_but_not_in_its_counts(run):
    command = BER.replace("zf", "l2box:iterations=3") + " --ml --out r.json --plot x.png --layer-plot y.png"
    assert not run(f"{command} --table x.csv --labels l2box:iterations=3=$x$ ml-estimate=ML")
    names = ["$x$", "kbest:k=2", "ML"]
    assert [legend(figure)[:3] for figure in run.figures] == [names, names] and list(columns("x.csv")) == names
    assert run.figures[0].axes[0].lines[2].get_linestyle() == ":"
    assert list(l2box.Results.load("r.json").settings["detectors"]) == [
        "l2box:iterations=3",
        "kbest:k=2",
        "ml-estimate",
    ]


def test_ber_renames_a_curve_that_an_earlier_run_counted(run):
    assert not run(f"{BER} --out r.json")
    assert not run(BER.replace("zf", "mmse") + " --out r.json --resume --table x.csv --labels zf=ZF")
    assert list(columns("x.csv")) == ["ZF", "kbest:k=2", "mmse"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--table x.md --labels kbest=K", "The names are zf, kbest:k=2"),
        ("--table x.md --labels zf=A kbest:k=2=A", "two curves"),
        ("--labels zf=A", "give one of those"),
        ("--table r.csv", "would replace the result file"),
    ],
)
def test_ber_refuses_before_it_counts(run, tmp_path, options, message):
    assert re.search(message, run(f"{BER} --out r.csv {options}"))
    assert not list(tmp_path.iterdir())
