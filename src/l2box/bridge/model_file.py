"""The model file that the core reads. `l2box export` writes one, and Python hands the core the same bytes.

    "l2boxmdl" | format version | CRC-32 of the rest | entries

The version and the checksum are little-endian 32-bit integers. An entry is a name of 32 bytes, padded with zeros, then
the count of its numbers, and then those. The count and the numbers are little-endian doubles. The names are those of
the detector's options, and of its numbers as in the JSON export, such as `scalars.rho_box`.
"""

import struct
import zlib
from typing import Any

import numpy as np
import torch

FORMAT_VERSION = 2
# An option that is a word is stored as its place in one of these.
WORDS = {"kind": ("mmse", "search", "layers"), "effort": ("", "fast", "normal", "best")}


@torch.no_grad()
def encode(detector: Any) -> bytes:
    options = detector.options | {"kind": detector.name}
    if detector.has_layers:
        options = {"search": 0, "layers": options.get("iterations")} | options | {"kind": "layers"}
    entries = {name: value or 0 for name, value in options.items() if isinstance(value, int | float | None)}
    entries |= {name: words.index(options[name]) for name, words in WORDS.items() if name in options}
    entries["tilts"] = options.get("by_precision", False) and options.get("learn") == "all"
    entries["bits"] = detector.qam.bits_per_symbol
    for group, arrays in detector.numbers().items():
        entries |= {f"{group}.{name}": array.detach().cpu() for name, array in arrays.items()}
    content = b""
    for name, value in entries.items():
        numbers = np.asarray(value).astype("<f8")
        if not (np.abs(numbers) <= 1e30).all():
            raise ValueError("the detector overflowed: its parameters are not all finite numbers")
        content += struct.pack("<32sd", name.encode(), numbers.size) + numbers.tobytes()
    return b"l2boxmdl" + struct.pack("<II", FORMAT_VERSION, zlib.crc32(content)) + content
