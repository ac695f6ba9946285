"""From a received grid and its pilots to symbols and LLRs."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.detector import Array, Detector
from l2box.detector.tensors import as_tensor, full_precision, require_finite
from l2box.problem import each_part
from l2box.qam import Qam
from l2box.receiver.allocations import BLOCK, comb_of, regions
from l2box.receiver.covariance import scatter_of
from l2box.receiver.estimation import Estimate, Observed, from_decisions, relative_error, tiled
from l2box.receiver.hearing import faults, findings, users_of
from l2box.receiver.inputs import Grid, checked_grid, data_mask, warn_of_lost
from l2box.receiver.learned import DECODED, Numbers, untrained
from l2box.receiver.region import detect, limited, receive, whitened
from l2box.receiver.spectra import NEGLIGIBLE

USUAL_ROUNDS = {"slot": 2, "block": 3}  # by the fading
MAX_ROUNDS = MAX_PASSES = 100
MAX_DECODED = 20.0  # a decoder's certainty counts its own input many times, and must not outweigh every observation


class Reception(NamedTuple):
    """What a receiver found. The leading axes are (..., symbols, subcarriers), and what is constant is not copied."""

    symbols: Any  # (..., U) the likeliest bits' constellation points, and 0 where there is no data
    llr: Any  # (..., U, bits per symbol) ln P(1)/P(0), and 0 where there is no data; extrinsic after a decoder
    h: Any  # (..., B, U)
    covariance: Any  # (..., B, B) of the noise and interference
    error: Any  # (...) the noise that the error of `h` adds, as a multiple of `covariance`
    users: Any = None  # a `Users`: what was heard of each, without the axes of the grid


class Part(NamedTuple):
    """A region of one slot, whose `y` was divided by `scale` so that units do not matter."""

    place: tuple[Any, ...]  # an index of the slot, the symbols, the subcarriers and the users
    grid: tuple[Tensor, Tensor, Tensor]  # y, the pilots and the mask of the data there
    seen: Observed
    scale: Tensor


class Receiver(torch.nn.Module):
    """Estimates the channel, the noise and the data together, from a received grid and its pilots.

    `l2box.load("receiver")` gives a trained one, with `general` inside. This class starts untrained.

    Args:
        detector: any detector with soft output. Its QAM orders are the receiver's. Training leaves it as it is.
        rounds: how often the decisions serve as further pilots. By default 2, or 3 under block fading.
        fading: "slot" for a channel that varies over the grid, or "block" for one that is constant. By default
            "slot", or in a sweep or in training whichever the link has.

    >>> import l2box
    >>> sent = l2box.Link(8, 2, slot="nr:prbs=1").draw_slots(1, snr_db=25)
    >>> got = Receiver(l2box.load("mmse"))(sent.y, sent.pilots)
    >>> torch.allclose(got.symbols, sent.symbols), tuple(got.h.shape)
    (True, (1, 14, 12, 8, 2))
    """

    name = title = "receiver"
    revision = 2  # as a detector's
    _is_probe = False  # whether it only checks another receiver's fading

    def __init__(self, detector: Detector, *, rounds: int | None = None, fading: str | None = None) -> None:
        super().__init__()
        if not isinstance(detector, Detector):
            raise ValueError(f"a Receiver takes a detector, as from l2box.load, got {detector!r:.60}")
        if not detector.has_llr:
            raise ValueError(f"a receiver needs a detector with soft output, and {detector.title} has none")
        self._inside = (detector,)  # not as a submodule, so that its weights are neither trained nor saved
        self._chosen: dict[str, Any] = {
            "rounds": None if rounds is None else checks.integer("rounds", rounds, 0, MAX_ROUNDS),
            "fading": None if fading is None else checks.choice("fading", fading, USUAL_ROUNDS),
        }
        self.learned = untrained()
        self.requires_grad_(False)

    @property
    def detector(self) -> Detector:
        return self._inside[0]

    @property
    def qam(self) -> Qam:
        return self.detector.qam

    @property
    def fading(self) -> str:
        return self._chosen["fading"] or "slot"

    @property
    def rounds(self) -> int:
        return USUAL_ROUNDS[self.fading] if self._chosen["rounds"] is None else self._chosen["rounds"]

    @property
    def options(self) -> dict[str, Any]:
        """The options as plain values. One that was left to its default is None."""
        return {"qam": self.qam.plain} | self._chosen

    def varied(self, detector: Detector | None = None, **options: Any) -> "Receiver":
        """A receiver that shares these parameters, with another detector or other options."""
        other = copy.copy(self)
        other._inside, other._chosen = (detector or self.detector,), self._chosen | options
        return other

    def suited_to(self, fading: str) -> "Receiver":
        """With a link's fading, unless one was chosen."""
        return self.varied(fading=self._chosen["fading"] or fading)

    def extra_repr(self) -> str:
        return f"detector={self.detector.title}, rounds={self.rounds}, fading={self.fading}, qam={self.qam.plain}"

    def check_size(self, antennas: int, users: int) -> None:
        """Raise ValueError for a size that the detector cannot do."""
        self.qam.for_users(users)
        self.detector.check_size(antennas, users)

    @full_precision()
    def forward(
        self,
        y: Array,
        pilots: Array,
        data: Array = None,
        n0: Array = None,
        *,
        decode: Callable[[Array], Array] | None = None,
        passes: int = 1,
        warn: bool = True,
    ) -> Reception:
        """Receive whole grids. NumPy in gives NumPy out, and precision and device follow `y`.

        Args:
            y: (..., symbols, subcarriers, antennas).
            pilots: (..., symbols, subcarriers, users), on the scale of unit-energy data, and 0 where a user sends
                none. Its leading axes broadcast.
            data: (symbols, subcarriers) true where data is sent, or (symbols, subcarriers, users) for each user. By
                default, wherever no user has a pilot. Unless there is a mask for each user or the fading is "block",
                a user is absent from the resource blocks that its pilots do not reach.
            n0: the least that the noise's variance can be, for all slots or for each. The noise's covariance is
                estimated in any case, with any interference.
            decode: takes LLRs, shaped as the result's, and returns the decoder's posterior LLRs of the same bits.
            passes: `decode` runs between one pass and the next. The last pass's LLRs are for the caller to decode.
            warn: whether to warn of users who are not heard, or whose symbols do not fit.
        """
        if checks.integer("passes", passes, 1, MAX_PASSES) > 1 and not callable(decode):
            raise ValueError("more than one pass needs decode, a function from LLRs to the decoder's posterior LLRs")
        grid = checked_grid(y, pilots, data, n0, self.fading)
        self.qam.for_users(grid.pilots.shape[-1])

        shape = grid.y.shape[1:3]
        # Under block fading, all places count as the symbols of one subcarrier.
        places = shape if self.fading == "slot" else (shape.numel(), 1)

        def for_caller(part: Tensor) -> Array:
            if part.ndim > 2:
                part = part.expand(-1, *places, *part.shape[3:]).reshape(-1, *shape, *part.shape[3:])
            part = part.reshape(*grid.lead, *part.shape[1:])
            return part if isinstance(y, Tensor) else part.detach().resolve_conj().numpy()

        numbers = Numbers(**{name: table.double().exp() for name, table in self.learned.items()})
        found, kept = self._empty(grid, places), []
        sums = grid.y.new_zeros(len(grid.y), grid.pilots.shape[3], 9, dtype=torch.cdouble)
        # Inference mode saves a tenth of a small slot's time. The results were made outside it, and stay ordinary.
        needs_grad = any(each.requires_grad for each in (*vars(numbers).values(), *grid[:2], grid.n0))
        with nullcontext() if needs_grad else torch.inference_mode():
            for part in self._parts(grid, places):
                estimate, llr, heard = receive(part.grid, part.seen, self.detector, numbers, self.rounds)
                h = _store(found, part, estimate, llr, llr)
                sums[part.place[::3]] += findings(part.seen, *heard, h, part.scale).T
                kept += [(part, estimate, heard[2])] * (passes > 1)

        for _ in range(passes - 1):
            assert decode is not None
            given = found.llr.clamp(-MAX_DECODED, MAX_DECODED)
            decoded = _checked_llrs(decode(for_caller(given.clone())), (*grid.lead, *shape), given)
            for index, (part, old, sample) in enumerate(kept):
                posterior, own = tiled(decoded[part.place]), tiled(given[part.place])
                estimate = from_decisions(part.seen, old, posterior, numbers, DECODED)
                prior = posterior if self.detector.prefers_posterior else posterior - own
                taken = prior.clamp(-MAX_DECODED, MAX_DECODED) if self.detector.takes_prior else None
                llr = limited(detect(part.seen, self.detector, whitened(part.seen, estimate), taken), sample)
                _store(found, part, estimate, llr, llr + posterior - own)
                kept[index] = part, estimate, sample

        if (belief := sums[:, None, None, :, -1:].real.sigmoid()).min() < 0.99:  # rounds can lock on to pure noise
            found.llr.mul_(belief)
        users = users_of(sums.movedim(2, 0))
        if places != shape:  # a channel that varies would pass for noise
            probe = self.varied(fading="slot", rounds=0)
            probe._is_probe = True
            free = probe(*grid[:4], warn=False).users
            users = users._replace(fits=users.fits & ~(free.snr > users.snr + 3))
        for fault in faults(users) if warn else ():
            warnings.warn(fault, stacklevel=1)  # how many frames of torch lie above depends on the hooks
        reception: Reception = each_part(found._replace(h=found.h.mT, users=users), for_caller)
        return reception

    def _parts(self, grid: Grid, places: tuple[int, ...]) -> Iterator[Part]:
        varies = self.fading == "slot"
        for slot, (y, pilots) in enumerate(zip(grid.y, grid.pilots, strict=True)):
            mask = data_mask(y, pilots.bool(), grid.data, self.fading)
            y, pilots, mask = (each.reshape(*places, -1) for each in (y, pilots, mask))
            received_for = torch.zeros_like(mask)
            for region in regions(pilots.bool(), mask, y.shape[2]) if varies else [(slice(None),) * 3]:
                own = y[region[:2]], pilots[region], mask[region]
                vectors, known, data = (tiled(each).movedim(3, 0).contiguous() for each in own)
                power = (known * known.conj()).real
                received_for[region] = own[2] & (power.amax((1, 2, 3)) > 0)
                is_used = (power + data).sum(0).sign()
                used = (vectors * is_used).flatten(1).to(torch.cdouble)
                received = scatter_of(used.T) / is_used.sum()
                scale = received.trace().real.div(len(used)).sqrt().detach()
                scale = scale + (scale == 0)
                floor = (grid.n0[slot] / scale**2 + NEGLIGIBLE).to(power)
                qam = self.qam.of_users(torch.arange(mask.shape[2])[region[2]].tolist())
                comb = comb_of(own[1].bool(), own[2])
                seen = Observed(
                    vectors * (1 / scale),
                    known,
                    data.to(power),
                    power,
                    (received / scale**2).to(y),
                    floor,
                    comb,
                    qam,
                    varies,
                )
                yield Part((slot, *region), (own[0] * (1 / scale), *own[1:]), seen, scale)
            if varies and not self._is_probe:
                warn_of_lost(mask, received_for, grid.data)

    def _empty(self, grid: Grid, places: tuple[int, ...]) -> Reception:
        y, (slots, *_, antennas), users = grid.y, grid.y.shape, grid.pilots.shape[3]
        return Reception(
            y.new_zeros(slots, *places, users),
            y.real.new_zeros(slots, *places, users, self.qam.bits_per_symbol),
            y.new_zeros(slots, users, places[0] if self.fading == "slot" else 1, antennas, places[1]).permute(
                0, 2, 4, 1, 3
            ),
            y.new_zeros(slots, 1, places[1], antennas, antennas),
            y.real.new_zeros(slots, *places),
        )


