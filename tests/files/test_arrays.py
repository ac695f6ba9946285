import io
import os
import struct
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from array_files import WRITERS, cells, gaussian, matio, write

from l2box import checks
from l2box.files import arrays
from l2box.files.arrays import ArrayFile, write_arrays


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128, np.float32, np.int16])
def test_every_format_keeps_values_precision_and_axes(tmp_path, kind, dtype):
    if (kind, dtype) == ("v73.mat", np.complex64):
        dtype = np.complex128  # mat-io writes no complex singles
    h = 100 * gaussian(5, 1, 3)
    h = (h if np.dtype(dtype).kind == "c" else h.real).astype(dtype)
    file = ArrayFile(write(tmp_path, kind, note="uplink", H=h, flags=np.array([True, False])))
    assert file.variables["H"].shape == (5, 1, 3)
    np.testing.assert_array_equal(file.read("H"), h.astype(float) if dtype is np.int16 else h, strict=True)
    with pytest.raises(ValueError, match=r"note in .* not an array of numbers"):
        file.read("note")
    with pytest.raises(ValueError, match="booleans"):
        file.read("flags")


def test_the_content_decides_the_format_and_not_the_suffix(tmp_path):
    for kind in WRITERS:
        path = write(tmp_path, kind, h=gaussian(3, 2)).rename(tmp_path / "data.bin")
        np.testing.assert_array_equal(ArrayFile(path).read("h"), gaussian(3, 2))


def test_npy_in_any_byte_and_memory_order(tmp_path):
    np.save(tmp_path / "h.npy", np.asfortranarray(gaussian(3, 2).astype(">c16")))
    np.testing.assert_array_equal(ArrayFile(tmp_path / "h.npy").read(""), gaussian(3, 2), strict=True)


def test_big_endian_matlab_with_doubles_stored_as_bytes(tmp_path):
    variable = struct.pack(">4I 4I 2H4s 2H4B", 6, 8, 6, 0, 5, 8, 2, 2, 1, 1, b"H", 4, 2, 1, 2, 3, 4)
    (tmp_path / "h.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\x01\x00MI" + struct.pack(">2I", 14, 48) + variable)
    np.testing.assert_array_equal(ArrayFile(tmp_path / "h.mat").read("H"), [[1.0, 3.0], [2.0, 4.0]], strict=True)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_other_matlab_types_are_listed_and_do_no_harm(tmp_path, version):
    h = gaussian(300, 200)  # many blocks long
    others = {
        "label": np.array(["uplink"], dtype=np.dtypes.StringDType()),
        "cells": np.array([[np.ones(2), np.ones(3)]], dtype=object),
        "mask": scipy.sparse.csc_array(np.eye(3)),
    }
    matio.save_to_mat(tmp_path / "h.mat", others | {"H": h}, version=version)
    file = ArrayFile(tmp_path / "h.mat")
    assert {name for name, each in file.variables.items() if each.other} == set(others)
    np.testing.assert_array_equal(file.read("H"), h)


def test_a_v5_structs_fields_are_read(tmp_path):
    file = ArrayFile(write(tmp_path, "v5.mat", data={"note": "uplink", "inner": {"H": gaussian(3, 2)}}))
    assert file.find("h", ["h"], None, "--h-name") == file.find("h", [], "data.inner.H", "--h-name") == "data/inner/H"
    np.testing.assert_array_equal(file.read("data/inner/H"), gaussian(3, 2))


@pytest.mark.parametrize("fields", [("real", "imag"), ("Im", "Re"), ("i", "r")])
def test_compound_numbers_in_hdf5_groups(tmp_path, fields):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["run/H"] = np.array([(1, 2)], dtype=[(name, "i2") for name in fields])
    file = ArrayFile(tmp_path / "h.h5")
    assert file.read(file.find("h", ["h"], None, "--h-name")) == [1 + 2j if fields[0] == "real" else 2 + 1j]


