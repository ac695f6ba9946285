import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import l2box

RESULTS = l2box.Results.load(Path(__file__).parents[1] / "data" / "results_v1.json")
AWKWARD = {"mmse": r"a_$b_$c & 5% #1 {x} ~^\ <|>", "l2box:rho_box=0.3,0.4": "=1+1"}


def test_markdown(tmp_path):
    RESULTS.save_table(tmp_path / "t.md", rate="ser", labels={"mmse": "a|*b"})
    assert (tmp_path / "t.md").read_text().splitlines()[2:] == [
        r"| SNR (dB) | a\|\*b |",
        "| ---: | ---: |",
        "| 8 | 2.29e-01 (1373) |",
        "| 14 | 2.12e-02 (191) |",
        "| 40 | <1.23e-03 (0) |",
    ]
    with pytest.raises(ValueError, match="already exists"):
        RESULTS.save_table(tmp_path / "t.md")


def test_data_has_distinct_names_and_nan_where_there_is_no_rate(tmp_path):
    shorter = l2box.Results(RESULTS.settings, RESULTS.points[:-2])
    shorter.save_table(tmp_path / "t.dat", labels=dict.fromkeys(AWKWARD, "a b"))
    header, *rows = (line.split() for line in (tmp_path / "t.dat").read_text().splitlines() if line[0] != "#")
    assert header == ["snr", "a-b", "a-b-low", "a-b-high", "a-b-errors", "a-bx", "a-bx-low", "a-bx-high", "a-bx-errors"]
    table, first = np.array(rows, float), RESULTS.points[0]
    np.testing.assert_allclose(table[0, :5], [8, first.ber, *first.ber_interval, first.bit_errors], rtol=1e-6)
    assert np.isnan(table[2]).tolist() == [False, True, True, False, False, True, True, True, True]


def test_latex_keeps_labels_as_text(tmp_path):
    RESULTS.save_table(tmp_path / "t.tex", labels={"mmse": "a_$b_$c"})
    lines = (tmp_path / "t.tex").read_text().splitlines()
    assert lines[3] == r"SNR (dB) & a\_\$b\_\$c \\"
    assert lines[5] == r"$8$ & $6.25 \times 10^{-2}$ (1500) \\"


@pytest.mark.parametrize("kind", ["tex", "dat"])
def test_pdflatex_takes_the_table(tmp_path, kind):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    if kind == "dat" and subprocess.run(["kpsewhich", "pgfplots.sty"], capture_output=True).returncode:
        pytest.skip("pgfplots is not installed")
    RESULTS.save_table(tmp_path / f"table.{kind}", labels=AWKWARD)
    plot = r"\begin{tikzpicture}\begin{semilogyaxis}\addplot table[x=snr, y=1-1]{table.dat};\end{semilogyaxis}"
    head, body = ("", r"\input{table}") if kind == "tex" else (r"\usepackage{pgfplots}", plot + r"\end{tikzpicture}")
    (tmp_path / "paper.tex").write_text(rf"\documentclass{{article}}{head}\begin{{document}}{body}\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout[-1500:]
    assert "empty range" not in done.stdout
