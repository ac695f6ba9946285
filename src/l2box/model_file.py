"""The model file that the core reads. `l2box export` writes one, and Python hands the core the same bytes.

    "l2boxmdl" | format version | CRC-32 of the rest | settings | weights | table

The version and the checksum are little-endian 32-bit integers, and all that follows is little-endian doubles.
"""

import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

FORMAT_VERSION = 1
KINDS = ("mmse", "search", "layers")
EFFORTS = ("fast", "normal", "best")
WEIGHTS = 1541  # the read-out's, and those of the stages that follow the layers, as in src/core/model.hpp


class Effort(NamedTuple):
    """How far a vector may be searched."""

    paths: int  # of the first wide search; 0 for no search
    restarts: int = 0
    price: float = 1.0  # in symbol errors, of one path or one layer


class Description(NamedTuple):
    """A detector, in the order of the file."""

    kind: str
    bits_per_symbol: int
    layers: int = 0
    branches: int = 0
    shallow: int = 0
    equilibrate: bool = False
    guard: bool = False
    searches: bool = False
    skips_layers: bool = False
    blends: bool = False
    tolerance: float = 0.0
    effort: str = "normal"
    efforts: Sequence[Effort] = (Effort(0),) * len(EFFORTS)
    weights: Sequence[Tensor] = ()  # zeros follow those that are given
    table: Tensor = torch.empty(0, device="cpu")  # (branches, layers, planes, scalars)


def encode(model: Description) -> bytes:
    settings = [KINDS.index(model.kind), *model[1:11], 1 + EFFORTS.index(model.effort), *np.ravel(model.efforts)]
    *weights, table = (part.detach().cpu().double().numpy().ravel() for part in (*model.weights, model.table))
    numbers = np.concatenate([settings, *weights, np.zeros(WEIGHTS - sum(map(len, weights))), table])
    if not (np.abs(numbers) <= 1e30).all():
        raise ValueError("the detector overflowed: its parameters are not all finite numbers")
    content = numbers.astype("<f8").tobytes()
    return b"l2boxmdl" + struct.pack("<II", FORMAT_VERSION, zlib.crc32(content)) + content
