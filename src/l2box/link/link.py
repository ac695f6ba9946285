"""A simulated uplink."""

import copy
import json
from functools import cached_property
from typing import Any

import torch
from pydantic import ConfigDict
from torch import Tensor

from l2box import checks
from l2box.checks.syntax import parse_source
from l2box.detector.tensors import full_precision
from l2box.files.atomic import File, require_apart
from l2box.link.channels import ChannelModel, gaussian, uniform
from l2box.link.converter import Converter, best_converter
from l2box.link.draws import Batch, Slots
from l2box.link.names import channel_model, channel_name
from l2box.link.seeds import STREAMS, Stream, generator_for
from l2box.link.settings import SLOT_SETTINGS, LinkSettings
from l2box.link.slots import Slot, parse_slot
from l2box.qam import Qam


class Link(LinkSettings):
    """Draws `y = H s + n`, with `n0 = users / snr` on channels of mean entry power 1.

    Args:
        qam: 2 (BPSK), 4, 16, 64, 256 or 1024, or a list with an order for each user.
        channel: a model such as "kronecker:rx=0.7", a file's path, an array of matrices, a pair (true, estimated)
            of arrays, or a function `(count, generator) -> h`, which may return such a pair too.
        vectors_per_channel: how many vectors share each channel.
        power_spread: dB between the weakest and the strongest user.
        power_control: give every column of `h` the same energy, before any spread.
        estimation_error: the power in dB of the error on each entry of the `h` that the receiver knows.
        slot: such as "nr:prbs=4:dmrs=2:speed=3" or "block:pilots=24:data=144", to send whole slots with pilots.
        interferers: with a slot, further transmitters like the users, who send Gaussian symbols all the time.
        adc_bits: quantise each real axis of `y` with so many bits. The draws' `h` and `n0` then hold Bussgang's gain
            and distortion, which are an approximation. None or inf is a perfect converter.

    >>> batch = Link(antennas=8, users=3, qam=[4, 16, 64]).draw(100, snr_db=20)
    >>> tuple(batch.h.shape), tuple(batch.bits.shape)
    ((100, 8, 3), (100, 3, 6))
    """

    model_config = ConfigDict(frozen=True)

    def __init__(
        self, antennas: int = 64, users: int = 32, qam: Any = 16, channel: Any = "rayleigh", **settings: Any
    ) -> None:
        super().__init__(antennas=antennas, users=users, qam=qam, channel=channel, **settings)
        self._check()

    def _check(self) -> None:
        Qam(self.qam).for_users(self.users)
        _ = self.source  # refuse a bad channel now, not at the first draw
        if self.layout is None:
            if self.interferers:
                raise ValueError("interferers need a slot, such as block:pilots=24:data=144")
            return
        if self.vectors_per_channel != 1:
            raise ValueError("the slot decides how many vectors share a channel, so leave out vectors_per_channel")
        if self.estimation_error is not None or self.source.paired:
            raise ValueError("a slot is for estimating the channel: it takes no estimation_error, nor estimates of h")
        self.layout.check_channel(self.source, channel_name(self.channel))

    @cached_property
    def layout(self) -> Slot | None:
        """Where the pilots and the data lie, if there is a slot."""
        return None if self.slot is None else parse_slot(self.slot, self.users)

    @property
    def converter(self) -> Converter | None:
        """The quantiser behind each antenna, with its `step`, `gain` and `distortion`."""
        return None if self.adc_bits is None else best_converter(self.adc_bits)

    @property
    def gain(self) -> float:
        """The factor that the converter puts on the channel."""
        return 1.0 if self.converter is None else self.converter.gain

    def analogue(self) -> "Link":
        """Without the converter, for draws whose noise is set later. `converted` then finishes them."""
        return self if self.adc_bits is None else self.varied(adc_bits=None)

    def converted(self, drawn: Any) -> Any:
        """A `Batch` or `Slots` of the analogue link, as the converter passes them on."""
        if self.converter is None:
            return drawn
        return self.converter.convert_slots(drawn) if isinstance(drawn, Slots) else self.converter.convert_batch(drawn)

    @property
    def vectors_per_draw(self) -> int:
        """The data vectors that one draw of the channel carries: those that share it, or those of a slot."""
        return self.vectors_per_channel if self.layout is None else self.layout.vectors

    @cached_property
    def source(self) -> ChannelModel:
        """What draws the channels."""
        return channel_model(self.channel, self.antennas, self.users + self.interferers)

    def describe(self) -> checks.Record:
        """The settings as plain values, for result files."""
        slot = {} if self.layout is None else {"slot": self.layout.describe(), "slot_vectors": self.layout.vectors}
        return self._settings() | slot | self.source.describe()

    def keep_apart(self, *outputs: File | None) -> None:
        """Refuse an output that is the file of these channels."""
        for output in outputs if isinstance(self.channel, str) else ():
            require_apart(output, parse_source(self.channel)[0], "the output would replace the channel file")

    def _settings(self) -> checks.Record:
        unused = (SLOT_SETTINGS if self.slot is None else ()) + (("adc_bits",) if self.adc_bits is None else ())
        given = {name: getattr(self, name) for name in LinkSettings.model_fields if name not in unused}
        return given | {"qam": Qam(self.qam).plain, "channel": channel_name(self.channel)}

    def __repr__(self) -> str:
        return f"Link({', '.join(f'{name}={value!r}' for name, value in self._settings().items())})"

    __str__ = __repr__

    def __hash__(self) -> int:
        return hash(json.dumps(self.describe()))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Link) or self.describe() != other.describe():
            return False
        return not callable(self.channel) or self.channel == other.channel  # two functions can have one name

    def varied(self, **changes: Any) -> "Link":
        """A link with other settings. With the same channel and antennas and no more users, nothing is read again."""
        settings = LinkSettings(**{name: getattr(self, name) for name in LinkSettings.model_fields} | changes)
        link, users = Link.model_construct(**dict(settings)), settings.users + settings.interferers
        is_same = "channel" not in changes and link.antennas == self.antennas and not callable(self.channel)
        if is_same and users <= self.source.users:
            vars(link)["source"] = source = copy.copy(self.source)
            source.users = users
        link._check()
        return link

    def assumed_noise(self, batch: Batch) -> Tensor:
        """The noise variance that a receiver would assume, shaped as `batch.n0`: n0 + users x the error's power.

        The error in `h` acts as noise. For channels that come with their estimates, it is measured on each.
        """
        if self.source.paired:
            return batch.n0 + torch.view_as_real(batch.h - batch.true_h).square().sum((-3, -2, -1)) / self.antennas
        if self.estimation_error is None:
            return batch.n0
        return batch.n0 + self.gain**2 * self.users * 10 ** (self.estimation_error / 10)

    @full_precision()
    def draw(
        self,
        vectors: int,
        snr_db: float | tuple[float, float],
        generator: torch.Generator | int = 0,
        *,
        stream: Stream = "test",
        dtype: torch.dtype = torch.complex64,
    ) -> Any:
        """Draw a `Batch` of `vectors` vectors on the CPU. With a slot, draw the fewest `Slots` that hold so many.

        Args:
            snr_db: the SNR per receive antenna. A pair gives each vector its own, uniform between the two.
            generator: a torch generator, or a seed.
            stream: the share of a channel file or array to draw from: train, validation, tune or test.
            dtype: torch.complex64 or torch.complex128.
        """
        if self.layout is not None:
            count = -(-checks.integer("vectors", vectors) // self.layout.vectors)
            return self.draw_slots(count, snr_db, generator, stream=stream, dtype=dtype)
        generator = _checked_generator(generator, stream, dtype)
        each = self.vectors_per_channel
        count, extra = divmod(checks.integer("vectors", vectors, 0), each)
        if extra:
            raise ValueError(f"vectors ({vectors}) must be a multiple of vectors_per_channel ({each})")
        checks.entries("h", (count, self.antennas, self.users))
        checks.entries("the batch", (count, each, max(self.antennas, 8 * self.users)))

        drawn = self.source.draw(count, generator, stream)
        channels = self._with_gains(drawn if self.source.paired else drawn[None], generator).to(dtype)
        true_h, h = channels[0], channels[-1]
        bits = self._bits((count, each), generator)
        symbols = Qam(self.qam).modulate(bits, dtype)
        n0 = self._noise_variance((count, each), snr_db, generator).to(dtype.to_real())
        y = symbols @ true_h.mT + n0.sqrt()[..., None] * gaussian((count, each, self.antennas), generator)
        if self.estimation_error is not None:
            h = h + 10 ** (self.estimation_error / 20) * gaussian(h.shape, generator)
        batch = self.converted(Batch(y, h[:, None], n0, symbols, bits, true_h[:, None]))
        return Batch(*(part[:, 0] for part in batch)) if each == 1 else batch

    @full_precision()
    def draw_slots(
        self,
        slots: int,
        snr_db: float | tuple[float, float],
        generator: torch.Generator | int = 0,
        *,
        bits: Tensor | None = None,
        stream: Stream = "test",
        dtype: torch.dtype = torch.complex64,
    ) -> Slots:
        """Draw whole slots on the CPU. The other arguments are those of `draw`, and a slot has one SNR.

        Args:
            bits: (slots, data vectors in each, users, bits per symbol) to send in place of random ones. They fill
                one symbol after another.

        >>> tuple(Link(4, 2, slot="nr:prbs=1").draw_slots(3, snr_db=20).y.shape)
        (3, 14, 12, 4)
        """
        if self.layout is None:
            raise ValueError("this link has no slot: give it one, as in Link(slot='nr:prbs=4')")
        generator = _checked_generator(generator, stream, dtype)
        count, qam = checks.integer("slots", slots), Qam(self.qam)
        pilots, data = self.layout.pilot_grid.to(dtype, copy=True), self.layout.data_mask.clone()
        checks.entries("the slots", (count, *data.shape, max(self.antennas, 8), self.source.users))
        shape = (count, self.layout.vectors, self.users, qam.bits_per_symbol)
        if bits is not None and tuple(bits.shape) != shape:
            raise ValueError(
                f"bits must be (slots, vectors, users, bits per symbol) = {shape}, got {tuple(bits.shape)}"
            )

        h = self.layout.channels(self.source, count, generator, stream)
        h = self._with_gains(h.flatten(1, 3)[None], generator).reshape_as(h).to(dtype)
        placed = torch.zeros(count, *data.shape, *shape[2:], dtype=torch.int64)
        placed[:, data] = self._bits(shape[:2], generator) if bits is None else torch.as_tensor(bits).long()
        symbols = qam.modulate(placed, dtype) * data[..., None]
        n0 = self._noise_variance((count,), snr_db, generator).to(dtype.to_real())
        noise = n0.sqrt()[:, None, None, None] * gaussian((count, *data.shape, self.antennas), generator)
        foreign = gaussian((count, *data.shape, self.interferers), generator)
        y = torch.einsum("ctfbu,ctfu->ctfb", h, torch.cat([symbols + pilots, foreign], -1)) + noise
        drawn = Slots(y, pilots, data, h[..., : self.users], n0, symbols, placed, h[..., self.users :], noise)
        return self.converted(drawn)

    def _with_gains(self, h: Tensor, generator: torch.Generator) -> Tensor:
        """After power control and power spread, for (1 or 2, count, rows, columns) of which the first is the truth."""
        _, count, rows, columns = h.shape
        if self.power_control:
            power = torch.view_as_real(h[0]).square().sum((-3, -1))[:, None] / rows
            h = h * power.clamp_min(1e-30).rsqrt()
        if self.power_spread:
            decibels = self.power_spread * (uniform((count, 1, columns), generator) - 0.5)
            gain = 10 ** (decibels / 10)
            h = h * (gain / gain.mean(-1, keepdim=True)).sqrt()
        return h

    def _bits(self, lead: tuple[int, ...], generator: torch.Generator) -> Tensor:
        qam = Qam(self.qam)
        return torch.randint(2, (*lead, self.users, qam.bits_per_symbol), generator=generator) * qam.used(self.users)

    def _noise_variance(self, shape: tuple[int, ...], snr_db: Any, generator: torch.Generator) -> Tensor:
        ends = snr_db if len(checks.listed(snr_db)) == 2 else (snr_db, snr_db)
        low, high = (checks.number("snr_db", end, -checks.MAX_DB, checks.MAX_DB) for end in ends)
        snr = low + (high - low) * torch.rand(shape, dtype=torch.float64, generator=generator)
        return self.users * 10 ** (-snr / 10)


def _checked_generator(generator: torch.Generator | int, stream: Stream, dtype: torch.dtype) -> torch.Generator:
    checks.choice("stream", stream, STREAMS)
    if dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {dtype}")
    return generator if isinstance(generator, torch.Generator) else generator_for(generator, stream)


def channel_hash(link: Link) -> str | None:
    """The SHA-256 of the channels and their split, if they come from a file or an array; or a function's sample."""
    about = link.describe()
    return about.get("channel_file", {}).get("sha256", about.get("channel_function"))
