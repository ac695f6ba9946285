"""Checkpoints: ordinary Lightning files, with one more entry that describes the detector.

    checkpoint["l2box"] = {"format_version", "version", "kind", "config", "link", "detector", "validation"}

It never names code to import.
"""

import hashlib
import io
import json
import os
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import torch
from pydantic import AfterValidator, Field, JsonValue, TypeAdapter
from torch import Tensor

from l2box import __version__, checks
from l2box.checks.settings import validated
from l2box.files import migrations
from l2box.files.atomic import File, written
from l2box.files.shipped import checkpoint_names, checkpoint_path

FORMAT_VERSION = 4
KEY = "l2box"
BEST, LAST = "best.ckpt", "last.ckpt"  # in a run's folder
MAX_BYTES = 2**28  # several times the largest schedule with its optimiser state
PREFIX = "detector."
Record = dict[str, Annotated[Any, AfterValidator(TypeAdapter(JsonValue).validate_python)]]


class Checkpoint(NamedTuple):
    path: Path
    sha256: str
    step: int
    kind: Literal["unfolded", "admin", "admm", "ps-admm", "oampnet", "receiver", "custom"]  # the last has no class here
    config: Record  # the whole training config; empty if no run wrote the file
    link: Record  # the keywords of Link and `snr`, or for a mixture `qam` and the names of its kinds of link
    detector: Record  # its options
    validation: Record  # the scores at this step
    weights: dict[str, Any]
    resumable: bool  # whether Lightning's state is there too
    format_version: Annotated[int, Field(ge=1)]


def read_checkpoint(source: File) -> Checkpoint:
    """Read a shipped checkpoint by name, or a file, without running any code from it."""
    path = checkpoint_path(os.fspath(source))
    if not os.path.exists(path) and not path.suffix and len(path.parts) == 1:
        checks.known("checkpoint", [str(path)], checkpoint_names())
    data = _read_bytes(path)
    content = _unpack(path, data)
    ours = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(ours, dict) or type(ours.get("format_version")) is not int:
        raise ValueError(f"{path} is a foreign file: torch wrote it, but it is not an l2box checkpoint")
    if ours["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has the newer format version {ours['format_version']}; "
            f"this l2box reads up to {FORMAT_VERSION}, so upgrade it"
        )
    migrations.checkpoint(content)
    state = (content.get(key) for key in ("optimizer_states", "lr_schedulers", "loops", "callbacks"))
    parts = {name: ours.get(name) for name in Checkpoint._fields} | {
        "path": path,
        "sha256": hashlib.sha256(data).hexdigest(),
        "step": content.get("global_step"),
        "weights": content.get("state_dict"),
        "resumable": all(isinstance(part, list | dict) and part for part in state),
    }
    saved = validated(Checkpoint, parts, path)
    for name, value in saved.weights.items():
        if not _is_finite_array(value) or (value.is_complex() and saved.kind != "custom"):
            raise ValueError(f"{path} is damaged: {name} is not an array of finite numbers")
    return saved._replace(weights={name.removeprefix(PREFIX): value for name, value in saved.weights.items()})


def write_checkpoint(
    path: File,
    *,
    kind: str,
    detector: Mapping[str, Any],
    weights: Mapping[str, Tensor],
    link: Mapping[str, Any],
    overwrite: bool = False,
) -> Path:
    """Write a detector's options and weights, outside any run."""
    target = checks.path("path", path)
    for name, value in weights.items():
        if not _is_finite_array(value):
            raise ValueError(f"cannot save {target}: {name} is not an array of finite numbers")
    state = {PREFIX + name: value.detach().cpu() for name, value in weights.items()}
    entry = description(kind=kind, config={}, link=link, detector=detector, validation={})
    write_content({"global_step": 0, "state_dict": state, KEY: entry}, target, checks.flag("overwrite", overwrite))
    return target


def description(*, kind: str, **parts: Mapping[str, Any]) -> dict[str, Any]:
    """The entry under `KEY`. Whatever is no plain value becomes text, so that reading needs no code."""
    plain = json.loads(json.dumps(parts, default=lambda value: getattr(value, "tolist", value.__repr__)()))
    return {"format_version": FORMAT_VERSION, "version": __version__, "kind": kind, **plain}


def write_content(content: Mapping[str, Any], path: File, overwrite: bool) -> None:
    # Through memory: torch would store a scratch file's random name, and report a full disk as its own failure.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    if buffer.tell() > MAX_BYTES:
        raise ValueError(f"cannot write {path}: a checkpoint holds at most {MAX_BYTES >> 20} MiB")
    with written(path, overwrite) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def _is_finite_array(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided and bool(value.isfinite().all())


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise ValueError(f"{path} is a folder; name the checkpoint in it, such as {path / 'best.ckpt'}")
        if not path.is_file():
            raise ValueError(f"there is no checkpoint file {path}")
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"{path} is a foreign file: it is too large to be an l2box checkpoint")
        return path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error


def _unpack(path: Path, data: bytes) -> Any:
    if not b"PK\x03\x04".startswith(data[:4]):
        raise ValueError(f"{path} is a foreign file, not a checkpoint")
    # A damaged archive or pickle can raise nearly anything, so both blocks catch everything.
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # torch does not verify the checksums, and would load flipped bits as weights.
            whole = sum(entry.file_size for entry in archive.infolist()) <= MAX_BYTES and archive.testzip() is None
    except Exception:
        whole = False
    if not whole:
        raise ValueError(f"{path} is truncated or damaged: copy it again")
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception as error:
        raise ValueError(f"{path} is a foreign file: it is not a checkpoint of plain tensors and values") from error
