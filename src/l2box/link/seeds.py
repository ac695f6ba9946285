"""Independent, repeatable random streams."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, get_args

import torch

from l2box import checks

Stream = Literal["train", "validation", "tune", "test"]
STREAMS = get_args(Stream)


def generator_for(seed: int, stream: Stream, index: int = 0, *keys: int | float | str) -> torch.Generator:
    """The generator of batch number `index` in a stream. `keys`, such as a rank, tell sub-streams apart.

    torch's CPU generator keeps 32 bits of a seed. Two of them name the stream, so no evaluation seed is
    ever a training seed, and the index is added after hashing, so no batch of a stream repeats.
    """
    seed = checks.integer("seed", seed, 0, checks.MAX_SEED)
    start = int.from_bytes(hashlib.sha256(repr((seed, stream, *keys)).encode()).digest()[:4], "big")
    return torch.Generator().manual_seed((STREAMS.index(stream) << 30) + (start + index) % 2**30)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generator for a caller's code, and put it back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