def test_hdf5_links_and_loops_are_not_followed(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["run/h"] = np.ones(2)
        file["run/loop"] = file["run"]
        file["dangling"] = h5py.SoftLink("/nowhere")
        file["elsewhere"] = h5py.ExternalLink(tmp_path / "absent.h5", "/h")
    assert list(ArrayFile(tmp_path / "h.h5").variables) == ["run/h"]


def test_tensors_as_torch_users_leave_them(tmp_path):
    h = torch.tensor(gaussian(3, 2), requires_grad=True)
    content = {"run": {"h": h.mH, "w": torch.ones(2, dtype=torch.bfloat16)}, "n0": 0.5}
    content["loop"] = content
    torch.save(content, tmp_path / "a.pt")
    file = ArrayFile(tmp_path / "a.pt")
    np.testing.assert_array_equal(file.read("run/h"), gaussian(3, 2).conj().T)
    assert (file.read("run/w").tolist(), file.read("n0")) == ([1, 1], 0.5)


def test_chunked_and_compressed_hdf5(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("h", data=gaussian(7, 11, 5), chunks=(2, 3, 2), compression="gzip")
    np.testing.assert_array_equal(ArrayFile(tmp_path / "h.h5").read("h"), gaussian(7, 11, 5))


@pytest.mark.parametrize(("mode", "options"), [("r", {}), ("r+", {}), ("w", {}), ("a", {"libver": "latest"})])
def test_an_hdf5_file_that_the_caller_has_open(tmp_path, mode, options):
    path = write(tmp_path, "plain.h5", h=gaussian(3, 2))
    with h5py.File(path, mode, **options) as file:
        if mode == "w":
            file["h"] = gaussian(3, 2)
        np.testing.assert_array_equal(ArrayFile(path).read("h"), gaussian(3, 2))
        assert file["h"].shape == (3, 2)


@pytest.mark.parametrize(
    ("real", "imaginary", "whole"),
    [
        ("H_r", "H_i", "H"),
        ("Hr", "Hi", "H"),
        ("H_r", "H_j", "H"),
        ("HRe", "HIm", "H"),
        ("h_I", "h_Q", "h"),
        ("real_H", "imag_H", "H"),
        ("H_real_part", "H_imaginary_part", "H"),
        ("H_real_train", "H_imag_train", "H_train"),
        ("real(H)", "imag(H)", "H"),
        ("run/H/re", "run/H/im", "run/H"),
        ("r_r", "r_i", "r"),
        ("H", "H_imag", "H"),
        ("real", "imag", "real+imag"),
    ],
)
def test_parts_in_two_variables_are_one_variable(tmp_path, real, imaginary, whole):
    h = gaussian(3, 2).astype(np.complex64)
    file = ArrayFile(write(tmp_path, "plain.h5", **{imaginary: h.imag, real: h.real, "snr": h.real}))
    assert set(file.variables) == {whole, "snr"}
    np.testing.assert_array_equal(file.read(whole), h, strict=True)


@pytest.mark.parametrize("nested", [False, True])
def test_doubles_that_matlab_stored_as_whole_numbers(tmp_path, nested):
    h = np.array([[2**30 + 1 + 0.1j, 3]])
    path = write(tmp_path, "v5.mat", h={"h": h} if nested else h)
    raw, doubles = path.read_bytes(), struct.pack("2I2d", 9, 16, *h.real[0])
    raw = raw.replace(doubles, struct.pack("2I2i", 5, 8, 2**30 + 1, 3))  # as MATLAB stores whole numbers
    for start in (place for place in range(128, len(raw), 8) if raw[place : place + 4] == struct.pack("I", 14)):
        (length,) = struct.unpack_from("I", raw, start + 4)
        raw = raw[: start + 4] + struct.pack("I", length - 8) + raw[start + 8 :]
    path.write_bytes(raw)
    # Where the real part takes four bytes, SciPy gives single precision.
    np.testing.assert_array_equal(ArrayFile(path).read("h/h" if nested else "h"), h.astype(np.complex64))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_cells_and_struct_arrays_stack_along_their_own_axes(tmp_path, version):
    h = gaussian(2, 3, 4, 5)
    grid, records = cells(h.reshape(6, 4, 5)).reshape(2, 3), np.empty((2, 3), [("H", object)])
    records["H"] = grid
    content = {"grid": grid, "records": records, "mixed": cells([h[0, 0], h[1]])}
    matio.save_to_mat(tmp_path / "h.mat", content, version=version)
    file = ArrayFile(tmp_path / "h.mat")
    for name, expected in {"grid": h, "records/H": h, "mixed/2": h[1]}.items():
        np.testing.assert_array_equal(file.read(name), expected)


def test_a_list_of_tensors_is_one_array(tmp_path):
    torch.save({"h": list(torch.tensor(gaussian(4, 3, 2)))}, tmp_path / "a.pt")
    np.testing.assert_array_equal(ArrayFile(tmp_path / "a.pt").read("h"), gaussian(4, 3, 2))


class Marker:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_nothing_is_unpickled(tmp_path):
    marker = Marker(tmp_path / "unpickled")
    torch.save({"h": marker}, tmp_path / "a.pt")
    np.savez(tmp_path / "a.npz", h=np.array(marker))
    for name in ("a.pt", "a.npz"):
        with pytest.raises(ValueError, match="objects"):
            ArrayFile(tmp_path / name).read("h")
    assert not marker.path.exists()


def test_the_size_limit_comes_before_any_allocation(tmp_path):
    shape = (2**20, 2**10, 2**10)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("h.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("h", shape, complex, chunks=True)
    torch.save({"h": torch.ones(1).expand(shape)}, tmp_path / "a.pt")
    small = write(tmp_path, "v5.mat", h=gaussian(3, 5, 7)).read_bytes()
    (tmp_path / "a.mat").write_bytes(small.replace(struct.pack("3i", 3, 5, 7), struct.pack("3i", *shape)))
    for suffix in ("npz", "h5", "pt", "mat"):
        with pytest.raises(ValueError, match="1,099,511,627,776 entries; the limit"):
            ArrayFile(tmp_path / f"a.{suffix}").read("h")


@pytest.mark.parametrize("kind", ["v5.mat", "v7.mat"])
def test_an_oversize_array_in_a_struct_is_refused_unloaded_and_one_beside_does_no_harm(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(checks, "MAX_ENTRIES", 100)
    assert ArrayFile(write(tmp_path, kind, h=np.ones((2, 2)), big=np.ones((20, 20)))).read("h").shape == (2, 2)
    monkeypatch.setattr(scipy.io, "loadmat", lambda *_, **__: pytest.fail("it was loaded"))
    with pytest.raises(ValueError, match="too large: run holds over the limit of 100"):
        ArrayFile(write(tmp_path, kind, run={"note": "text", "h": cells([np.ones((20, 20))])}))


def test_a_matlab_tag_that_would_crash_scipy(tmp_path):
    path = write(tmp_path, "v5.mat", h=gaussian(3, 2))
    path.write_bytes(path.read_bytes().replace(struct.pack("2I", 9, 48), struct.pack("2I", 200, 48)))
    with pytest.raises(ValueError, match="damaged: the values of an array do not match"):
        ArrayFile(path).read("h")


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "is empty"), (b"\x00\x01\x02 12", "is not a .npz"), (b"# Created by Octave 9.2.0", "save -v7")],
)
def test_foreign_files(tmp_path, content, message):
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        ArrayFile(tmp_path / "a.mat")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "out.mat"
    write_arrays(path, {"bits": np.ones((2, 3), np.int8)}, False)
    monkeypatch.setattr(arrays, "MATLAB5_BYTES", 100)
    with pytest.raises(ValueError, match=r"llr is over .* write \.npz"):
        write_arrays(path, {"llr": np.ones(20)}, True)
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(scipy.io.loadmat(path)["bits"], np.ones((2, 3)), strict=True)
