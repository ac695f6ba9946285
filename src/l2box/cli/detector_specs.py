"""Detectors as the command line names them, and the link that suits them."""

import argparse
import importlib
import inspect
import os
import re
import sys
from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import l2box
from l2box.cli.link_flags import link_options
from l2box.syntax import parse_source

if TYPE_CHECKING:
    from l2box.detector import Detector
    from l2box.link.link import Link

SPEC_HELP = "a name or checkpoint, with options as in l2box:iterations=20, or your own my_module:attribute"
_SIZE = ("antennas", "users", "qam")


def load_detector(spec: str, qam: int | None = None) -> "Detector":
    """The detector for `spec`; a user's function is wrapped in one. `qam=None` leaves it its own order."""
    from l2box.qam import Qam

    name, options = parse_source(spec)
    own = options.pop("qam", qam)
    detector = _load_own(name, own, options) if _is_own(name) else l2box.load(name, qam=own, **options)
    if qam is not None and detector.qam != Qam(qam):
        raise ValueError(f"{spec} detects {detector.qam.order}-QAM, but qam is {qam}")
    return detector


def link_for(specs: Sequence[str], args: argparse.Namespace) -> "Link":
    """The link of the flags. What they leave out is the first checkpoint's own, and otherwise `Link`'s default.

    With `--channel`, a checkpoint gives only its size and QAM order: the rest belonged to its own channel.
    """
    from l2box.link.link import CHANNEL_SETTINGS, Link, channel_hash

    given = link_options(args)
    inherited = _SIZE if "channel" in given else _SIZE + CHANNEL_SETTINGS
    trained = implied_by(specs)
    defaults = {key: value for key, value in trained.items() if key in inherited}
    try:
        link = Link(**defaults | given)
    except ValueError as error:
        if defaults.get("channel", "rayleigh") == "rayleigh":
            raise
        raise ValueError(f"{error} (the channel is the checkpoint's own: --channel chooses another)") from error
    if link.channel == trained.get("channel") and channel_hash(link) != trained.get("channel_sha256"):
        doubt = "has changed since the checkpoint was trained on it, so its test share may hold training channels"
        print(f"l2box: warning: {link.channel} {doubt}", file=sys.stderr)
    return link


def implied_by(specs: Sequence[str]) -> dict[str, Any]:
    """What the first checkpoint among `specs` was trained on, with the first QAM order that any of them sets."""
    found = [_implied(spec) for spec in specs]
    order = next(({"qam": each["qam"]} for each in found if "qam" in each), {})
    return next((each for each in found if "antennas" in each), {}) | order


def _implied(spec: str) -> dict[str, Any]:
    from l2box.detector import Detector

    name, options = parse_source(spec)
    implied = {"qam": options["qam"]} if "qam" in options else {}
    if _is_own(name):
        detector = _import(name)
        if isinstance(detector, Detector):
            implied = {"qam": detector.qam.order}
    else:
        try:
            detector = load_detector(spec)
        except ValueError:  # it may need the link's qam; any other fault is reported when it is loaded for use
            return implied
    return implied | (getattr(detector, "trained_on", None) or {})


def _is_own(name: str) -> bool:
    return bool(re.fullmatch(r"\w[\w.]*:[^\W\d][\w.]*", name)) and not os.path.exists(name)


def _import(name: str) -> Any:
    module_name, attribute = name.split(":")
    module_name = module_name.removesuffix(".py")
    here = os.getcwd()
    sys.path.insert(0, here)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except (ImportError, SyntaxError) as error:
        raise ValueError(
            f"cannot import {module_name!r} for {name!r}: {error}. Your own detector is written "
            "module:attribute, from the current directory, and an option is written name=value"
        ) from error
    except Exception as error:
        raise ValueError(f"importing {module_name!r} failed: {type(error).__name__}: {error}") from error
    finally:
        # It stays last on the path, for the module's later imports, where it can shadow no library.
        sys.path.remove(here)
        if here not in sys.path:
            sys.path.append(here)
    try:
        return reduce(getattr, attribute.split("."), module)
    except AttributeError:
        raise ValueError(f"the module {module_name!r} has no attribute {attribute!r}") from None


def _load_own(name: str, qam: int | None, options: dict[str, Any]) -> "Detector":
    from l2box.detector import Detector
    from l2box.evaluation.functions import FunctionDetector

    found = _import(name)
    if isinstance(found, Detector):
        if options:
            raise ValueError(f"{name} is already built, so it takes no options: name its class instead")
        return found
    if isinstance(found, type) and issubclass(found, Detector):
        parameters = inspect.signature(found).parameters
        if qam is not None and any(p.name == "qam" or p.kind is p.VAR_KEYWORD for p in parameters.values()):
            options = options | {"qam": qam}
        _check_call(f"cannot build {name}", found, **options)
        return found(**options)
    if isinstance(found, type) or not callable(found):
        raise ValueError(f"{name} must be an l2box.Detector, a subclass of it, or a function (y, h, n0)")
    _check_call(f"{name} must take (y, h, n0) and its options", found, None, None, None, **options)
    return FunctionDetector(found, qam or 16, **options)


def _check_call(complaint: str, function: Any, /, *args: Any, **keywords: Any) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled functions may have none
        return
    try:
        signature.bind(*args, **keywords)
    except TypeError as error:
        raise ValueError(f"{complaint}: {error}") from None
