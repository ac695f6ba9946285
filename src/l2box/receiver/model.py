"""From a received grid and its pilots to symbols and LLRs."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from l2box import checks
from l2box.detector import Array, Detector
from l2box.detector.tensors import as_tensor, full_precision, require_finite
from l2box.qam import Qam
from l2box.receiver import learned
from l2box.receiver.inputs import Grid, checked_grid
from l2box.receiver.segment import Segment
from l2box.receiver.windows import segments

USUAL_ROUNDS = {"slot": 2, "block": 3}  # by the fading
MAX_ROUNDS = MAX_PASSES = 100
MAX_DECODED = 20.0  # a decoder's certainty counts its own input many times, and must not outweigh every observation
CHUNK_ENTRIES = 2**19  # of the channel, in the slots that are worked on together

Place = tuple[slice, slice, slice]  # of slots, symbols and subcarriers


class Reception(NamedTuple):
    """What a receiver found. The leading axes are (..., symbols, subcarriers), and what is constant is not copied."""

    symbols: Any  # (..., U) the likeliest bits' constellation points, and 0 where there is no data
    llr: Any  # (..., U, bits per symbol) ln P(1)/P(0), and 0 where there is no data; extrinsic after a decoder
    h: Any  # (..., B, U)
    covariance: Any  # (..., B, B) of the noise and interference
    error: Any  # (...) the noise that the error of `h` adds, as a multiple of `covariance`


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
    revision = 1  # as a detector's
    detector: Detector

    def __init__(self, detector: Detector, *, rounds: int | None = None, fading: str | None = None) -> None:
        super().__init__()
        if not isinstance(detector, Detector):
            raise ValueError(f"a Receiver takes a detector, as from l2box.load, got {detector!r:.60}")
        if not detector.has_llr:
            raise ValueError(f"a receiver needs a detector with soft output, and {detector.title} has none")
        vars(self)["detector"] = detector  # not as a submodule, so that its weights are neither trained nor saved
        self._chosen: dict[str, Any] = {
            "rounds": None if rounds is None else checks.integer("rounds", rounds, 0, MAX_ROUNDS),
            "fading": None if fading is None else checks.choice("fading", fading, USUAL_ROUNDS),
        }
        self.prior, self.refinement = learned.Prior(), learned.Refinement()
        self.trust, self.caution = learned.Trust(), learned.Caution()
        self.requires_grad_(False)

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
        vars(other).update(detector=detector or self.detector, _chosen=self._chosen | options)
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
    ) -> Reception:
        """Receive whole grids. NumPy in gives NumPy out, and precision and device follow `y`.

        Args:
            y: (..., symbols, subcarriers, antennas).
            pilots: (..., symbols, subcarriers, users), on the scale of unit-energy data, and 0 where a user sends
                none. Its leading axes broadcast.
            data: (symbols, subcarriers) true where data is sent. By default, wherever no user has a pilot.
            n0: the variance of white noise, for all slots or for each. By default the noise's covariance is
                estimated, with any interference. Leave it out when unsure: a value far too low ruins the estimate.
            decode: takes LLRs, shaped as the result's, and returns the decoder's posterior LLRs of the same bits.
            passes: `decode` runs between one pass and the next. The last pass's LLRs are for the caller to decode.
        """
        if checks.integer("passes", passes, 1, MAX_PASSES) > 1 and not callable(decode):
            raise ValueError("more than one pass needs decode, a function from LLRs to the decoder's posterior LLRs")
        grid = checked_grid(y, pilots, data, n0, self.fading)
        self.check_size(grid.y.shape[-1], grid.pilots.shape[-1])

        def for_caller(part: Tensor) -> Array:
            part = part.expand(-1, *grid.data.shape, *part.shape[3:])
            part = part.reshape(*grid.lead, *part.shape[1:])
            return part if isinstance(y, Tensor) else part.detach().resolve_conj().numpy()

        found, parts = self._empty(grid), []
        for place, segment, scale in self._segments(grid):
            segment.estimate_from_pilots()
            llr = segment.detect()
            for index in range(self.rounds):
                segment.estimate_from_data(llr, min(index, learned.ROUNDS - 1))
                llr = segment.detect()
            self._store(found, place, segment, scale, llr, llr)
            parts += [(place, segment, scale)] if passes > 1 else []

        for _ in range(passes - 1):
            assert decode is not None
            given = found.llr.clamp(-MAX_DECODED, MAX_DECODED)
            decoded = _checked_llrs(decode(for_caller(given.clone())), grid, given)
            for place, segment, scale in parts:
                posterior, own = (part[place][:, segment.data] for part in (decoded, given))
                segment.estimate_from_data(posterior, learned.DECODED)
                prior = posterior if self.detector.prefers_posterior else posterior - own
                llr = segment.detect(prior.clamp(-MAX_DECODED, MAX_DECODED) if self.detector.takes_prior else None)
                self._store(found, place, segment, scale, llr, llr + posterior - own)
        return Reception(*map(for_caller, found))

    def _segments(self, grid: Grid) -> Iterator[tuple[Place, Segment, Tensor]]:
        """Parts of bounded size. Each slot is divided by its (slots, 1, 1, 1) scale, so that units do not matter."""
        slots, symbols, subcarriers, antennas = grid.y.shape
        for band in [slice(0, subcarriers)] if self.fading == "block" else segments(subcarriers):
            step = max(1, CHUNK_ENTRIES // (symbols * (band.stop - band.start) * antennas * grid.pilots.shape[-1]))
            for first in range(0, slots, step):
                place = slice(first, first + step), slice(None), band
                scale = torch.view_as_real(grid.y[place].detach()).abs().amax((1, 2, 3, 4))[:, None, None, None]
                scale = scale.masked_fill(scale == 0, 1)
                n0 = None if grid.n0 is None else grid.n0[place[0]] / scale.flatten() / scale.flatten()
                yield place, Segment(self, grid.y[place] / scale, grid.pilots[place], grid.data[:, band], n0), scale

    def _empty(self, grid: Grid) -> Reception:
        y, users = grid.y, grid.pilots.shape[-1]
        slots, symbols, subcarriers, antennas = y.shape
        varying = (1, 1) if self.fading == "block" else (symbols, subcarriers)
        return Reception(
            y.new_zeros(slots, symbols, subcarriers, users),
            y.real.new_zeros(slots, symbols, subcarriers, users, self.qam.bits_per_symbol),
            y.new_empty(slots, *varying, antennas, users),
            y.new_empty(slots, 1, varying[1], antennas, antennas),
            y.real.new_empty(slots, *varying),
        )

    def _store(
        self, found: Reception, place: Place, segment: Segment, scale: Tensor, llr: Tensor, posterior: Tensor
    ) -> None:
        join, first_symbol = segment.windows.join, torch.zeros_like(segment.data)
        first_symbol[0] = True
        found.symbols[place][:, segment.data] = self.qam.modulate(posterior > 0, found.symbols.dtype)
        found.llr[place][:, segment.data] = llr
        found.h[place] = join(segment.h).mT * scale[..., None]
        covariance = join(segment.block_noise.covariance()[:, :, :, None, None], first_symbol)
        found.covariance[place] = (covariance * scale * scale)[:, None]
        found.error[place] = join(segment.error)


def _checked_llrs(answer: Array, grid: Grid, like: Tensor) -> Tensor:
    llr, shape = as_tensor("what decode returned", answer).detach(), (*grid.lead, *like.shape[1:])
    if llr.shape != shape:
        raise ValueError(f"decode must return LLRs in the shape that it was given, {shape}, got {tuple(llr.shape)}")
    if llr.is_complex():
        raise ValueError("decode must return real LLRs")
    llr = llr.clamp(-2 * MAX_DECODED, 2 * MAX_DECODED)  # an infinite LLR is a bit that is known
    require_finite("what decode returned", llr)
    return llr.to(like).reshape(like.shape)
