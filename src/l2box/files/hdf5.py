"""Plain HDF5, and MATLAB v7.3, which marks its variables with a class and stores their axes reversed."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from l2box.files.variables import (
    MAX_NESTING,
    FormatError,
    Variables,
    assign,
    blocks,
    from_cells,
    from_fields,
    not_numbers,
    require_within_limit,
    stored_as,
)

MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
# Without a lock, a file reads on any file system. But within one process, HDF5 opens a file again only as it is open.
WAYS_TO_OPEN: tuple[dict[str, Any], ...] = ({"locking": False}, {}, {"locking": True}, {"locking": "best-effort"})


def read_hdf5(path: Path) -> Variables:
    import h5py

    def fill(reference: Any, reverse: bool, out: np.ndarray) -> None:
        out = out.T if reverse else out
        with _open(path) as file:
            dataset = file[reference]
            # Blocks of whole chunks, so that none is inflated twice.
            grain = dataset.chunks or (1,) * out.ndim
            counts = tuple(-(-length // step) for length, step in zip(out.shape, grain, strict=True))
            for index in blocks(counts, math.prod(grain)):
                block = tuple(map(_in_entries, index, grain)) or (...,)
                assign(out[block], dataset[block])

    def walk(item: Any, depth: int, in_matlab: bool) -> Variables:
        kind = item.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if "MATLAB_sparse" in item.attrs:
            return {"": not_numbers("a sparse matrix")}
        if isinstance(item, h5py.Dataset):
            if item.shape is None or "MATLAB_empty" in item.attrs:
                return {"": not_numbers("nothing")}
            if not ((in_matlab or kind == "cell") and h5py.check_ref_dtype(item.dtype) is h5py.Reference):
                if kind and kind not in MATLAB_NUMBERS:
                    return {"": not_numbers({"char": "text", "logical": "booleans"}.get(kind, f"a {kind}"))}
                shape = item.shape[::-1] if kind else item.shape
                return {"": stored_as(shape, item.dtype, partial(fill, item.ref, bool(kind)))}
        # h5py's own visititems can crash on a damaged file.
        if item in seen or depth > MAX_NESTING or isinstance(item, h5py.Datatype):
            return {}
        seen.add(item)
        if isinstance(item, h5py.Dataset):  # a cell array, or one field of a struct array
            require_within_limit("a cell array", item.shape)
            return from_cells([walk(file[each], depth + 1, True) for each in item[...].flat], item.shape[::-1])
        # "#" marks MATLAB's store for cells and objects.
        keys = [key for key in item if key[0] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink)]
        return from_fields((key, walk(item[key], depth + 1, bool(kind))) for key in keys)

    seen: set[Any] = set()
    with _open(path) as file:
        return walk(file["/"], 0, False)


def _in_entries(chunks: Any, step: int) -> Any:
    if isinstance(chunks, int):
        chunks = slice(chunks, chunks + 1)
    return chunks if chunks is ... else slice(chunks.start * step, chunks.stop * step)


def _open(path: Path) -> Any:
    import h5py

    errors = []
    for swmr in (False, True):
        for way in WAYS_TO_OPEN:
            try:
                return h5py.File(path, "r", swmr=swmr, **way)
            except OSError as error:
                errors.append(error)
    if "open for write" in str(errors[0]):
        raise FormatError("is being written by another program, or was not closed by one") from errors[0]
    raise errors[0]
