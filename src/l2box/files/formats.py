"""Tell a file's format from its first bytes, and read NumPy's and torch's."""

import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial, reduce
from operator import getitem
from pathlib import Path
from typing import IO, Any

import numpy as np

from l2box.files.hdf5 import read_hdf5
from l2box.files.matlab5 import read_matlab5
from l2box.files.text import encoding_of, read_text
from l2box.files.variables import (
    BLOCK_ENTRIES,
    MAX_NESTING,
    FormatError,
    Variable,
    Variables,
    blocks,
    fill_from,
    from_cells,
    from_fields,
    in_memory,
    not_numbers,
    stored_as,
)

MAPPED_ENTRIES = 2**24  # of a torch file at one time


def reader_for(path: Path) -> Callable[[Path], Variables]:
    """The reader that a file's first bytes call for, whatever its suffix."""
    with path.open("rb") as stream:
        head = stream.read(2056)
    if head.startswith(b"\x93NUMPY"):
        return read_npy
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_zip
    if head.startswith(b"\x80\x02\x8a\x0a"):  # torch's format before 1.6
        return read_torch
    if any(head.startswith(b"\x89HDF", start) for start in (0, 512, 1024, 2048)):
        return read_hdf5
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_matlab5
    if head.startswith(b"# Created by Octave"):
        raise FormatError("is in Octave's text format: write it with save -v7")
    if head and encoding_of(head):
        return read_text
    raise FormatError("is not a .npz, .npy, .pt, .h5, MATLAB (v5 to v7.3) or text file" if head else "is empty")


def read_npy(path: Path) -> Variables:
    with path.open("rb") as stream:
        return {"": _npy_variable(stream, lambda: path.open("rb"))}


def read_zip(path: Path) -> Variables:
    """NumPy and torch both write zip archives."""

    @contextmanager
    def opened(member: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            yield stream
            if stream.read(1):  # the checksum is only compared at the member's end
                raise ValueError(f"{member} is longer than its header says")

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
                    variables[member.removesuffix(".npy")] = _npy_variable(stream, partial(opened, member))
    return variables


def _npy_variable(header: IO[bytes], reopen: Callable[[], AbstractContextManager[IO[bytes]]]) -> Variable:
    def fill(out: np.ndarray) -> None:
        with reopen() as stream:
            stream.read(start)
            fill_from(stream.read, dtype, out.T if fortran else out)

    major, _ = np.lib.format.read_magic(header)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(header)
    start = header.tell()
    return stored_as(shape, dtype, fill)


def read_torch(path: Path, mmap: bool = False) -> Variables:
    import torch

    def load() -> Any:
        try:
            return torch.load(path, map_location="cpu", weights_only=True, mmap=mmap)
        except pickle.UnpicklingError as error:
            raise FormatError(
                "is damaged, or holds objects other than tensors and numbers, which are never unpickled: "
                "save a dict of tensors with torch.save, or NumPy arrays with numpy.savez"
            ) from error

    def as_array(tensor: torch.Tensor) -> np.ndarray:
        wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}  # NumPy has neither
        return tensor.to(wider.get(tensor.dtype, tensor.dtype)).numpy(force=True)

    def fill(tensor: torch.Tensor, keys: tuple[Any, ...], out: np.ndarray) -> None:
        remap = mmap and tensor.layout == torch.strided and tensor.numel() > MAPPED_ENTRIES
        tensor = tensor.to_dense()
        order = sorted(range(tensor.ndim), key=tensor.stride, reverse=True)
        out = out.transpose(order)
        for index in blocks(out.shape, BLOCK_ENTRIES / MAPPED_ENTRIES):
            # Pages that were read count as the process's memory until their mapping is dropped.
            source = reduce(getitem, keys, load()) if remap else tensor
            out[index] = as_array(source.permute(order)[index])

    def walk(value: Any, keys: tuple[Any, ...]) -> Variables:
        if isinstance(value, Mapping | list | tuple) and len(keys) < MAX_NESTING and id(value) not in seen:
            seen.add(id(value))
            if isinstance(value, Mapping):
                return from_fields((str(key), walk(item, (*keys, key))) for key, item in value.items())
            return from_cells([walk(item, (*keys, key)) for key, item in enumerate(value)], (len(value),))
        if isinstance(value, torch.Tensor):
            try:
                dtype = as_array(torch.empty(0, dtype=value.dtype)).dtype
            except (TypeError, RuntimeError):
                return {"": not_numbers(str(value.dtype))}
            return {"": stored_as(tuple(value.shape), dtype, partial(fill, value, keys))}
        number = type(value) in (int, float, complex)
        return {"": in_memory(np.asarray(value)) if number else not_numbers(f"a {type(value).__name__}")}

    seen: set[int] = set()
    return walk(load(), ())
