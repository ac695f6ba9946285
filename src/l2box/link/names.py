"""From the text of `--channel` to a channel model."""

import inspect
import os

from l2box import checks
from l2box.link.channels import Awgn, ChannelModel, Kronecker, Rayleigh, Rician
from l2box.link.recorded import Recorded
from l2box.link.urban import Urban
from l2box.syntax import parse_source

MODELS: dict[str, type[ChannelModel]] = {
    "rayleigh": Rayleigh,
    "awgn": Awgn,
    "kronecker": Kronecker,
    "rician": Rician,
    "umi": Urban,
    "uma": Urban,
}


def channel_model(spec: str, antennas: int, users: int) -> ChannelModel:
    """The model for `name:option=value`, where the name is a model's or a file's."""
    name, options = parse_source(spec)
    if name.lower() in MODELS:
        name = name.lower()
    elif not os.path.exists(name):
        model, colon, rest = name.partition(":")
        if colon and model in MODELS:
            raise ValueError(f"cannot read {rest!r} in {spec!r}: options are written name=value")
        if not os.path.dirname(name) and "." not in name:
            checks.known("channel model or file", [name], MODELS)
    kind = MODELS.get(name, Recorded)
    valid = [each.name for each in inspect.signature(kind).parameters.values() if each.kind is each.KEYWORD_ONLY]
    checks.known(f"{name if name in MODELS else 'channel file'} option", options, valid)
    source = (name,) if kind in (Urban, Recorded) else ()
    return kind(antennas, users, *source, **options)
