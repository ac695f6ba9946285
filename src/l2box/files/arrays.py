"""The one way in for a user's arrays, and the way out."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from l2box import checks
from l2box.files.atomic import File, written
from l2box.files.formats import read_variables
from l2box.files.parts import join_pairs
from l2box.files.variables import FormatError, in_memory

POLAR_WORDS = ("mag|abs|amp", "phase|ang|arg")
MAX_LISTED = 20
MATLAB5_BYTES = 2**31 - 2**10  # for one variable


class ArrayFile:
    """A .npz, .npy, .pt, .h5, MATLAB or text file. Axes are in the order that the program which wrote them shows.

    Nested variables are named by their path, as in `run/h`. The one array of a .npy or text file has the name "".
    Real and imaginary parts in two variables count as one variable. Arrays in memory can stand in for a file.
    """

    def __init__(self, source: File | Mapping[str, np.ndarray]) -> None:
        self.path: Path | None = None
        if isinstance(source, Mapping):
            found = {name: in_memory(array) for name, array in source.items()}
        else:
            self.path = path = checks.path("the input", source)
            if not os.path.isfile(path):
                raise ValueError(f"{path} " + ("is not a file" if os.path.exists(path) else "does not exist"))
            with self._reading():
                found = read_variables(path)
        self.variables, self.pairs = join_pairs(found)

    def find(self, what: str, usual: Sequence[str], given: str | None, flag: str) -> str | None:
        """The variable `given`, or else the only one with a `usual` name.

        Those names match in any letter case and in any group, though a variable outside the groups comes first.
        """
        if given is not None:
            if (name := self.named(given)) is None:
                raise ValueError(f"{self.path} has no variable {given!r} for {flag}; it holds {self.listing()}")
            return name
        found = [name for name in self.variables if name.rpartition("/")[2].lower() in usual]
        found = [name for name in found if not self.variables[name].other] or found
        found = [name for name in found if "/" not in name] or found
        if len(found) > 1:
            raise ValueError(f"{what} in {self.path} could be {self.listing(found)}: pick one with {flag}")
        return found[0] if found else None

    def require(self, what: str, given: str | None, flag: str, *usual_first: Sequence[str]) -> str:
        """As `find` with one list of names after another, for an array of numbers that must be there."""
        for usual in usual_first:
            if (name := self.find(what, usual, given, flag)) is not None:
                self.require_numbers(name)
                return name
        is_polar = all(re.search(words, " ".join(self.variables).lower()) for words in POLAR_WORDS)
        polar = ", unless it is kept as a magnitude and a phase: save those as one complex array" if is_polar else ""
        raise ValueError(f"cannot find {what} in {self.path}, which holds {self.listing()}: pick it with {flag}{polar}")

    def beside(self, neighbour: str, usual: Sequence[str]) -> list[str]:
        """The variables with `usual` names, in the group of `neighbour` and then outside the groups."""
        groups = dict.fromkeys((neighbour[: neighbour.rfind("/") + 1].lower(), ""))
        return [name for group in groups for each in usual for name in self.variables if name.lower() == group + each]

    def named(self, given: str) -> str | None:
        """The variable that a user means: the whole by one part's name, and `run/h` by MATLAB's `run.h` too."""
        wholes = {part: whole for whole, pair in self.pairs.items() for part in pair}
        names = (wholes.get(name, name) for name in (given, given.replace(".", "/")))
        return next((name for name in names if name in self.variables), None)

    def listing(self, names: Sequence[str] = ()) -> str:
        names = names or list(self.variables)
        items = [f"{name or 'one array'} ({self.variables[name]})" for name in names[:MAX_LISTED]]
        more = f", {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
        return ", ".join(items) + more or "no arrays"

    def title(self, name: str) -> str:
        name = " + j ".join(self.pairs.get(name, [name]))
        return f"{name} in {self.path}" if name and self.path else name or str(self.path)

    def require_numbers(self, name: str) -> None:
        """Refuse a variable of another type, or past the size limit, without reading it."""
        variable = self.variables[name]
        if variable.other:
            raise ValueError(f"{self.title(name)} holds {variable.other}, not an array of numbers")
        checks.entries(self.title(name), variable.shape)

    def read(self, name: str) -> np.ndarray:
        """Finite numbers: in single precision if they were single or half, and otherwise in double."""
        self.require_numbers(name)
        array = self.load(name)
        single, double = "FD" if array.dtype.kind == "c" else "fd"
        array = array.astype(single if array.dtype.char in "efF" else double, copy=False)
        if not (finite := np.isfinite(array)).all():
            index = tuple(map(int, np.unravel_index(finite.argmin(), array.shape)))
            where = f" at index {index}, counting from 0" if index else ""
            raise ValueError(f"{self.title(name)} holds a NaN or infinity{where}")
        return array

    def load(self, name: str) -> np.ndarray:
        """The values as they are stored, which may be Booleans or text."""
        checks.entries(self.title(name), self.variables[name].shape)
        with self._reading():
            return np.asarray(self.variables[name].load())

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="(?!l2box)")  # the libraries' own are of no use to a user
                yield
        except FormatError as error:
            raise ValueError(f"{self.path} {error}") from error
        except PermissionError as error:
            raise ValueError(f"cannot read {self.path}: {error.strerror}") from error
        except (ImportError, MemoryError, Warning):
            raise
        except Exception as error:  # on a damaged file the libraries raise nearly every type
            cause = str(error).partition("\n")[0][:200] or type(error).__name__
            raise ValueError(f"{self.path} is truncated or damaged: {cause}") from error


def write_arrays(path: File, arrays: checks.Record, overwrite: bool) -> None:
    """Write .npz, or MATLAB v5, which Octave and SciPy read too."""
    with written(path, overwrite) as scratch, scratch.open("wb") as stream:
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
