"""A user's own detector, named as `module:attribute`. Only a caller names one, never a file."""

import importlib
import inspect
import os
import re
import sys
from operator import attrgetter
from typing import Any

from l2box import checks
from l2box.detector import Detector
from l2box.evaluation.functions import FunctionDetector
from l2box.general.building import STAGE_OPTIONS, build


def names_code(name: str) -> bool:
    return bool(re.fullmatch(r"\w[\w.]*:[^\W\d][\w.]*", name)) and not os.path.exists(name)


def import_attribute(name: str) -> Any:
    """The attribute of a module that is installed or in the current directory."""
    module, attribute = name.split(":")
    here = os.getcwd()
    sys.path.insert(0, here)
    importlib.invalidate_caches()
    try:
        return attrgetter(attribute)(importlib.import_module(module.removesuffix(".py")))
    except Exception as error:
        raise ValueError(
            f"cannot import {name!r}: {type(error).__name__}: {error}. Your own detector is written "
            "module:attribute, from the current directory, and an option is written name=value"
        ) from error
    finally:
        # It stays last on the path, for the module's later imports, where it can shadow no library.
        sys.path.remove(here)
        if here not in sys.path:
            sys.path.append(here)


def is_detector_class(found: Any) -> bool:
    return isinstance(found, type) and issubclass(found, Detector)


def as_detector(name: str, found: Any, options: checks.Record, offered: checks.Record) -> Detector:
    """A detector from a built one, a class or a function.

    It must take all of `options`. A class also gets those of `offered` that it has a parameter for.
    """
    if isinstance(found, Detector):
        if options:
            raise ValueError(f"{name} is already built, so it takes no options: name its class instead")
        return found
    if is_detector_class(found):
        parameters = inspect.signature(found).parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        keywords = {key: value for key, value in offered.items() if takes_any or key in parameters} | options
        own = {key: keywords[key] for key in keywords if key in parameters or key not in STAGE_OPTIONS}
        checks.takes(f"cannot build {name}", found, **own)
        try:
            return build(found, **keywords)
        except TypeError as error:  # as when it passes an option of its own choice on, beside those that it gets
            raise ValueError(f"cannot build {name}: {error}. Give a detector that is already built") from error
    if isinstance(found, type) or not callable(found):
        raise ValueError(f"{name} must be an l2box.Detector, a subclass of it, or a function (y, h, n0)")
    checks.takes(f"{name} must take (y, h, n0) and its options", found, None, None, None, **options)
    return FunctionDetector(found, offered.get("qam", 16), **options)
