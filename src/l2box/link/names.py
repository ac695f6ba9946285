"""From a link's `channel`, which is text or a Python object, to a channel model."""

import inspect
import os
import time
from typing import Any
from weakref import WeakValueDictionary

from l2box import checks
from l2box.checks.syntax import parse_source
from l2box.link.channels import Awgn, ChannelModel, Kronecker, Rayleigh, Rician
from l2box.link.recorded import FromFunction, Recorded
from l2box.link.tr38901 import Tdl, Urban

MODELS: dict[str, type[ChannelModel]] = {
    "rayleigh": Rayleigh,
    "awgn": Awgn,
    "kronecker": Kronecker,
    "rician": Rician,
    "umi": Urban,
    "uma": Urban,
    "tdl": Tdl,
}
CLOCK_TICK = 0.02  # seconds: a file younger than this could change again and keep its time stamp

_files_in_use: WeakValueDictionary[tuple[Any, ...], ChannelModel] = WeakValueDictionary()


def channel_model(channel: Any, antennas: int, users: int) -> ChannelModel:
    """The model for an array, a pair of arrays, a function, or `name:option=value` with a model's or a file's name."""
    if callable(channel):
        return FromFunction(antennas, users, channel)
    if _is_array(channel) or _is_pair(channel):
        return Recorded(antennas, users, channel)
    if not isinstance(channel, str):
        raise ValueError(
            "channel must be a model's name or a file's path, or else an array of matrices, a pair (true, estimated) "
            f"of arrays or a function (count, generator) -> h, got {channel!r:.60}"
        )
    name, options = parse_source(channel)
    if name.lower() in MODELS:
        name = name.lower()
    elif not os.path.exists(name):
        _refuse_unknown(name, channel)
    kind = MODELS.get(name, Recorded)
    valid = [each.name for each in inspect.signature(kind).parameters.values() if each.kind is each.KEYWORD_ONLY]
    checks.known(f"{name if name in MODELS else 'channel file'} option", options, valid)
    if kind is Recorded:
        return _from_file(antennas, users, name, options)
    return Urban(antennas, users, name, **options) if kind is Urban else kind(antennas, users, **options)


def channel_name(channel: Any) -> str:
    """What files record. A function is named for the reader's sake, and is never imported from that name."""
    if isinstance(channel, str):
        return str(channel)
    if not callable(channel):
        return "<pair of arrays>" if _is_pair(channel) else "<array>"
    code = channel if hasattr(channel, "__qualname__") else type(channel)
    return f"<function {getattr(code, '__module__', '')}.{code.__qualname__}>"


def has_own_size(channel: Any) -> bool:
    """Whether it is a file or an array, whose number of antennas no setting can change."""
    if isinstance(channel, str | os.PathLike):
        return os.path.exists(name := parse_source(os.fspath(channel))[0]) and name.lower() not in MODELS
    return _is_array(channel) or _is_pair(channel)


def _is_array(value: Any) -> bool:
    return hasattr(value, "__array__")


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and all(map(_is_array, value))


def _refuse_unknown(name: str, spec: str) -> None:
    """Leaves a missing file for the reader to report."""
    if name.startswith("<") and name.endswith(">"):
        raise ValueError(f"the channel {name} was given in Python, and no file holds it: give the channel again")
    model, colon, rest = name.partition(":")
    if colon and model in MODELS:
        raise ValueError(f"cannot read {rest!r} in {spec!r}: options are written name=value")
    if not os.path.dirname(name) and "." not in name:
        checks.known("channel model or file", [name], MODELS)


def _from_file(antennas: int, users: int, path: str, options: checks.Record) -> ChannelModel:
    """Links that are alive together share one reading of an unchanged file."""
    stat = os.stat(path) if os.path.isfile(path) else None
    if stat is None or time.time() - stat.st_mtime < CLOCK_TICK:
        return Recorded(antennas, users, path, **options)
    key = (path, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, antennas, users, repr(options))
    model = _files_in_use[key] = _files_in_use.get(key) or Recorded(antennas, users, path, **options)
    return model
