"""Write a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str], replace: bool = True) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` if the block succeeds."""
    target = Path(path)
    scratch = target.parent / f".{secrets.token_hex(4)}.partial{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if not replace:
                target.touch(exist_ok=False)  # only one of several writers gets past this
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise ValueError(f"cannot write {target}: {error.strerror or error}") from error


def refuse_existing(path: str | os.PathLike[str], remedy: str = "pass --overwrite to replace it") -> None:
    if os.path.lexists(path):
        raise ValueError(f"{path} already exists: choose another name, or {remedy}")
