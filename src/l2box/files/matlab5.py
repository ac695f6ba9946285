"""MATLAB v5 to v7 files, which SciPy reads.

Its compiled reader trusts a variable's tags: a damaged one crashes the interpreter, and the size of an array inside a
struct or cell is learned only by loading it. The other libraries share that reader. So the tags are checked first.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

from l2box import checks
from l2box.files.variables import FormatError, Shape, Variable, Variables, from_fields, from_nested

MATRIX, COMPRESSED = 14, 15  # types of tags
VALUE_TAGS = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
CELL, STRUCT, TEXT, SPARSE, OPAQUE, NUMBERS = 1, 2, 4, 5, 17, range(6, 16)  # classes. A table, say, is OPAQUE.
COMPLEX, LOGICAL = 0x800, 0x200  # flags, above the class's byte
BLOCK = 2**16


def read_matlab5(path: Path) -> Variables:
    from scipy.io import loadmat

    def load(name: str, offset: int) -> Any:
        with path.open("rb") as file:
            entries = 0
            for _, flags, shape in _headers(file, order, offset):
                entries += 0 if flags & 0xFF == SPARSE else math.prod(shape)
                if entries > checks.MAX_ENTRIES:
                    raise FormatError(f"is too large: {name} holds over the limit of {checks.MAX_ENTRIES:,} entries")
            return loadmat(file, variable_names=[name])[name]

    found: dict[str, Variables] = {}
    with path.open("rb") as file:
        order, offset = "<" if file.read(128).endswith(b"IM") else ">", 128
        while offset < path.stat().st_size:
            name, flags, shape = next(_headers(file, order, offset))
            if name in found:
                raise FormatError(f"holds two variables named {name}")
            if (kind := flags & 0xFF) in (CELL, STRUCT):
                found[name] = from_nested(load(name, offset))
            elif name:  # MATLAB's own store for objects has none
                other = {TEXT: "text", SPARSE: "a sparse matrix"}.get(kind, "" if kind in NUMBERS else "an object")
                other = "booleans" if flags & LOGICAL else other
                found[name] = {"": Variable(shape, bool(flags & COMPLEX), partial(load, name, offset), other)}
            file.seek(offset)
            offset += 8 + struct.unpack(f"{order}II", file.read(8))[1]
    if offset > path.stat().st_size:
        raise ValueError("its last variable ends early")
    return from_fields(found.items())


def _headers(file: IO[bytes], order: str, offset: int) -> Iterator[tuple[str, int, Shape]]:
    """The name, flags and shape of the variable at `offset`, and then of each array inside it."""
    file.seek(offset)
    kind, left = struct.unpack(f"{order}II", file.read(8))
    inflater = zlib.decompressobj() if kind == COMPRESSED else None

    def take(count: int) -> bytes:
        """Passes over `count` bytes, and returns no more than a block of them."""
        nonlocal left
        data, left = b"", left - count
        while count:
            raw = (inflater.unconsumed_tail or file.read(BLOCK)) if inflater else file.read(min(count, BLOCK))
            piece = inflater.decompress(raw, min(count, BLOCK)) if inflater else raw
            if not (raw or piece):
                raise ValueError("a variable ends early")
            data, count = (data + piece)[:BLOCK], count - len(piece)
        return data

    def element() -> tuple[int, bytes]:
        """The next one's type and data. An array's is its flags alone, since its own elements follow."""
        (word,) = struct.unpack(f"{order}I", take(4))
        if word >> 16:  # up to four bytes of data share the tag's eight
            return word & 0xFFFF, take(4)[: word >> 16]
        (length,) = struct.unpack(f"{order}I", take(4))
        return word, take(min(length, 16) if word == MATRIX else length + -length % 8)[:length]

    if inflater:
        kind, left = struct.unpack(f"{order}II", take(8))
    data = take(16)
    while True:
        if kind == MATRIX and data:
            flags = struct.unpack(f"{order}4I", data)[2]
            axes = b"" if flags & 0xFF == OPAQUE else element()[1]
            yield element()[1].decode("latin1"), flags, struct.unpack(f"{order}{len(axes) // 4}I", axes)
            parts = 2 if flags & COMPLEX else 1
            count = {TEXT: 1, SPARSE: 2 + parts}.get(flags & 0xFF, parts if flags & 0xFF in NUMBERS else 0)
            if any(element()[0] not in VALUE_TAGS for _ in range(count)):
                raise ValueError("the values of an array do not match its header")
        if left <= 0:
            return
        kind, data = element()
