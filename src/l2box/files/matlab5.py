"""MATLAB v5 to v7 files.

SciPy reads the values. But it lists nothing inside a struct or cell without loading it, and its compiled reader trusts
the tags, so that a damaged one crashes the interpreter. So the tags are walked here first.
"""

import math
import struct
import zlib
from collections.abc import Callable
from functools import cache, partial, reduce
from operator import getitem
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from l2box.files.variables import (
    MAX_NESTING,
    FormatError,
    Shape,
    Variable,
    Variables,
    fill_from,
    from_cells,
    from_fields,
    not_numbers,
    require_within_limit,
)

MATRIX, COMPRESSED = 14, 15  # types of tags
NUMBER_TAGS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
TEXT_TAGS = (16, 17, 18)
CELL, STRUCT, TEXT, SPARSE, OPAQUE = 1, 2, 4, 5, 17  # classes. OPAQUE is a string, a table or the like.
NUMBER_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))
OTHER_CLASSES = {CELL: "a cell", STRUCT: "a struct", TEXT: "text", SPARSE: "a sparse matrix"}
COMPLEX, LOGICAL = 0x800, 0x200
BLOCK = 2**16
LARGE = 2**22  # entries. SciPy holds a complex array twice over, so larger ones are copied straight from the stream.


class _Header(NamedTuple):
    kind: int
    flags: int
    shape: Shape
    name: str


class _Stream:
    """The bytes of one of the file's variables, inflated as they are needed."""

    def __init__(self, file: IO[bytes], offset: int) -> None:
        file.seek(126)
        self.order = "<" if file.read(2) == b"IM" else ">"
        file.seek(offset)
        self.file, self.position = file, 0
        kind, self.left = struct.unpack(f"{self.order}II", file.read(8))
        self.end = offset + 8 + self.left
        self.inflater = zlib.decompressobj() if kind == COMPRESSED else None
        if self.inflater:
            kind, _ = struct.unpack(f"{self.order}II", self.take(8))
        if kind != MATRIX:
            raise ValueError(f"no variable starts at byte {offset}")

    def more(self, most: int) -> bytes:
        """Up to `most` bytes; none at the variable's end."""
        while True:
            raw = self.inflater.unconsumed_tail if self.inflater else b""
            if not raw:
                raw = self.file.read(min(self.left, BLOCK if self.inflater else most))
                self.left -= len(raw)
            data = self.inflater.decompress(raw, most) if self.inflater else raw
            if data or not raw or (self.inflater and self.inflater.eof):
                self.position += len(data)
                return data

    def take(self, count: int, keep: bool = True) -> bytes:
        stop, pieces = self.position + count, []
        while self.position < stop:
            if not (data := self.more(min(stop - self.position, BLOCK))):
                raise ValueError("a variable ends early")
            pieces += [data] if keep else []
        return b"".join(pieces)

    def finish(self) -> None:
        """Reach the end, where a compressed variable's checksum is compared."""
        while self.more(BLOCK):
            pass

    def tag(self) -> tuple[int, int, int]:
        """The next field's type, its length, and its length with padding."""
        (word,) = struct.unpack(f"{self.order}I", self.take(4))
        if word >> 16:  # up to four bytes of data share the tag's eight
            return word & 0xFFFF, word >> 16, 4
        (length,) = struct.unpack(f"{self.order}I", self.take(4))
        return word, length, length + -length % 8

    def field(self) -> bytes:
        _, length, padded = self.tag()
        if length > min(padded, 16 * BLOCK):
            raise ValueError("a variable's header is too long")
        return self.take(padded)[:length]

    def header(self) -> _Header:
        flags = struct.unpack(f"{self.order}4I", self.take(16))[2]
        axes = b"" if flags & 0xFF == OPAQUE else self.field()
        shape = struct.unpack(f"{self.order}{len(axes) // 4}I", axes)
        return _Header(flags & 0xFF, flags, shape, self.field().decode("latin1"))

    def numbers(self, header: _Header, out: np.ndarray | None = None) -> list[np.dtype]:
        """Check an array's parts against its header, and copy them to any `out`. Returns how each is stored."""
        stored = []
        for part in ("real", "imag")[: 2 if header.flags & COMPLEX else 1]:
            kind, length, padded = self.tag()
            dtype = np.dtype(self.order + NUMBER_TAGS.get(kind, "u1"))
            if kind not in NUMBER_TAGS or length != dtype.itemsize * math.prod(header.shape) or length > padded:
                raise ValueError(f"the values of {header.name or 'an array'} do not match its header")
            if out is not None:
                fill_from(self.take, dtype, getattr(out, part).T)
            self.take(padded if out is None else padded - length, keep=False)
            stored.append(dtype)
        return stored


