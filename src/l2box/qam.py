"""BPSK and square QAM, with unit mean energy and the Gray labels of 3GPP TS 38.211 section 5.1."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from l2box.checks.syntax import parse_orders
from l2box.constants import MAX_LLR

BPSK = 2
ORDERS = (4, 16, 64, 256)  # those that every rival takes
IMPOSSIBLE = -1e30  # the log-weight of a level that cannot have been sent

Orders: TypeAlias = "int | str | Sequence[int | str] | Qam"


@dataclass(frozen=True, init=False)
class Qam:
    """4^Q-QAM, for all users or with an order for each. An axis holds 2^Q levels: the odd integers over `scale`.

    The order 2 is BPSK: the real axis of QPSK, with +1 for the bit 0 and -1 for the bit 1. That of TS 38.211 is
    this one times (1 + j) / sqrt(2), and its pi/2-BPSK has another factor j at every odd symbol: turn `h` by those.

    With several orders, `order` and the properties are the highest's. Bits and LLRs are as wide as the highest's
    too, and a user's unused places, at the end, are 0.

    >>> Qam([4, 16]).bits(torch.tensor([-1 - 1j, -1 - 1j])).tolist()
    [[1, 1, 0, 0], [1, 1, 1, 1]]
    """

    order: int
    orders: tuple[int, ...] | None  # None where one order serves any number of users

    def __init__(self, order: Orders) -> None:
        given = parse_orders("qam", order)
        orders = given if isinstance(given, tuple) else (given,)
        object.__setattr__(self, "order", max(orders))
        object.__setattr__(self, "orders", orders if len(orders) > 1 else None)

    def __str__(self) -> str:
        """As `--qam` takes it."""
        return ",".join(map(str, self.orders or [self.order]))

    @property
    def mixed(self) -> bool:
        """Whether the users' orders differ."""
        return self.orders is not None and min(self.orders) != self.order

    @property
    def plain(self) -> int | list[int]:
        """The order or orders, as files and options hold them."""
        return self.order if self.orders is None else list(self.orders)

    @property
    def highest(self) -> "Qam":
        return Qam(self.order)

    @property
    def planes(self) -> int:
        """Q, the bits on each axis."""
        return self.order.bit_length() // 2

    @property
    def bits_per_symbol(self) -> int:
        return self.order.bit_length() - 1

    @property
    def side(self) -> int:
        """The levels on each axis."""
        return 2**self.planes

    @property
    def energy(self) -> float:
        """Es, the mean energy on the odd-integer grid."""
        return 1.0 if self.order == BPSK else 2 * (self.order - 1) / 3

    @property
    def scale(self) -> float:
        """The factor from the unit-energy grid to the odd integers."""
        return math.sqrt(self.energy)

    def for_users(self, users: int) -> tuple[int, ...]:
        """An order for each of `users` users. A list of another length is refused."""
        if self.orders is not None and len(self.orders) != users:
            raise ValueError(f"qam lists {len(self.orders)} orders, but there are {users} users: give one for each")
        return self.orders or (self.order,) * users

    def of_users(self, users: list[int]) -> "Qam":
        """For some of the users. Its bits stay as wide, even if none of them has the highest order."""
        some = copy.copy(self)
        object.__setattr__(some, "orders", self.orders and tuple(self.orders[user] for user in users))
        return some

    def require_of(self, detector: str, its: "Qam") -> None:
        """Refuse a detector whose orders are not these. An order alone is the same as a list of it."""
        users = len(self.orders or its.orders or [1])
        if (its.orders or (its.order,) * users) != self.for_users(users):
            raise ValueError(f"{detector} detects {its}-QAM, but qam is {self}")

    def used(self, users: int) -> Tensor:
        """(users, bits_per_symbol) true in the places that carry a bit."""
        return 2 ** torch.arange(self.bits_per_symbol) < torch.tensor(self.for_users(users))[:, None]

    def sides(self, like: Tensor) -> Tensor:
        """(users,) the levels on each user's axes, or (1,) for a lone order: real, and otherwise as `like`."""
        return self._each(lambda order: max(math.isqrt(order), 2), like)

    def scales(self, like: Tensor) -> Tensor:
        """Each user's own `scale`, shaped as `sides`."""
        return (self.axes(like).sum(-1) * (self.sides(like).square() - 1) / 3).sqrt()

    def axes(self, like: Tensor) -> Tensor:
        """(users or 1, 2) 1 for each axis that carries bits, and 0 for the imaginary axis of BPSK."""
        return self._each(lambda order: (1, order != BPSK), like)

    def points(self, like: Tensor) -> Tensor:
        """(users or 1, 2, side) the unit-energy value of each of `levels` on each axis."""
        return self.levels(like) * (self.axes(like) / self.scales(like)[:, None])[..., None]

    def levels(self, like: Tensor) -> Tensor:
        """(side,) the odd integers in ascending order, real, in the precision and on the device of `like`."""
        return torch.arange(1 - self.side, self.side, 2, dtype=like.real.dtype, device=like.device)

    def nearest_level(self, x: Tensor) -> Tensor:
        """The nearest of `levels` to each real value on the odd-integer grid."""
        return (x / 2).floor_().mul_(2.0).add_(1.0).clamp_(1 - self.side, self.side - 1)

    def slice(self, symbols: Tensor) -> Tensor:
        """The nearest constellation point to each complex value of (..., users)."""
        if self.mixed:
            return self._by_order(-1, 0, lambda qam, own: qam.slice(own(symbols, -1)), symbols)
        if self.order == BPSK:
            return self.nearest_level(symbols.real).to(symbols.dtype)
        return torch.view_as_complex(self.nearest_level(self._on_grid(symbols)).div_(self.scale))

    def clip(self, symbols: Tensor) -> Tensor:
        """Each complex value of (..., users), moved into the smallest square or line that holds its constellation."""
        edge = self.axes(symbols) * ((self.sides(symbols) - 1) / self.scales(symbols))[:, None]
        return torch.view_as_complex(torch.view_as_real(symbols).clamp(-edge, edge))

    def bits(self, symbols: Tensor) -> Tensor:
        """(..., bits_per_symbol) int64 labels of the nearest constellation points."""
        if self.mixed:
            return self._by_order(-1, 1, lambda qam, own: qam.bits(own(symbols, -1)), symbols)
        index = (self.nearest_level(self._on_grid(symbols)).long() + self.side - 1) // 2
        return self._own_bits(self.labels(symbols.device)[index].mT.flatten(-2))

    def level_index(self, symbols: Tensor) -> Tensor:
        """(..., users, 2) the place in `levels` of each axis of constellation points."""
        return (torch.view_as_real(symbols * self.scales(symbols)) / 2).floor().long() + self.side // 2

    def differences(self, first: Tensor, second: Tensor) -> Tensor:
        """(...) the users in which two arrays (..., users) of constellation points differ."""
        return (self.level_index(first) != self.level_index(second)).any(-1).sum(-1)

    def modulate(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """(...) symbols for (..., bits_per_symbol) labels."""
        if self.mixed:
            return self._by_order(-2, 0, lambda qam, own: qam.modulate(qam._own_bits(own(bits, -2)), dtype), bits)
        if self.order == BPSK:
            return (1 - 2 * bits[..., 0].to(dtype.to_real())).to(dtype)
        signs = 1 - 2 * bits.unflatten(-1, (self.planes, 2)).to(dtype.to_real())
        level = signs[..., -1, :]
        for depth in range(1, self.planes):
            level = signs[..., -1 - depth, :] * (2**depth - level)
        return torch.view_as_complex((level / self.scale).contiguous())

    def demap(self, symbols: Tensor, precision: Tensor, prior: Tensor | None = None) -> Tensor:
        """(..., bits_per_symbol) ln P(1)/P(0) of symbols seen in complex noise of variance 1 / precision."""
        return self.marginalise(self.log_likelihood(symbols, precision), prior)

    def moments(self, llr: Tensor, coupling: Tensor | float = 0) -> tuple[Tensor, Tensor]:
        """(..., users) the mean and variance of each symbol, from the LLRs (..., users, bits_per_symbol).

        Without `coupling` the bits are independent, and the recursion of `modulate` carries the first two moments.
        But a symbol whose bit is in doubt lies near that bit's threshold. A coupling of about 1 allows for that.
        """
        signs = pad((llr / -2).tanh(), (0, llr.shape[-1] % 2)).unflatten(-1, (-1, 2))
        sides = self.sides(llr)[:, None] * self.axes(llr)
        mean = variance = 0 * sides
        for plane in reversed(range(self.planes)):
            sign, size = signs[..., plane, :], sides // 2 ** (plane + 1) - mean
            mean = sign * (size + coupling * (1 - sign * sign) * variance / size.clamp_min(1))
            variance = variance + size * size - mean * mean
        scales = self.scales(llr)
        return torch.view_as_complex(mean / scales[:, None]), variance.clamp_min(0).sum(-1) / scales**2

    def axis_moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """(..., users, 2) the mean and variance of `points` under the log-weights (..., users, 2, side)."""
        weights, points = logits.softmax(-1), self.points(logits)
        mean = (weights * points).sum(-1)
        return mean, (weights * (points - mean[..., None]).square()).sum(-1)

    def log_likelihood(self, symbols: Tensor, precision: Tensor) -> Tensor:
        """(..., 2, side) the log-weights of the real and imaginary `levels`, for the arguments of `demap`."""
        scale: Any = self.scales(symbols) if self.mixed else self.scale
        distance = torch.view_as_real((symbols * scale).resolve_conj())[..., None] - self.levels(symbols)
        return -(precision / scale**2)[..., None, None] * distance.square()

    def log_prior(self, prior: Tensor | None, like: Tensor) -> Tensor:
        """(..., users, 2, side) the log-weights of `levels` under the LLRs `prior`; without any, it broadcasts to that.

        A user of lower order has the innermost levels, and the others are `IMPOSSIBLE`. The imaginary axis of BPSK
        has only the level 1, whose point is 0.
        """
        if prior is None:
            levels, is_used = self.levels(like), self.axes(like)[..., None] > 0
            absent = torch.where(is_used, levels.abs() > self.sides(like)[:, None, None], levels != 1)
            return absent.to(levels) * IMPOSSIBLE
        if not self.mixed:
            return self._log_bits(prior.to(like.real.dtype)).sum(-2)

        def widened(qam: Qam, own: Callable[..., Tensor]) -> Tensor:
            margin = (self.side - qam.side) // 2
            return pad(qam.log_prior(qam._own_bits(own(prior, -2)), like), (margin, margin), value=IMPOSSIBLE)

        return self._by_order(-2, 2, widened, prior)

    def marginalise(self, logits: Tensor, prior: Tensor | None = None) -> Tensor:
        """(..., bits_per_symbol) LLRs from (..., 2, side) log-likelihoods of the real and imaginary `levels`.

        `logits` must not hold the prior. Each bit is given the `prior` of the others, so the result is extrinsic.
        """

        def narrowed(qam: Qam, own: Callable[..., Tensor]) -> Tensor:
            inner = own(logits, -3).narrow(-1, (self.side - qam.side) // 2, qam.side)
            return qam.marginalise(inner, None if prior is None else qam._own_bits(own(prior, -2)))

        if self.mixed:
            return self._by_order(-3, 1, narrowed, logits)
        by_bit = self.labels(logits.device).T.argsort(dim=-1, stable=True)
        weights = logits.clamp_min(IMPOSSIBLE)[..., by_bit]
        if prior is not None:
            log_bits = self._log_bits(prior.to(logits.dtype))
            others = (1 - torch.eye(self.planes).to(log_bits)) @ log_bits
            weights = weights + others.gather(-1, by_bit.expand_as(others))
        zero, one = weights.unflatten(-1, (2, -1)).logsumexp(-1).unbind(-1)
        return self._own_bits((one - zero).mT.flatten(-2)).clamp(-MAX_LLR, MAX_LLR)

    def labels(self, device: torch.device | str) -> Tensor:
        """(side, planes) labels of the ascending levels: the Gray code, outwards from the centre."""
        index = torch.arange(self.side, device=device)
        half = self.side // 2
        ring = (2 * index + 1 - self.side).abs() // 2
        gray = (ring ^ (ring >> 1) ^ ((half - 1) >> 1)) + half * (index < half)  # the innermost ring is 0, 1, 1, ...
        return (gray[:, None] >> torch.arange(self.planes - 1, -1, -1, device=device)) & 1

    def _each(self, value: Callable[[int], Any], like: Tensor) -> Tensor:
        values = [value(order) for order in self.orders or (self.order,)]
        return torch.tensor(values, dtype=like.real.dtype, device=like.device)

    def _on_grid(self, symbols: Tensor) -> Tensor:
        return torch.view_as_real(symbols.resolve_conj()) * self.scale

    def _own_bits(self, bits: Tensor) -> Tensor:
        return bits[..., : self.bits_per_symbol]

    def _log_bits(self, prior: Tensor) -> Tensor:
        """(..., 2, planes, side) the log-probability that each bit has the value that each level needs."""
        signs = 2 * self.labels(prior.device).T - 1
        if self.order == BPSK:  # the bit of the imaginary axis is surely 0
            prior = pad(prior, (0, 1), value=IMPOSSIBLE)
        return logsigmoid(prior.unflatten(-1, (self.planes, 2)).mT[..., None] * signs)

    def _by_order(self, axis: int, trailing: int, rule: Callable[..., Tensor], given: Tensor) -> Tensor:
        """Join `rule(qam, own)` over the orders, where `own(array, axis)` picks the users of that order.

        The users lie on `axis` of `given`, and before `trailing` more axes in the result. One such axis is of bits.
        """
        orders = torch.tensor(self.for_users(given.shape[axis]), device=given.device)
        parts = []
        for order in sorted(set(self.orders or ())):
            users = (orders == order).nonzero()[:, 0]
            part = rule(Qam(order), lambda array, axis, users=users: array.index_select(axis, users))
            parts.append(pad(part, (0, self.bits_per_symbol - part.shape[-1])) if trailing == 1 else part)
        return torch.cat(parts, -1 - trailing).index_select(-1 - trailing, orders.argsort(stable=True).argsort())
