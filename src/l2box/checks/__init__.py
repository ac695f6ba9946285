"""Size limits, and checks of scalar arguments that return plain Python values. Nothing here imports torch."""

import difflib
import inspect
import math
import os
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

MAX_ANTENNAS = 8192
MAX_USERS = 2048
MAX_LAYERS = 1000
MAX_ITERATIONS = 100_000
MAX_BRANCHES = 64
MAX_ENTRIES = 2**29  # in any one array that l2box reads or draws: 4 GiB of complex64
MAX_SEED = 2**63 - 1
MAX_DB = 300.0
BACKENDS = ("auto", "torch", "kernel")

Record = dict[str, Any]  # values by name, such as options, settings, or what a file holds


def plain(value: Any) -> Any:
    """An array as a list, a NumPy scalar as a number, and a path as text."""
    if hasattr(value, "__fspath__"):  # far quicker than isinstance, and every draw passes here
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def listed(value: Any) -> list[Any]:
    """The items of a list, a tuple or an array. Anything else is the only item."""
    value = plain(value)
    return list(value) if isinstance(value, list | tuple) else [value]


def integer(name: str, value: Any, low: int = 1, high: int = 2**62) -> int:
    """A whole number from `low` to `high`. 1e4 counts as one."""
    if type(value) is int and low <= value <= high:  # each detection passes here, and the tests below are slow
        return value
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    if value < low:
        raise ValueError(f"{name} must be at least {low}, got {value}")
    if value > high:
        raise ValueError(f"{name} must be at most {high}, got {value}")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number from `low` to `high`."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    if not low <= value <= high:
        raise ValueError(f"{name} must be between {low:g} and {high:g}, got {value}")
    return float(value)


def positive(name: str, value: Any, high: float = 1e12) -> float:
    """A number above zero, in a range that single precision can square."""
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return number(name, value, 1e-12, high)


def flag(name: str, value: Any) -> bool:
    if plain(value) not in (0, 1):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, got {value!r}")
    return str(value)


def known(kind: str, names: Iterable[Any], valid: Collection[str]) -> None:
    """Refuse the first of `names` that is not `valid`, and suggest the nearest that is."""
    for name in names:
        if name not in valid:
            near = difflib.get_close_matches(str(name), list(valid), n=1)
            hint = f" (did you mean {near[0]!r}?)" if near else ""
            raise ValueError(f"unknown {kind} {name!r}{hint}; known: {', '.join(valid) or 'none'}")


def distinct(complaint: str, names: Iterable[Any]) -> None:
    """Refuse the first of `names` that is repeated. The `complaint` has a place, {}, for it."""
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(complaint.format(name))


def takes(complaint: str, function: Any, /, *arguments: Any, **keywords: Any) -> None:
    """Refuse a function or a class that cannot be called with these."""
    try:
        with suppress(ValueError):  # a compiled function may have no signature
            inspect.signature(function).bind(*arguments, **keywords)
    except TypeError as error:
        raise ValueError(f"{complaint}: {error}") from None


def path(name: str, value: Any) -> Path:
    """A file's or folder's path, with `~` expanded. Every path that a user gives passes through here."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError(f"{name} must be a path, got {value!r}")
    return Path(os.path.expanduser(value))


def suffix(file: Path, allowed: Collection[str]) -> str:
    """The file's suffix in lower case, which decides its format."""
    if file.suffix.lower() not in allowed:
        *others, last = allowed
        raise ValueError(f"{file} must end in {' or '.join(filter(None, (', '.join(others), last)))}")
    return file.suffix.lower()


def size(antennas: Any, users: Any) -> tuple[int, int]:
    return integer("antennas", antennas, 1, MAX_ANTENNAS), integer("users", users, 1, MAX_USERS)


def entries(name: str, shape: Iterable[int]) -> None:
    """Refuse an array past the size limit, before it is allocated."""
    count = math.prod(shape)
    if count > MAX_ENTRIES:
        raise ValueError(f"{name} would hold {count:,} entries; the limit is {MAX_ENTRIES:,}: work in parts")