def read_matlab5(path: Path) -> Variables:
    found: dict[str, Variables] = {}
    offset, size = 128, path.stat().st_size
    with path.open("rb") as file:
        while offset < size:
            stream = _Stream(file, offset)
            header = stream.header()
            if stream.end > size:
                raise ValueError(f"the variable {header.name} ends early")
            if header.name in found:
                raise FormatError(f"holds two variables named {header.name}")
            if header.name:  # MATLAB's own store for objects has no name
                found[header.name] = _Contents(path, offset, header).walk(stream, header, ())
            offset = stream.end
    return from_fields(found.items())


class _Contents:
    """The arrays in one of the file's variables. `keys` lead to each in what SciPy returns."""

    def __init__(self, path: Path, offset: int, top: _Header) -> None:
        self.path, self.offset, self.top = path, offset, top
        self.entries = 0
        self.shared: Callable[[], Any] = cache(self.load)

    def walk(self, stream: _Stream, header: _Header, keys: tuple[Any, ...]) -> Variables:
        self.entries += math.prod(header.shape) if header.kind != SPARSE else 0
        if header.kind in NUMBER_CLASSES:
            start = stream.position
            if keys:
                require_within_limit(f"an array in {self.top.name}", header.shape)
            stored = stream.numbers(header) if keys else None
            if header.flags & LOGICAL:
                return {"": not_numbers("booleans", header.shape)}
            dtype = np.dtype(NUMBER_CLASSES[header.kind])
            dtype = np.result_type(dtype, np.complex64) if header.flags & COMPLEX else dtype
            return {"": Variable(header.shape, dtype, partial(self.fill, header, keys, start, stored))}
        if header.kind not in (CELL, STRUCT) or len(keys) > 4 * MAX_NESTING:
            if keys and header.kind == TEXT:
                kind, _, padded = stream.tag()
                if kind not in (*NUMBER_TAGS, *TEXT_TAGS):
                    raise ValueError(f"some text in {self.top.name} has a wrong tag")
                stream.take(padded, keep=False)
            return {"": not_numbers(OTHER_CLASSES.get(header.kind, "an object"), header.shape)}
        places = (index[::-1] for index in np.ndindex(header.shape[::-1]))
        require_within_limit(self.top.name, header.shape)
        if header.kind == CELL:
            return from_cells([self.member(stream, (*keys, place)) for place in places], header.shape)
        (width,) = struct.unpack(f"{stream.order}I", stream.field())
        text = stream.field().decode("latin1")
        names = [text[start : start + width].partition("\0")[0] for start in range(0, len(text), width or 1)]
        records = [
            from_fields((name, self.member(stream, (*keys, place, number))) for number, name in enumerate(names))
            for place in (places if names else ())
        ]
        return from_cells(records, header.shape)

    def member(self, stream: _Stream, keys: tuple[Any, ...]) -> Variables:
        kind, length, _ = stream.tag()
        end = stream.position + length
        found = self.walk(stream, stream.header(), keys) if kind == MATRIX and length else {"": not_numbers("nothing")}
        if kind != MATRIX or stream.position > end:
            raise ValueError(f"a part of {self.top.name} does not match its header")
        stream.take(end - stream.position, keep=False)
        return found

    def fill(
        self, header: _Header, keys: tuple[Any, ...], start: int, stored: list[np.dtype] | None, out: np.ndarray
    ) -> None:
        if out.size <= LARGE:
            stored = stored or self.stream_through(header, start, None)
            # SciPy makes a single of any complex number whose real part is stored in four bytes, whatever its class.
            if len(stored) == 1 or stored[0].itemsize != 4 or NUMBER_CLASSES[header.kind] == "f4":
                out[...] = reduce(getitem, keys, self.shared()) if keys else self.load()
                return
        self.stream_through(header, start, out)

    def stream_through(self, header: _Header, start: int, out: np.ndarray | None) -> list[np.dtype]:
        with self.path.open("rb") as file:
            stream = _Stream(file, self.offset)
            stream.take(start - stream.position, keep=False)
            stored = stream.numbers(header, out)
            stream.finish()
        return stored

    def load(self) -> Any:
        from scipy.io import loadmat

        require_within_limit(self.top.name, [self.entries])
        with self.path.open("rb") as file:
            return loadmat(file, variable_names=[self.top.name])[self.top.name]
