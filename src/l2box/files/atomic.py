"""Write a file whole or not at all, and find out early that it cannot be written."""

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from l2box import checks
from l2box.files.interrupts import cleaned_up


@contextmanager
def atomic_path(path: str | os.PathLike[str], replace: bool = True) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` if the block succeeds."""
    target = checks.path("the output", path)
    scratch = target.parent / f".{secrets.token_hex(4)}.partial{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with cleaned_up(), ExitStack() as cleanup:
            cleanup.callback(scratch.unlink, missing_ok=True)
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if not replace:
                target.touch(exist_ok=False)  # only one of several writers gets past this
            scratch.replace(target)
    except OSError as error:
        raise ValueError(f"cannot write {target}: {error.strerror or error}") from error


def refuse_existing(path: str | os.PathLike[str], remedy: str = "pass --overwrite to replace it") -> None:
    if os.path.lexists(checks.path("the output", path)):
        raise ValueError(f"{path} already exists: choose another name, or {remedy}")


def require_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a file that cannot be written, before the work whose results would be lost. Leaves nothing behind."""
    target = checks.path("the output", path)
    if os.path.isdir(target):
        raise ValueError(f"cannot write {target}: it is a folder")
    nearest = next(folder for folder in target.absolute().parents if os.path.lexists(folder))
    try:
        for part in target.absolute().relative_to(nearest).parts:
            with suppress(FileNotFoundError):  # any other error is in the name, such as its length
                os.lstat(nearest / part)
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            probe.write(b"\n")  # a full disk still lets an empty file be made
    except OSError as error:
        raise ValueError(f"cannot write {target}: {error.strerror}") from error
