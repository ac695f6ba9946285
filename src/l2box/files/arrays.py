"""Named arrays in users' files."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from l2box import checks
from l2box.files.atomic import atomic_path, refuse_existing
from l2box.files.formats import FormatError, as_numbers, reader_for

OUTPUT_SUFFIXES = (".npz", ".mat")
MAX_LISTED = 20
MATLAB5_BYTES = 2**31 - 2**10  # for one variable


def shape_text(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape)) or "scalar"


class ArrayFile:
    """A .npz, .npy, .pt, .h5 or MATLAB file. Axes are in the order that the program which wrote them shows.

    Nested variables are named by their path, as in `run/h`. The one array of a .npy file has the name "".
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not os.path.isfile(path):
            raise ValueError(f"{path} " + ("is not a file" if os.path.exists(path) else "does not exist"))
        with self._reading():
            self.variables = reader_for(self.path)(self.path)

    def find(self, what: str, usual: Sequence[str], given: str | None, flag: str) -> str | None:
        """The variable `given`, or else the only one with a `usual` name, in any letter case and any group."""
        if given is not None:
            if given not in self.variables:
                raise ValueError(f"{self.path} has no variable {given!r} for {flag}; it holds {self.listing()}")
            return given
        found = [name for name in self.variables if name.rpartition("/")[2].lower() in usual]
        found = [name for name in found if not self.variables[name].other] or found
        if len(found) > 1:
            raise ValueError(f"{what} in {self.path} could be {self.listing(found)}: pick one with {flag}")
        return found[0] if found else None

    def missing(self, what: str, flag: str) -> ValueError:
        struct = any(each.other == "a struct" for each in self.variables.values())
        hint = "; a struct's fields are read if it is saved with -struct or -v7.3" if struct else ""
        return ValueError(f"cannot find {what} in {self.path}, which holds {self.listing()}: pick it with {flag}{hint}")

    def listing(self, names: Sequence[str] | None = None) -> str:
        names = list(self.variables) if names is None else names
        shown = [(name, self.variables[name]) for name in names[:MAX_LISTED]]
        items = [f"{name or 'one array'} ({each.other or shape_text(each.shape)})" for name, each in shown]
        if len(names) > MAX_LISTED:
            items.append(f"{len(names) - MAX_LISTED} more")
        return ", ".join(items) or "no arrays"

    def title(self, name: str) -> str:
        return f"{name} in {self.path}" if name else str(self.path)

    def require_numbers(self, name: str) -> None:
        """Refuse a variable of another type, or past the size limit, without reading it."""
        variable = self.variables[name]
        if variable.other:
            raise ValueError(f"{self.title(name)} holds {variable.other}, not an array of numbers")
        checks.entries(self.title(name), variable.shape)

    def read(self, name: str) -> np.ndarray:
        """Finite numbers in single or double precision."""
        self.require_numbers(name)
        with self._reading():
            array = as_numbers(self.variables[name].load())
        finite = np.isfinite(array)
        if not finite.all():
            index = tuple(map(int, np.unravel_index(finite.argmin(), array.shape)))
            where = f" at index {index}, counting from 0" if index else ""
            raise ValueError(f"{self.title(name)} holds a NaN or infinity{where}")
        return array

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except FormatError as error:
            raise ValueError(f"{self.path} {error}") from error
        except PermissionError as error:
            raise ValueError(f"cannot read {self.path}: {error.strerror}") from error
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # on a damaged file the libraries raise nearly every type
            cause = str(error).partition("\n")[0][:200] or type(error).__name__
            raise ValueError(f"{self.path} is truncated or damaged: {cause}") from error


def check_output(path: str | os.PathLike[str], overwrite: bool = True) -> None:
    if Path(path).suffix.lower() not in OUTPUT_SUFFIXES:
        raise ValueError(f"the output must end in .npz or .mat, got {os.fspath(path)!r}")
    if not overwrite:
        refuse_existing(path)


def write_arrays(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    """Write .npz, or MATLAB v5, which Octave and SciPy read too."""
    check_output(path)
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        if scratch.suffix.lower() == ".npz":
            np.savez(stream, **arrays)
        else:
            from scipy.io import savemat

            savemat(stream, {name: _for_matlab(name, value) for name, value in arrays.items()}, oned_as="column")


def _for_matlab(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    whole = array.dtype.kind in "iu"  # MATLAB's integers round in arithmetic, and refuse complex numbers
    if array.size * (8 if whole else array.itemsize) > MATLAB5_BYTES:
        raise ValueError(f"{name} is over the 2 GiB that a variable in a .mat file can hold: write .npz instead")
    return array.astype(float) if whole else array
