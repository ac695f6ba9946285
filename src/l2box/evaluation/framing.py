"""A code on a link: which bit of which vector carries each bit of each codeword."""

import math
from typing import Any

import torch
from torch import Tensor

from l2box import checks
from l2box.checks.syntax import parse_spec
from l2box.evaluation.ldpc import Ldpc
from l2box.link.link import Link
from l2box.qam import Qam

EXAMPLE = "ldpc:k=768:n=1024"
DEFAULT_ITERATIONS = 12


class Framing:
    """Each user sends its own codewords, one after another, through the bit interleaver of TS 38.212.

    A frame is the fewest vectors that hold whole codewords of every user and whole channels.

    Args:
        code: as in "ldpc:k=768:n=1024:iterations=12", where `iterations` are the decoder's in each pass.
    """

    def __init__(self, code: Any, link: Link) -> None:
        self.k, self.n, self.iterations = _parse_code(code)
        qam = Qam(link.qam)
        widths = qam.used(link.users).sum(-1).tolist()
        if self.n % (step := math.lcm(*widths)):
            below = self.n - self.n % step
            raise ValueError(
                f"the code does not fit the link: n={self.n} bits must fill whole symbols, so be a multiple of {step}, "
                f"such as n={below or 2 * step} or n={below + step}"
            )
        self.vectors = math.lcm(self.n // math.gcd(*widths), link.vectors_per_draw)
        self.shape = (self.vectors, link.users, qam.bits_per_symbol)
        checks.entries("a frame of whole codewords and channels", (self.vectors, max(link.antennas, 8 * link.users)))
        self.code = Ldpc(self.k, self.n)
        numbered = torch.arange(math.prod(self.shape)).reshape(self.shape)
        # The interleaver writes a codeword into rows, one for each bit of a symbol, and sends it by columns.
        own = (numbered[:, user, :width].reshape(-1, self.n // width, width) for user, width in enumerate(widths))
        self.places = torch.cat([words.mT.flatten(1) for words in own])  # (codewords in a frame, n)

    def describe(self) -> str:
        """The code with every option stated."""
        return f"ldpc:k={self.k}:n={self.n}:iterations={self.iterations}"

    def to_words(self, values: Tensor) -> Tensor:
        """(words, n) from the (..., users, bits per symbol) bits or LLRs of whole frames."""
        return values.reshape(-1, math.prod(self.shape))[:, self.places].flatten(0, 1)

    def to_vectors(self, words: Tensor) -> Tensor:
        """(vectors, users, bits per symbol) from (words, n), with 0 in unused places."""
        frames = words.new_zeros(len(words) // len(self.places), math.prod(self.shape))
        frames[:, self.places] = words.reshape(-1, *self.places.shape)
        return frames.reshape(-1, *self.shape[1:])


def _parse_code(code: Any) -> tuple[int, int, int]:
    if not isinstance(code, str):
        raise ValueError(f"code must be text such as {EXAMPLE}, got {code!r}")
    name, options = parse_spec(code)
    checks.known("code", [name], ["ldpc"])
    checks.known("ldpc option", options, ["k", "n", "iterations"])
    if not {"k", "n"} <= options.keys():
        raise ValueError(f"the code needs k, its message bits, and n, its length, as in {EXAMPLE}")
    k, n = checks.integer("k", options["k"]), checks.integer("n", options["n"])
    if k >= n:
        raise ValueError(f"the code's k must be less than its n, got k={k} and n={n}")
    return k, n, checks.integer("iterations", options.get("iterations", DEFAULT_ITERATIONS), 1, 1000)
