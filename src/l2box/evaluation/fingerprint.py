"""What stands for a detector's algorithm in a result file, so that the counts of two are never added."""

import dis
import hashlib
import secrets
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from importlib import import_module
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from l2box import __version__
from l2box.bridge.backend import is_patched
from l2box.detector import Detector
from l2box.detector.tensors import widest
from l2box.general.building import layers_of
from l2box.receiver import Receiver

CODE = ", code "  # in a fingerprint, between the revision and the hash
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib"))
# What Python and torch keep in a class or an object for their own ends.
_BOOKKEEPING = {"__doc__", "__module__", "__firstlineno__", "__static_attributes__", "__slotnames__", "title"}
_BOOKKEEPING |= vars(torch.nn.Module()).keys() - {"_parameters", "_buffers", "_modules"}


def fingerprint(detector: Detector | Receiver) -> str:
    """The revision of l2box's own code, and a hash of any code and values that the user has added to it.

    The hash covers the user's functions and classes that the detector reaches, and the values that they read. It
    ignores comments, layout, and whatever else is in the same files. Such code may call l2box, so the version counts.
    """
    revision = f"{detector.title} revision {detector.revision}"
    if isinstance(detector, Receiver):
        return f"{revision}, around {fingerprint(detector.detector)}"
    code: Any = getattr(detector, "function", type(layers_of(detector)))
    if isinstance(code, type) and code.__module__.startswith("l2box.") and not is_patched(layers_of(detector)):
        return revision
    try:
        parts = "".join(_Walk(_package(code)).parts(detector))
    except (RuntimeError, TypeError, ValueError):  # a value cannot be read, so it may have changed
        parts = secrets.token_hex()
    return f"{revision}{CODE}{hashlib.sha256(f'{__version__} {parts}'.encode()).hexdigest()[:16]}"


def _package(code: Any) -> str:
    name = code.__name__ if isinstance(code, ModuleType) else getattr(code, "__module__", None)
    return str(name).partition(".")[0]


class _Walk:
    """Goes through all that can be reached from a value, but not into the libraries' code.

    The package that defines the detector is the user's own, even if it is installed.
    """

    def __init__(self, own_package: str) -> None:
        self.own_package = own_package
        self.seen: dict[tuple[int, int], Any] = {}  # it keeps them alive, so that no address is used twice
        self.names: set[str] = set()  # of the globals and attributes that the code so far has used

    def parts(self, value: Any) -> Iterator[str]:
        key = id(value), len(self.names) * isinstance(value, ModuleType)  # later code may use more of a module
        if isinstance(value, torch.Tensor):
            yield from self.parts(widest(value.to_dense()).numpy(force=True))
        elif isinstance(value, np.ndarray):
            yield f"{value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
        elif isinstance(value, str | bytes | int | float | complex | range | np.generic | torch.dtype | None):
            yield repr(value)
        elif isinstance(value, tuple) or key not in self.seen:
            self.seen[key] = value
            yield getattr(value, "__qualname__", type(value).__qualname__)
            for inner in self._contents(value):
                yield from self.parts(inner)

    def _contents(self, value: Any) -> list[Any]:
        match value:
            case Mapping():
                return list(value.items())
            case list() | tuple():
                return list(value)
            case set() | frozenset():
                return sorted(map(repr, value))
            case CodeType():
                self.names |= set(value.co_names)
                return [value.co_code, value.co_names, value.co_consts]
            case partial():
                return [value.func, value.args, value.keywords]
            case MethodType():
                return [value.__func__, value.__self__]
            case property():
                return [value.fget]
            case FunctionType() if self._is_own(value):
                return _of_function(value)
            case ModuleType():  # only the members that are used count
                used = sorted(self.names & vars(value).keys()) if self._is_own(value) else []
                return [value.__name__, *map(vars(value).get, used)]
            case type():
                return [_members(each) for each in value.__mro__ if self._is_own(each)]
        wrapped = getattr(value, "__wrapped__", None)  # by a decorator, such as torch.no_grad
        return [wrapped, type(value), _members(value)]

    def _is_own(self, code: Any) -> bool:
        package = _package(code)
        if package == "l2box" or package in sys.stdlib_module_names:
            return False
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package == self.own_package or not ("-packages" in file or file.startswith(_LIBRARIES))


def _of_function(function: FunctionType) -> list[Any]:
    code = function.__code__
    if function.__doc__ and code.co_consts[:1] == (function.__doc__,):
        code = code.replace(co_consts=(None, *code.co_consts[1:]))
    used = list(_used(code, function.__globals__))
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    return [code, function.__defaults__, function.__kwdefaults__, captured, used]


def _used(code: CodeType, scope: dict[str, Any]) -> Iterator[Any]:
    """The globals that the code reads, and the modules that it imports."""
    for each in dis.get_instructions(code):
        if each.opname == "LOAD_GLOBAL":
            yield scope.get(each.argval)
        elif each.opname == "IMPORT_NAME":
            with suppress(ImportError, ValueError):
                yield import_module(each.argval)
        elif isinstance(each.argval, CodeType):
            yield from _used(each.argval, scope)


def _members(owner: Any) -> dict[str, Any]:
    slots = {name: getattr(owner, name, None) for name in getattr(type(owner), "__slots__", ())}
    return {
        name: value for name, value in {**getattr(owner, "__dict__", {}), **slots}.items() if name not in _BOOKKEEPING
    }
