"""The examples that a run draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from l2box.checks.syntax import ALL_ORDERS
from l2box.detector import Detector
from l2box.evaluation.trial import Draws
from l2box.link.draws import Batch, Slots, with_true_channel
from l2box.link.link import Link
from l2box.link.mixture import at_margin, slots_at_margin
from l2box.link.seeds import Stream, generator_for
from l2box.problem import each_part
from l2box.qam import ORDERS, Qam
from l2box.receiver import Receiver
from l2box.training.config import Config
from l2box.training.kinds import Kind
from l2box.training.slots import SlotExample

PRIOR_DEVIATIONS = (0.3, 6.0)  # of a prior LLR, which then holds from 0.02 to 0.99 bit
CHANNELS_PER_LINK = 4  # in the validation set of a mixture, so that it holds many links


@dataclass
class Example(Draws):
    """What a step shows the detector. `batch` has the axes (channels, vectors), and its n0 is before any converter."""

    kind: str = ""
    weight: float = 1.0  # its share of the validation loss
    slot: SlotExample | None = None  # what a receiver gets

    def call(self, detector: Any, **asked: Any) -> Callable[[], Any]:
        if (slot := self.slot) is not None and isinstance(detector, Receiver):
            return lambda: slot.detection(slot.receive(detector, self.prior))
        return super().call(detector, **asked)

    def to(self, device: torch.device) -> "Example":
        def moved(part: Any) -> Any:
            return part.to(device) if isinstance(part, Tensor) else part

        slot = self.slot and self.slot._replace(slots=each_part(self.slot.slots, moved))
        return replace(self, batch=each_part(self.batch, moved), n0=moved(self.n0), prior=moved(self.prior), slot=slot)


class Examples:
    """Draws for one detector, which meets priors and mixed orders only if it takes them.

    A training example depends on (seed, step, rank) alone, so a resumed run sees what an unbroken one does,
    and no two ranks share one. All other draws depend on `validation_seed` in place of `seed`, so that runs
    can be ranked, and every rank validates on the same ones.
    """

    def __init__(self, config: Config, detector: Detector | Receiver) -> None:
        self.config = config
        self.with_priors = isinstance(detector, Receiver) or detector.takes_prior
        self.with_mixed_orders = isinstance(detector, Receiver) or detector.takes_mixed_orders
        weights = torch.tensor([kind.weight for kind in config.kinds], dtype=torch.float64)
        self.shares = weights / weights.sum()

    def training(self, step: int, rank: int = 0) -> Example:
        generator = generator_for(self.config.seed, "train", step, rank, "kind")
        kind = self.config.kinds[int(self.shares.multinomial(1, generator=generator))]
        return self.draw(kind, kind.channels_per_step, "train", step, rank)

    @cached_property
    def validation(self) -> list[Example]:
        """As many channels of each kind of link, whatever its weight, so that each has a curve of its own."""
        total, examples = -(-self.config.validation_channels // len(self.config.kinds)), []
        for number, kind in enumerate(self.config.kinds):
            few = CHANNELS_PER_LINK if kind.slot is None else 1
            most = min(kind.channels_per_step, few) if kind.links.varies else kind.channels_per_step
            for done in range(0, total, most):
                channels = min(most, total - done)
                example = self.draw(kind, channels, "validation", done, number)
                examples.append(replace(example, weight=float(self.shares[number]) * channels / total))
        return examples

    @cached_property
    def snr_range(self) -> tuple[float, float]:
        """The lowest and highest SNR in dB. Where it follows the channel, they are those of the validation draws."""
        ends = [end for kind in self.config.kinds for end in kind.fixed_snr or ()]
        following = {kind.name for kind in self.config.kinds if kind.fixed_snr is None}
        for example in (each for each in self.validation if each.kind in following):
            ends += [round(float(end), 1) for end in snr_of(example.batch).aminmax()]
        return min(ends), max(ends)

    def draw(self, kind: Kind, channels: int, stream: Stream, index: int, key: int | str) -> Example:
        """Example number `index` of the sub-stream `key`."""
        seed = self.config.seed if stream == "train" else self.config.validation_seed
        # The choices have a generator of their own, so that none of them changes the link's draws.
        choices = generator_for(seed, stream, index, key, "choices")
        unstated, mixed, informed = torch.rand(3, generator=choices).tolist()
        link = kind.links.pick(lambda: float(torch.rand((), generator=choices)))
        if link.layout is not None:
            link = _with_one_random_order(link, choices) if mixed < kind.mixed_orders else link
            generator = generator_for(seed, stream, index, key)
            slots = link.analogue().draw_slots(channels, kind.fixed_snr or 0.0, generator, stream=stream)
            return self._of_slots(kind, link, slots, informed < kind.priors, stream == "train", choices)
        if self.with_mixed_orders and mixed < kind.mixed_orders:
            link = _with_random_orders(link, choices)
        qam, each = Qam(link.qam), link.vectors_per_channel
        used = qam.used(link.users)

        generator = generator_for(seed, stream, index, key)
        batch = link.analogue().draw(channels * each, kind.fixed_snr or 0.0, generator, stream=stream)
        batch = Batch(*(part[:, None] for part in batch)) if each == 1 else batch
        if kind.fixed_snr is None:
            batch = at_margin(batch, link.analogue(), int(used.sum()) / link.users, kind.margins, choices)
        converted = link.converted(batch)
        n0 = converted.n0 if unstated < kind.unstated_error else link.assumed_noise(converted)
        prior = synthetic_prior(batch.bits, choices) * used if self.with_priors and informed < kind.priors else None
        return Example(converted._replace(n0=batch.n0), n0, qam, None, prior, kind.name)

    def _of_slots(
        self, kind: Kind, link: Link, slots: Slots, decoded: bool, training: bool, choices: torch.Generator
    ) -> Example:
        assert link.layout is not None
        qam = Qam(link.qam)
        used = qam.used(link.users)
        if kind.fixed_snr is None:
            slots = slots_at_margin(slots, int(used.sum()) / link.users, kind.margins, choices)
        thermal, slots = slots.n0[:, None], link.converted(slots)
        batch = with_true_channel(slots)
        # A decoder does well or badly on a user's whole slot, so the users take the place of the vectors.
        prior = synthetic_prior(batch.bits.transpose(1, 2), choices).transpose(1, 2) * used if decoded else None
        stop = float(torch.rand((), generator=choices)) if training and not decoded else None
        slot = SlotExample(slots, link.layout.fading, self.config.detector, link.qam, stop)
        return Example(batch._replace(n0=thermal.expand_as(batch.n0)), batch.n0, qam, None, prior, kind.name, slot=slot)


def snr_of(batch: Batch) -> Tensor:
    """Each vector's SNR in dB."""
    return 10 * (batch.symbols.shape[-1] / batch.n0).log10()


