"""The 5G LDPC code: Sionna's encoder and parity checks, and a sum-product decoder for them.

The decoder is the flooding one that Sionna has too. It is here because Sionna's takes several times as long as the
detectors under test, and gives either the message or the codeword's LLRs, where an iterative receiver needs both.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from l2box.link.sionna_import import import_sionna

MAX_INPUT = 20.0  # the largest LLR that the decoder believes, as in Sionna
_ALMOST_ONE = 1 - 1e-7  # keeps a check's message finite in single precision
_ALMOST_ZERO = 1e-12  # stands in for a message of zero, which is divided by


class Decoded(NamedTuple):
    """LLRs are ln P(1)/P(0), as everywhere."""

    messages: Tensor  # (words, k) true and false
    posterior: Tensor  # (words, n) LLRs
    extrinsic: Tensor  # (words, n) what the parity checks added to the input
    state: Tensor  # the checks' messages, from which decoding can go on


class Ldpc:
    """The code of 3GPP TS 38.212 with `k` message bits, rate-matched to `n` bits, without the bit interleaver."""

    def __init__(self, k: int, n: int) -> None:
        fec = import_sionna("an LDPC code").fec.ldpc
        try:
            self.encoder = fec.LDPC5GEncoder(k, n, precision="single", device="cpu")
        except ValueError as error:
            raise ValueError(f"5G has no LDPC code with k={k} and n={n}: {error}") from error
        lifting, first_parity = self.encoder.z, self.encoder.k_ldpc
        # Of the message, two lifted columns are never sent, and the filler bits that follow it are known zeros.
        # Past the four core columns, a parity bit that is not sent takes its one check with it.
        self.k, self.sent = k, slice(2 * lifting, 2 * lifting + n)
        parities = max(self.sent.stop - k, 4 * lifting)
        checks = self.encoder.pcm.tocsr()[:parities][:, np.r_[:k, first_parity : first_parity + parities]]
        degrees = np.diff(checks.indptr)
        # Edges are listed check by check, and checks by degree, so that each degree is one dense block.
        self.nodes = torch.from_numpy(checks[np.argsort(degrees, kind="stable")].indices).long()
        self.blocks = [(int(count), degree) for degree, count in enumerate(np.bincount(degrees)) if count]
        self.length = k + parities

    def encode(self, messages: Tensor) -> Tensor:
        """(words, n) bits for (words, k) bits."""
        return self.encoder(messages.float()).long()

    def decode(self, llr: Tensor, iterations: int, state: Tensor | None = None) -> Decoded:
        """Decode (words, n) LLRs, from the start or from the `state` that earlier iterations reached."""
        # Beliefs and messages are half of ln P(0)/P(1), which suits tanh, and have the words on their last axis.
        heard = torch.zeros(self.length, len(llr), dtype=torch.float32)
        heard[self.sent] = llr.T.clamp(-MAX_INPUT, MAX_INPUT) / -2
        state = heard.new_zeros(len(self.nodes), len(llr)) if state is None else state
        for _ in range(iterations):
            beliefs = heard.index_add(0, self.nodes, state)
            state = self._check_messages(beliefs.index_select(0, self.nodes).sub_(state))
        added = torch.zeros_like(heard).index_add_(0, self.nodes, state)
        beliefs = heard + added
        return Decoded(beliefs[: self.k].T <= 0, -2 * beliefs[self.sent].T, -2 * added[self.sent].T, state)

    def _check_messages(self, incoming: Tensor) -> Tensor:
        """The tanh rule: each edge gets the product over its check's other edges. Works in place."""
        factors = incoming.tanh_().add_(_ALMOST_ZERO)
        parts = factors.split([count * degree for count, degree in self.blocks])
        for part, shape in zip(parts, self.blocks, strict=True):
            block = part.unflatten(0, shape)
            torch.div(block.prod(1, keepdim=True), block, out=block)
        factors.nan_to_num_(0).clamp_(-_ALMOST_ONE, _ALMOST_ONE)
        return ((1 + factors) / (1 - factors)).log_().mul_(0.5)  # atanh, which torch computes more slowly
