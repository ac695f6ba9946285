"""Tell a file's format from its first bytes, and read NumPy's and torch's."""

import pickle
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from l2box.files.hdf5 import read_hdf5
from l2box.files.matlab5 import read_matlab5
from l2box.files.text import is_text, read_text
from l2box.files.variables import FormatError, Variable, Variables, from_nested, in_memory, stored_as

WIDER = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}  # NumPy has neither


def read_variables(path: Path) -> Variables:
    """With the reader that the file's first bytes call for, whatever its suffix."""
    with path.open("rb") as stream:
        head = stream.read(2056)
        if head.startswith(b"\x93NUMPY"):
            stream.seek(0)
            return {"": stored_as(*_npy_header(stream), partial(np.load, path, allow_pickle=False))}
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_zip(path)
    if head.startswith(b"\x80\x02\x8a\x0a"):  # torch's format before 1.6
        return _read_torch(path, mmap=False)
    if any(head.startswith(b"\x89HDF", start) for start in (0, 512, 1024, 2048)):
        return read_hdf5(path)
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_matlab5(path)
    if head.startswith(b"# Created by Octave"):
        raise FormatError("is in Octave's text format: write it with save -v7")
    if head and is_text(head):
        return read_text(path)
    raise FormatError("is not a .npz, .npy, .pt, .h5, MATLAB (v5 to v7.3) or text file" if head else "is empty")


def _read_zip(path: Path) -> Variables:
    """NumPy and torch both write zip archives."""

    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
            if stream.read(1):  # the checksum is only compared at the member's end
                raise ValueError(f"{member} is longer than its header says")
        return array

    with zipfile.ZipFile(path) as archive:
        if any(member.endswith("/data.pkl") for member in archive.namelist()):
            # torch does not compare the checksums, and can be told to leave them zero.
            if all(each.CRC or not each.file_size for each in archive.infolist()) and (bad := archive.testzip()):
                raise ValueError(f"{bad} fails its checksum")
            return _read_torch(path, mmap=True)
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        return {each[:-4]: stored_as(*_npy_header(archive.open(each)), partial(load, each)) for each in members}


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return shape, dtype


def _read_torch(path: Path, mmap: bool) -> Variables:
    try:
        return from_nested(torch.load(path, map_location="cpu", weights_only=True, mmap=mmap), _from_tensor)
    except pickle.UnpicklingError as error:
        raise FormatError(
            "is damaged, or holds objects other than tensors and numbers, which are never unpickled: "
            "save a dict of tensors with torch.save, or NumPy arrays with numpy.savez"
        ) from error


def _from_tensor(value: Any) -> Variable:
    if not isinstance(value, torch.Tensor):
        return in_memory(value)
    kind = WIDER.get(value.dtype, value.dtype)
    try:
        dtype = torch.empty(0, dtype=kind).numpy().dtype
    except (TypeError, RuntimeError):
        return Variable(other=str(kind))
    return stored_as(tuple(value.shape), dtype, lambda: value.to_dense().to(kind).numpy(force=True))
