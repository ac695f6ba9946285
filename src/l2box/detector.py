"""The calls that every detector shares."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from l2box.batching import Cost, as_tensor, check_answer, run_in_chunks
from l2box.qam import Qam

Array = Any  # a tensor, or anything that NumPy takes as an array


class Detector(torch.nn.Module):
    """Recovers QAM symbols from `y = H s + n`.

    In every call `y` is (..., antennas), `h` is (antennas, users) or (..., antennas, users), and `n0` is a
    scalar or (...). NumPy in gives NumPy out, and precision and device follow the input.

    A subclass needs only `solve`. Checks, broadcasting, rescaling and chunking are done for it.
    """

    name = ""  # as `l2box.load` knows it; the class name stands in for it
    needs_n0 = False

    def __init__(self, qam: int | str | Qam = 16) -> None:
        super().__init__()
        self.qam = Qam(qam)

    def forward(self, y: Array, h: Array, n0: Array = None) -> Array:
        """(..., users) the nearest constellation points."""
        return self._decide(self.qam.slice, y, h, n0)

    def estimate(self, y: Array, h: Array, n0: Array = None) -> Array:
        """(..., users) the symbols before slicing."""
        self._require_n0(n0)
        return self._run(self.solve, self._cost, y, h, n0)

    def bits(self, y: Array, h: Array, n0: Array = None) -> Array:
        """(..., users, bits per symbol) of 0 and 1."""
        return self._decide(self.qam.bits, y, h, n0)

    def llr(self, y: Array, h: Array, n0: Array = None) -> Array:
        """(..., users, bits per symbol) ln P(1)/P(0)."""
        if not self.has_llr:
            raise ValueError(f"{self._title()} has no soft output, so no llr; use bits for hard decisions")
        if n0 is None:
            raise ValueError("llr needs n0, the noise variance, as its third argument")

        def cost(antennas: int, users: int) -> tuple[int, int]:
            per_channel, per_vector = self._cost(antennas, users)
            return per_channel + antennas * users, per_vector + 4 * users * self.qam.side * self.qam.planes

        return self._run(self.solve_llr, cost, y, h, n0)

    def solve(self, y: Tensor, h: Tensor, n0: Any) -> Tensor:
        """(C, M, users) unsliced unit-energy symbols, for M vectors on each of C channels.

        `y` is (C, M, antennas) and `h` is (C, antennas, users): finite, contiguous and of one complex type.
        They are scaled together so that `h` is zero or of moderate power. `n0` is (C, M) and above zero,
        or None when the caller gave none.
        """
        raise NotImplementedError(f"{self._title()} must define solve(y, h, n0)")

    def solve_llr(self, y: Tensor, h: Tensor, n0: Tensor) -> Tensor:
        """(C, M, users, bits per symbol) LLRs, for the arguments of `solve`. Optional."""
        raise NotImplementedError(f"{self._title()} has no soft output")

    @property
    def has_llr(self) -> bool:
        return type(self).solve_llr is not Detector.solve_llr or type(self).llr is not Detector.llr

    @property
    def options(self) -> dict[str, Any]:
        """The resolved options, as plain values, for result files."""
        return {"qam": self.qam.order}

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value!r}" for key, value in self.options.items())

    def _title(self) -> str:
        return self.name or type(self).__name__

    def _require_n0(self, n0: Array) -> None:
        if n0 is None and self.needs_n0:
            raise ValueError(f"{self._title()} needs n0, the noise variance, as its third argument")

    def _check_size(self, antennas: int, users: int) -> None:
        """Raise ValueError for a size that this detector cannot do."""

    def _cost(self, antennas: int, users: int) -> tuple[int, int]:
        """Roughly how many complex numbers `solve` holds for each channel, and for each vector."""
        return antennas * users + 4 * users * users, 2 * antennas + 16 * users

    def _channel(self, h: Array) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The channel matrices in `h`, and whatever else `solve` takes for each of them."""
        return as_tensor("h", h), ()

    def _decide(self, rule: Callable[[Tensor], Tensor], y: Array, h: Array, n0: Array) -> Array:
        def decide_chunk(received: Tensor, channel: Tensor, *rest: Any) -> Tensor:
            estimate = self.solve(received, channel, *rest)
            check_answer(estimate, (*received.shape[:2], channel.shape[-1]))
            return rule(estimate)

        with torch.no_grad():
            if type(self).estimate is Detector.estimate:  # chunk by chunk, so that the memory stays bounded
                self._require_n0(n0)
                return self._run(decide_chunk, self._cost, y, h, n0)
            estimate = self.estimate(y, h, n0)
            decided = rule(as_tensor("the estimate", estimate))
        return decided if isinstance(estimate, Tensor) else decided.numpy()

    def _run(self, solve: Callable[..., Tensor], cost: Cost, y: Array, h: Array, n0: Array) -> Array:
        def checked_cost(antennas: int, users: int) -> tuple[int, int]:
            self._check_size(antennas, users)
            return cost(antennas, users)

        tensors = isinstance(y, Tensor) or isinstance(h, Tensor)
        channel, extras = self._channel(h)
        received = as_tensor("y", y)
        if not isinstance(y, Tensor):
            received = received.to(channel.device)
        elif not isinstance(h, Tensor):
            channel, extras = channel.to(y.device), tuple(extra.to(y.device) for extra in extras)
        noise = None if n0 is None else as_tensor("n0", n0)
        with nullcontext() if tensors else torch.no_grad():
            result = run_in_chunks(solve, checked_cost, received, channel, noise, extras)
        return result if tensors else result.resolve_conj().cpu().numpy()
