import itertools
import logging

import numpy as np
import pytest

from l2box.files import text
from l2box.files.arrays import ArrayFile

MATRIX = np.array([[0.5 - 1.25j, -3e-5 + 0j, 12.0 + 2e10j], [-0.125 + 1j, 0 - 0.5j, 7 + 7j]])


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return ArrayFile(tmp_path / "a.csv").read("")

    return run


def lines(separator=",", form="{0.real:g}{0.imag:+g}i", mark="."):
    return [separator.join(form.format(value).replace(".", mark) for value in row) for row in MATRIX]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";", ", "])
def test_what_numpy_writes(tmp_path, delimiter):
    for matrix in (MATRIX, MATRIX.real, MATRIX[:1], MATRIX[:, :1]):
        np.savetxt(tmp_path / "a.txt", matrix, delimiter=delimiter, header="y, 2 by 3", footer="end")
        np.testing.assert_array_equal(ArrayFile(tmp_path / "a.txt").read(""), matrix, strict=True)


def test_separators_decimal_marks_and_imaginary_units(read):
    forms = ("{0.real:g}{0.imag:+g}i", "({0.real:g}{0.imag:+g}j)", '"{0.real:E}{0.imag:+E}I"', "{0.real:f} + {0.imag}i")
    for separator, form, mark in itertools.product((",", ";", "\t", "   ", " | "), forms, ".,"):
        if separator != mark or '"' in form:
            np.testing.assert_array_equal(read("\n".join(lines(separator, form, mark))), MATRIX)
    np.testing.assert_array_equal(read("\n".join(lines(" ", "({0.real},{0.imag})"))), MATRIX)


@pytest.mark.parametrize(
    "template",
    [
        "a1,a2,a3\n{}\n{}",
        "Capture 7 of 2024-05-01\n\nantenna 1,antenna 2,antenna 3\n{}\n{}\n",
        "sep=,\r\n{}\r\n\r\n,,\r\n{}\r\n\x1a",
        "% from MATLAB\r{},\r{},",
        ",0,1,2\n0,{}\n1,{}\n",
        ",,a,b,c\n,,{}\n,,{}\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_headers_blank_lines_and_encodings(read, template, encoding):
    np.testing.assert_array_equal(read(template.format(*lines()), encoding), MATRIX)


def test_columns_named_as_parts_are_joined(read):
    np.testing.assert_array_equal(
        read("re1,im1,im2,re2\nV,V,V,V\n1,2,3,4\n5,6,7,8"), [[1 + 2j, 4 + 3j], [5 + 6j, 8 + 7j]]
    )


def test_one_column_of_decimal_commas(read):
    np.testing.assert_array_equal(read("0,5\n-0,25\n1,03"), [[0.5], [-0.25], [1.03]])


@pytest.mark.parametrize(
    ("text", "part", "kept"),
    [
        ("0,1\n0.5,0.25\n0.3,0.7\n", "line 1", [[0.5, 0.25], [0.3, 0.7]]),
        ("\n1;2\n0.5;0.25\n", "line 2", [[0.5, 0.25]]),
        ("0,0.5\n1,0.25\n2,0.3\n", "the first column", [[0.5], [0.25], [0.3]]),
        ("n,a\n1,0.5\n2,0.25\n3,0.3\n", "the first column", [[0.5], [0.25], [0.3]]),
    ],
)
def test_numbers_that_could_be_data_are_never_dropped_silently(read, text, part, kept):
    with pytest.warns(UserWarning, match=f"{part} of .* is left out"):
        np.testing.assert_array_equal(read(text), kept)


@pytest.mark.parametrize(("text", "note"), [(",0,1\n0,3,4\n1,5,6", "left out as labels"), ("3,4,\n5,6,", "is empty")])
def test_what_is_plainly_not_data_gets_a_note(read, caplog, text, note):
    with caplog.at_level(logging.INFO, "l2box"):
        np.testing.assert_array_equal(read(text), [[3, 4], [5, 6]])
    assert note in caplog.text


def test_a_header_in_a_code_page_does_no_harm(read):
    np.testing.assert_array_equal(read("Größe,µV\n1.5,2", "cp1252"), [[1.5, 2]])


def test_oversize_text_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 5)
    with pytest.raises(ValueError, match="too large"):
        read("1,2\n3,x")


def test_values_that_only_start_like_labels_are_kept(read):
    np.testing.assert_array_equal(read("1\n0.5+2i"), [[1], [0.5 + 2j]])
    np.testing.assert_array_equal(read("0,1\n1,5\n2,7"), [[0, 1], [1, 5], [2, 7]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2.5\n3.5\n", "1 numbers on line 2, but 2"),
        ("1.5,2.5,1\n\n3.5,,4\n", "'' on line 3"),
        (",2.5,1\n3.5,4,\n", "'' on line 1"),
        ("1.5,2.5x,3\n1,2,3\n", "'2.5x' on line 1"),
        ("1.5,n/a\n1,2\n3,4\n", "'n/a' on line 1"),
        ("1,2\n3,4\nTotal,6\n", "'Total' on line 3"),
        ("1,250;312\n-2,000;17\n", "decimals or thousands"),
        ("1.5;2\n1,5;2\n", "decimal points .* and commas"),
        ("1,2\n3,NaN\n", "'NaN' on line 2, column 2"),
        ("a_re,a_im\ninf,2\n3,4\n", "'inf' on line 2, column 1"),
        ("1.5,2\n3,-Infinity\n", "'-Infinity' on line 2, column 2"),
        ("1.5,2\n3,1e999\n", "'1e999' on line 2, column 2"),
        ("a_re,a_im,b_re,b_im\n1.5,2,3,\n4,5,6,\n", "no numbers in its column 'b_im'"),
        ("1.250;312\n-2.000;17\n", "decimals or thousands"),
        ("a,b\n#DIV/0!,2\n3,4\n", "'#DIV/0!' on line 2"),
        ("a,b\nabout 1,2\n3,4\n", "'about 1' on line 2"),
        ("1.5,(2.5)\n3,4\n", r"'\(2.5\)' on line 1"),
        ("a,b,note\n1,2,fine\n3,4,fine\n", "'fine' on line 2"),
        ("nothing here\n", "no rows of numbers"),
    ],
)
def test_doubtful_text_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
