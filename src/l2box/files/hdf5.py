"""Plain HDF5, and MATLAB v7.3, which marks its variables with a class and stores their axes reversed."""

import math
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from l2box import checks
from l2box.files.variables import MAX_NESTING, FormatError, Variable, Variables, from_cells, from_fields, stored_as

MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
MATLAB_OTHERS = {"char": "text", "logical": "booleans"}


def read_hdf5(path: Path) -> Variables:
    import h5py

    def load(reference: Any, kind: str) -> Any:
        with _open(path) as file:
            return file[reference][...].T if kind else file[reference][...]

    def walk(item: Any, depth: int, in_matlab: bool) -> Variables:
        kind = item.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if "MATLAB_sparse" in item.attrs:
            return {"": Variable(other="a sparse matrix")}
        if isinstance(item, h5py.Dataset):
            if item.shape is None or "MATLAB_empty" in item.attrs:
                return {"": Variable(other="nothing")}
            if not ((in_matlab or kind == "cell") and h5py.check_ref_dtype(item.dtype) is h5py.Reference):
                array = stored_as(item.shape[::-1] if kind else item.shape, item.dtype, partial(load, item.ref, kind))
                is_other = kind and kind not in MATLAB_NUMBERS
                return {"": array._replace(other=MATLAB_OTHERS.get(kind, f"a {kind}")) if is_other else array}
        # h5py's own visititems can crash on a damaged file.
        if item in seen or depth > MAX_NESTING or isinstance(item, h5py.Datatype):
            return {}
        seen.add(item)
        if isinstance(item, h5py.Dataset):  # a cell array, or one field of a struct array
            if math.prod(item.shape) > checks.MAX_ENTRIES:
                raise FormatError(f"is too large: a cell array holds over the limit of {checks.MAX_ENTRIES:,} entries")
            return from_cells([walk(file[each], depth + 1, True) for each in item[...].flat], item.shape[::-1])
        # "#" marks MATLAB's store for cells and objects.
        keys = [key for key in item if key[0] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink)]
        return from_fields((key, walk(item[key], depth + 1, bool(kind))) for key in keys)

    seen: set[Any] = set()
    with _open(path) as file:
        return walk(file["/"], 0, False)


def _open(path: Path) -> Any:
    """Without a lock, a file reads on any file system. But within a process, HDF5 reopens a file only as it is open."""
    import h5py

    errors = []
    for swmr, locking in product((False, True), (False, None, True, "best-effort")):
        try:
            return h5py.File(path, "r", swmr=swmr, locking=locking)
        except OSError as error:
            errors.append(error)
    if "open for write" in str(errors[0]):
        raise FormatError("is being written by another program, or was not closed by one") from errors[0]
    raise errors[0]
