"""One reader for each array format. Each lists a file's variables, and reads their values only on request."""

import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from l2box.batching import native_type
from l2box.files import matlab5

MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
MAX_NESTING = 8


class Variable(NamedTuple):
    shape: tuple[int, ...]
    other: str  # what it holds, if not numbers
    load: Callable[[], Any]


class FormatError(ValueError):
    """A fault that a reader has already put into words."""


def _parts(dtype: np.dtype) -> tuple[str, str] | None:
    """The fields of a compound type that hold real and imaginary parts."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pair = next((pair for pair in COMPLEX_FIELDS if set(pair) == set(names)), None)
    return (names[pair[0]], names[pair[1]]) if pair and len(dtype.names or ()) == 2 else None


def _other(dtype: np.dtype) -> str:
    if dtype.kind in "iufc" or _parts(dtype):
        return ""
    return {"b": "booleans", "O": "objects", "S": "text", "U": "text", "V": "records"}.get(dtype.kind, dtype.name)


def as_numbers(value: Any) -> np.ndarray:
    """Native single or double precision, with any real and imaginary fields joined."""
    array = np.asarray(value)
    if parts := _parts(array.dtype):
        joined = np.empty(array.shape, np.result_type(array.dtype[0], array.dtype[1], np.complex64))
        joined.real, joined.imag = array[parts[0]], array[parts[1]]
        array = joined
    return array.astype(native_type(array.dtype), copy=False)


def _npy_variable(stream: IO[bytes], load: Callable[[], Any]) -> Variable:
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return Variable(shape, _other(dtype), load)


def read_npy(path: Path) -> dict[str, Variable]:
    with path.open("rb") as stream:
        return {"": _npy_variable(stream, partial(np.load, path, allow_pickle=False))}


def read_zip(path: Path) -> dict[str, Variable]:
    """NumPy and torch both write zip archives."""

    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
            if stream.read(1):  # the checksum is only compared at the member's end
                raise ValueError(f"{member} is longer than its header says")
            return array

    variables = {}
    with zipfile.ZipFile(path) as archive:
        if any(member.endswith("/data.pkl") for member in archive.namelist()):
            # torch does not compare the checksums, and can be told to leave them zero.
            if all(each.CRC or not each.file_size for each in archive.infolist()) and (bad := archive.testzip()):
                raise ValueError(f"{bad} fails its checksum")
            return read_torch(path, mmap=True)
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    variables[member.removesuffix(".npy")] = _npy_variable(stream, partial(load, member))
    return variables


def read_torch(path: Path, mmap: bool = False) -> dict[str, Variable]:
    import torch

    def load(tensor: torch.Tensor) -> np.ndarray:
        wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}  # NumPy has neither
        dtype = wider.get(tensor.dtype, tensor.dtype)
        return tensor.to_dense().to(dtype).numpy(force=True).copy()

    def walk(name: str, value: Any, depth: int) -> Iterator[tuple[str, Variable]]:
        if isinstance(value, Mapping) and depth < MAX_NESTING and id(value) not in seen:
            seen.add(id(value))
            for key, item in value.items():
                yield from walk(f"{name}/{key}" if name else str(key), item, depth + 1)
        elif isinstance(value, torch.Tensor):
            other = "booleans" if value.dtype == torch.bool else ""
            yield name, Variable(tuple(value.shape), other, partial(load, value))
        else:
            other = "" if type(value) in (int, float, complex) else f"a {type(value).__name__}"
            yield name, Variable((), other, lambda: value)

    seen: set[int] = set()
    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=mmap)
    except pickle.UnpicklingError as error:
        raise FormatError(
            "is damaged, or holds objects other than tensors and numbers, which are never unpickled: "
            "save a dict of tensors with torch.save, or NumPy arrays with numpy.savez"
        ) from error
    return dict(walk("", content, 0))


def read_hdf5(path: Path) -> dict[str, Variable]:
    """Plain HDF5, and MATLAB v7.3, which marks its variables with a class and stores their axes reversed."""
    import h5py

    def load(name: str, reverse: bool) -> np.ndarray:
        with h5py.File(path, "r", locking=False) as file:
            array = np.asarray(file[name][()])
        return array.T if reverse else array

    def visit(name: str, item: Any) -> None:
        matlab = item.attrs.get("MATLAB_class", "")
        matlab = matlab.decode() if isinstance(matlab, bytes) else str(matlab)
        if "MATLAB_sparse" in item.attrs:
            variables[name] = Variable((), "a sparse matrix", list)
        elif isinstance(item, h5py.Dataset):
            shape, other = item.shape or (), _other(item.dtype)
            if item.shape is None or "MATLAB_empty" in item.attrs:
                other = "nothing"
            elif matlab and matlab not in MATLAB_NUMBERS:
                other = {"char": "text", "logical": "booleans"}.get(matlab, f"a {matlab}")
            variables[name] = Variable(shape[::-1] if matlab else shape, other, partial(load, name, bool(matlab)))
        elif isinstance(item, h5py.Group) and item not in seen and name.count("/") < MAX_NESTING:
            # h5py's own visititems can crash on a damaged file. "#" marks MATLAB's store for cells and objects.
            seen.add(item)
            for key in list(item):
                if not key.startswith("#") and isinstance(item.get(key, getlink=True), h5py.HardLink):
                    visit(f"{name}/{key}" if name else key, item[key])

    variables: dict[str, Variable] = {}
    seen: set[Any] = set()
    with h5py.File(path, "r", locking=False) as file:
        visit("", file["/"])
    return variables


def read_matlab5(path: Path) -> dict[str, Variable]:
    from scipy.io import loadmat

    def load(entry: matlab5.Entry) -> np.ndarray:
        matlab5.check(path, entry)
        with path.open("rb") as stream:
            return loadmat(stream, variable_names=[entry.name])[entry.name]

    variables = {}
    for entry in matlab5.contents(path):
        if entry.name in variables:
            raise FormatError(f"holds two variables named {entry.name}")
        variables[entry.name] = Variable(entry.shape, entry.other, partial(load, entry))
    return variables


def reader_for(path: Path) -> Callable[[Path], dict[str, Variable]]:
    """The reader that a file's first bytes call for, whatever its suffix."""
    with path.open("rb") as stream:
        head = stream.read(2056)
    if head.startswith(b"\x93NUMPY"):
        return read_npy
    if head.startswith(b"PK"):
        return read_zip
    if head.startswith(b"\x80\x02\x8a\x0a"):  # torch's format before 1.6
        return read_torch
    if any(head.startswith(b"\x89HDF", start) for start in (0, 512, 1024, 2048)):
        return read_hdf5
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_matlab5
    if head.startswith(b"# Created by Octave"):
        raise FormatError("is in Octave's text format: write it with save -v7")
    raise FormatError("is not a .npz, .npy, .pt, .h5 or MATLAB (v5 to v7.3) file" if head else "is empty")