def _store(found: Reception, part: Part, estimate: Estimate, llr: Tensor, posterior: Tensor) -> Tensor:
    """Returns the channel, as `Estimate.channel` orders it."""
    seen, (slot, _, band, _), width = part.seen, part.place, part.grid[0].shape[1]
    present = (seen.data + seen.pilot_power).amax((2, 3)).sign().repeat_interleave(BLOCK, 1)[:, None, None, :width]
    h = estimate.channel(part.scale)[..., :width]
    if not present.all():
        h = h * present
    found.h[part.place] = h.permute(1, 3, 0, 2)
    symbols = seen.qam.modulate(posterior > 0, h.dtype) * seen.data.movedim(0, 3)
    covariance = (estimate.noise.covariance() * part.scale**2)[:, None, None].expand(-1, 1, seen.y.shape[3], -1, -1)
    for whole, place, own in (
        (found.symbols, part.place, symbols),
        (found.llr, part.place, llr),
        (found.covariance, (slot, slice(None), band), covariance),
        (found.error, part.place[:3], relative_error(seen, estimate)),
    ):
        whole[place] = own.transpose(0, 1).flatten(1, 2)[:, :width]
    return h


def _checked_llrs(answer: Array, places: tuple[int, ...], like: Tensor) -> Tensor:
    llr, shape = as_tensor("what decode returned", answer).detach(), (*places, *like.shape[3:])
    if llr.shape != shape:
        raise ValueError(f"decode must return LLRs in the shape that it was given, {shape}, got {tuple(llr.shape)}")
    if llr.is_complex():
        raise ValueError("decode must return real LLRs")
    llr = llr.clamp(-2 * MAX_DECODED, 2 * MAX_DECODED)  # an infinite LLR is a bit that is known
    require_finite("what decode returned", llr)
    return llr.to(like).reshape(like.shape)
