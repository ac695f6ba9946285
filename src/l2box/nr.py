"""The pilots and the data masks of a 5G uplink slot, as TS 38.211 lays them out for CP-OFDM."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2box import checks
from l2box.link.slots import MAX_PRBS, PRB, SYMBOLS, cdm_groups, cover_code

GOLD_START = 1600  # the bits that are skipped, by section 5.2.1


def pusch(allocations: Iterable[Mapping[str, Any]], *, slot: int, prbs: int) -> tuple[Tensor, Tensor]:
    """The pilots, with their power boost, and the mask of the data, for the receiver.

    Each is (14, 12 * prbs, layers), with a layer for each port of each allocation in turn.

    Args:
        allocations: each has the keys `first_prb` and `prbs`, `ports` counted from 0, `dmrs` for the symbols that carry
            DMRS, and `scrambling_id`. It may have `symbols=range(14)`, `type=1`, `length=1`, `n_scid=0` and
            `groups_without_data=2`.
        slot: its number within the frame.
        prbs: the resource blocks of the grid, of which the first is at point A.

    >>> one = dict(first_prb=7, prbs=3, ports=[0, 1], dmrs=[3, 10], scrambling_id=407)
    >>> pilots, data = pusch([one], slot=13, prbs=273)
    >>> tuple(pilots.shape), int(data.sum())
    ((14, 3276, 2), 864)
    """
    slot, prbs = checks.integer("slot", slot, 0, 639), checks.integer("prbs", prbs, 1, MAX_PRBS)
    if isinstance(allocations, Mapping):
        raise ValueError("pusch needs a list of allocations: write [allocation] for one")
    layers = []
    for number, allocation in enumerate(allocations):
        try:
            inspect.signature(_layers).bind(slot, prbs, **allocation)
            layers += _layers(slot, prbs, **allocation)
        except (TypeError, ValueError) as error:
            raise ValueError(f"allocation {number}: {error}") from error
    if not layers:
        raise ValueError("pusch needs a list of at least one allocation")
    pilots, data = zip(*layers, strict=True)
    return torch.stack(pilots, -1), torch.stack(data, -1)


def _layers(
    slot: int,
    width: int,
    *,
    first_prb: int,
    prbs: int,
    ports: Iterable[int],
    dmrs: Iterable[int],
    scrambling_id: int,
    symbols: Iterable[int] = range(SYMBOLS),
    type: int = 1,
    length: int = 1,
    n_scid: int = 0,
    groups_without_data: int = 2,
) -> list[tuple[Tensor, Tensor]]:
    """The pilots and the mask of each port of one allocation, by section 6.4.1.1."""
    start = checks.integer("first_prb", first_prb, 0, width - 1)
    band = slice(PRB * start, PRB * (start + checks.integer("prbs", prbs, 1, width - start)))
    count, length = checks.integer("type", type, 1, 2) + 1, checks.integer("length", length, 1, 2)
    reserved = checks.integer("groups_without_data", groups_without_data, 1, count)
    identity = 2 * checks.integer("scrambling_id", scrambling_id, 0, 2**16 - 1)
    offset = identity + checks.integer("n_scid", n_scid, 0, 1)
    hint = "range(start, start + length)"
    own = [checks.integer("a symbol", each, 0, SYMBOLS - 1) for each in _listed("symbols", symbols, hint)]
    if own != list(range(own[0], own[-1] + 1)):
        raise ValueError(f"symbols must list consecutive symbols, as {hint} does, got {own}")
    known = sorted({checks.integer("a symbol in dmrs", each, 0) for each in _listed("dmrs", dmrs, "[2, 11]")})
    whole = [first + step for first in known[::length] for step in range(length)]
    if known != whole or not set(known) <= set(own):
        raise ValueError(f"dmrs must list each of its symbols that carries DMRS, in runs of {length}, got {known}")

    groups = cdm_groups(count, band.stop)
    data = torch.zeros(SYMBOLS, PRB * width, dtype=torch.bool)
    data[own, band] = True
    data[known, band] = groups[band] >= reserved
    seeds = (2**17 * (SYMBOLS * slot + np.array(known) + 1) * (identity + 1) + offset) % 2**31
    signs = 1 - 2 * _gold(seeds, 2 * band.stop // count).float()
    # A layer spends on its own pilots the power that it saves on the groups without data.
    sequence = torch.view_as_complex(signs.unflatten(1, (-1, 2))) * (reserved / 2) ** 0.5

    layers = []
    for port in _listed("ports", ports, "[0]"):
        in_time, rest = divmod(checks.integer("a port", port, 0, 2 * count * length - 1), 2 * count)
        is_own = groups == checks.integer(
            f"the CDM group of port {port}, one without data,", rest // 2, 0, reserved - 1
        )
        code = cover_code(is_own, rest % 2 + 2 * in_time, length).repeat(len(known) // length, 1)
        pilots = torch.zeros_like(data, dtype=torch.complex64)
        pilots[known, band] = (code * sequence[:, is_own.cumsum(0) - 1])[:, band]
        layers.append((pilots, data))
    return layers


def _listed(name: str, values: Any, example: str) -> list[Any]:
    if not np.iterable(values) or not (listed := list(values)):
        raise ValueError(f"{name} must list one or more numbers, such as {example}, got {values!r}")
    return listed


def _gold(seeds: np.ndarray, length: int) -> Tensor:
    """(seeds, length) the bits of section 5.2.1. The taps leave room to advance by 28 bits at a time."""
    first, second = np.zeros((2, GOLD_START + length + 59, len(seeds)), bool)
    first[0], second[:31] = True, seeds >> np.arange(31)[:, None] & 1
    for start in range(0, GOLD_START + length, 28):
        for bits, taps in ((first, (0, 3)), (second, (0, 1, 2, 3))):
            for tap in taps:
                bits[start + 31 : start + 59] ^= bits[start + tap : start + tap + 28]
    return torch.from_numpy((first ^ second)[GOLD_START : GOLD_START + length].T.copy())