def synthetic_prior(bits: Tensor, generator: torch.Generator) -> Tensor:
    """LLRs for (..., users, bits per symbol) as a decoder gives them: Gaussian, with a mean of half their variance.

    Their strength differs widely among vectors, and by up to a factor of two among a vector's users.
    """
    low, high = PRIOR_DEVIATIONS
    deviation = low + (high - low) * torch.rand(*bits.shape[:-2], 1, 1, generator=generator)
    deviation = deviation * 2 ** (torch.rand(*bits.shape[:-1], 1, generator=generator) - 0.5)
    return deviation * ((bits - 0.5) * deviation + torch.randn(bits.shape, generator=generator))


def _with_one_random_order(link: Link, generator: torch.Generator) -> Link:
    """A receiver serves every order, so it meets each up to the link's highest."""
    orders = [order for order in ORDERS if order < Qam(link.qam).order] + [Qam(link.qam).order]
    return link.varied(qam=orders[int(torch.randint(len(orders), (), generator=generator))])


def _with_random_orders(link: Link, generator: torch.Generator) -> Link:
    highest = Qam(link.qam).order
    lower = torch.tensor([order for order in ALL_ORDERS if order <= highest])
    orders = lower[torch.randint(len(lower), (link.users,), generator=generator)]
    orders[torch.randint(link.users, (), generator=generator)] = highest  # which sets the detector's planes
    return link.varied(qam=orders.tolist())
