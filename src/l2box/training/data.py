"""The stream of synthetic batches."""

from collections.abc import Iterator
from functools import cached_property

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, IterableDataset

from l2box.link.link import Batch
from l2box.link.seeds import Stream, generator_for
from l2box.training.config import Config


class LinkData(LightningDataModule):
    """Batches with the leading axes (channels, vectors per channel).

    A training batch depends on (seed, step, rank) alone, so a resumed run sees what an unbroken one does,
    and no two ranks share a batch. Every rank validates on the same fixed draws.
    """

    def __init__(self, config: Config, first_step: int = 0) -> None:
        super().__init__()
        self.config, self.first_step, self.link = config, first_step, config.link()

    def draw(self, channels: int, stream: Stream, index: int, rank: int = 0) -> Batch:
        each = self.link.vectors_per_channel
        generator = generator_for(self.config.seed, stream, index, rank)
        batch = self.link.draw(channels * each, tuple(self.config.snr), generator, stream=stream)
        return Batch(*(part[:, None] for part in batch)) if each == 1 else batch

    @cached_property
    def validation(self) -> list[Batch]:
        total, most = self.config.validation_channels, self.config.channels_per_step
        return [self.draw(min(most, total - done), "validation", done) for done in range(0, total, most)]

    def train_dataloader(self) -> DataLoader[Batch]:
        return _loader(_Steps(self, self.trainer.global_rank if self.trainer else 0))

    def val_dataloader(self) -> DataLoader[Batch]:
        return _loader(self.validation)


class _Steps(IterableDataset[Batch]):
    def __init__(self, data: LinkData, rank: int) -> None:
        self.data, self.rank = data, rank

    def __iter__(self) -> Iterator[Batch]:
        config = self.data.config
        for step in range(self.data.first_step, config.steps):
            yield self.data.draw(config.channels_per_step, "train", step, self.rank)


def _loader(batches: "_Steps | list[Batch]") -> DataLoader[Batch]:
    # A loader draws a seed for its workers, from the global generator unless it has its own.
    return DataLoader(batches, batch_size=None, generator=generator_for(0, "train"))  # type: ignore[arg-type]
