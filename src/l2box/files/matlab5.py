"""The table of contents of a MATLAB v5 to v7 file, with a check of each variable's tags.

SciPy reads the values. Its compiled reader trusts the tags, and a damaged one crashes the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

MATRIX, COMPRESSED = 14, 15
ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}  # by a tag's type
NUMERIC_CLASSES = range(6, 16)
OPAQUE = 17  # a string, table or other class, whose header has no axes
OTHER_CLASSES = {1: "a cell", 2: "a struct", 4: "text", 5: "a sparse matrix"}
COMPLEX, LOGICAL = 0x800, 0x200
BLOCK = 2**16


class Entry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    other: str  # what it holds, if not numbers
    offset: int


class _Element:
    """The bytes of one variable, inflated as they are needed."""

    def __init__(self, stream: IO[bytes], offset: int) -> None:
        stream.seek(126)
        self.order = "<" if stream.read(2) == b"IM" else ">"
        stream.seek(offset)
        self.stream = stream
        kind, self.left = struct.unpack(f"{self.order}II", stream.read(8))
        self.end = offset + 8 + self.left
        self.inflater = zlib.decompressobj() if kind == COMPRESSED else None
        if self.inflater:
            kind, _ = struct.unpack(f"{self.order}II", self.take(8))
        if kind != MATRIX:
            raise ValueError(f"no variable starts at byte {offset}")
        self.flags = struct.unpack(f"{self.order}4I", self.take(16))[2]
        axes = b"" if self.flags & 0xFF == OPAQUE else self.field()
        self.shape = struct.unpack(f"{self.order}{len(axes) // 4}I", axes)
        self.name = self.field().decode("latin1")

    def more(self, most: int) -> bytes:
        """Up to `most` bytes; none at the variable's end."""
        while True:
            raw = self.inflater.unconsumed_tail if self.inflater else b""
            if not raw:
                raw = self.stream.read(min(self.left, BLOCK if self.inflater else most))
                self.left -= len(raw)
            data = self.inflater.decompress(raw, most) if self.inflater else raw
            if data or not raw or (self.inflater and self.inflater.eof):
                return data

    def blocks(self, count: int) -> Iterator[bytes]:
        while count:
            data = self.more(min(count, BLOCK))
            if not data:
                raise ValueError("a variable ends early")
            count -= len(data)
            yield data

    def take(self, count: int) -> bytes:
        return b"".join(self.blocks(count))

    def tag(self) -> tuple[int, int, int]:
        """The next field's type, its length, and its length with padding."""
        (word,) = struct.unpack(f"{self.order}I", self.take(4))
        if word >> 16:  # up to four bytes of data share the tag's eight
            return word & 0xFFFF, word >> 16, 4
        (length,) = struct.unpack(f"{self.order}I", self.take(4))
        return word, length, length + -length % 8

    def field(self) -> bytes:
        _, length, padded = self.tag()
        if length > min(padded, BLOCK):
            raise ValueError("a variable's header is too long")
        return self.take(padded)[:length]


def contents(path: Path) -> Iterator[Entry]:
    offset, size = 128, path.stat().st_size
    with path.open("rb") as stream:
        while offset < size:
            element = _Element(stream, offset)
            if element.end > size:
                raise ValueError(f"the variable {element.name} ends early")
            kind = element.flags & 0xFF
            other = "" if kind in NUMERIC_CLASSES else OTHER_CLASSES.get(kind, "an object")
            if element.name:  # MATLAB's own store for objects has no name
                yield Entry(element.name, element.shape, "booleans" if element.flags & LOGICAL else other, offset)
            offset = element.end


def check(path: Path, entry: Entry) -> None:
    """Refuse a numeric variable whose parts do not match its header, or its checksum if it has one."""
    with path.open("rb") as stream:
        element = _Element(stream, entry.offset)
        for _ in range(2 if element.flags & COMPLEX else 1):
            kind, length, padded = element.tag()
            if kind not in ITEM_BYTES or length != ITEM_BYTES[kind] * math.prod(entry.shape) or length > padded:
                raise ValueError(f"the values of {entry.name} do not match its header")
            for _ in element.blocks(padded):
                pass
        if element.more(1):
            raise ValueError(f"{entry.name} is longer than its header says")
