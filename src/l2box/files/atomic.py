"""The one writer of every output: whole or not at all, and never in place of another file unless asked."""

import os
import secrets
import tempfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import SoftFileLock

from l2box import checks
from l2box.files.interrupts import cleaned_up

File = str | os.PathLike[str]

# These stand here, so that an output can be checked without the slow imports of its writer.
PLOT_SUFFIXES = (".png", ".pdf", ".svg")
SIGNAL_SUFFIXES = (".npz", ".mat")

_REMEDY = "pass --overwrite (overwrite=True in Python) to replace it"
_SCRATCH_FILES = f".{'[0-9a-f]' * 8}.partial*"


@contextmanager
def written(path: File, overwrite: bool, remedy: str = _REMEDY) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` if the block succeeds.

    Without `overwrite`, only one of several writers succeeds, however close together they are.
    """
    target = checks.path("the output", path)
    scratch = target.parent / f".{secrets.token_hex(4)}.partial{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(target.parent)
        with cleaned_up(), _claim(scratch), ExitStack() as cleanup:
            cleanup.callback(scratch.unlink, missing_ok=True)
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            if not overwrite:
                target.touch(exist_ok=False)
            scratch.replace(target)
    except OSError as error:
        if not overwrite and os.path.lexists(target):
            raise _exists(path, remedy) from error
        raise ValueError(f"cannot write {target}: {error.strerror or error}") from error


def check_output(path: File, overwrite: bool, suffixes: Collection[str] = (), remedy: str = _REMEDY) -> Path:
    """Refuse a file that `written` would refuse, before the work whose results would be lost. Leaves nothing behind."""
    target = checks.path("the output", path)
    if suffixes:
        checks.suffix(target, suffixes)
    if not checks.flag("overwrite", overwrite) and os.path.lexists(target):
        raise _exists(path, remedy)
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
    return target


def require_apart(output: File | None, other: File | None, complaint: str) -> None:
    """Refuse an output that is the same file as `other`, even if it may be overwritten."""
    if output and other and checks.path("the output", output).resolve() == checks.path("a file", other).resolve():
        raise ValueError(f"{complaint} {other}: choose another name")


def _exists(path: File, remedy: str) -> ValueError:
    return ValueError(f"{path} already exists: choose another name, or {remedy}")


def _claim(scratch: Path) -> SoftFileLock:
    """It names the process that is writing, and others can take it only once that process is gone."""
    return SoftFileLock(f"{scratch}.lock", timeout=0.01, poll_interval=0.001)


def _remove_abandoned(folder: Path) -> None:
    """A process that is killed outright leaves its scratch file, or its claim on one."""
    for found in folder.glob(_SCRATCH_FILES):
        scratch = found.with_name(found.name.removesuffix(".lock"))
        with suppress(OSError), _claim(scratch):
            scratch.unlink(missing_ok=True)
