"""The LightningModule."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from l2box.admm.model import Unfolded
from l2box.catalog import kind_of
from l2box.files.checkpoints import KEY, description
from l2box.general.model import STAGES
from l2box.link.seeds import generator_for
from l2box.problem import Detection
from l2box.training.config import Config
from l2box.training.data import Example, Examples
from l2box.training.job import Job, seeded
from l2box.training.scores import Scores
from l2box.training.start import climb_staircase, separate_branches
from l2box.training.upgrade import upgrade_run

WARM_UP = 0.15
GRADIENT_CLIP = 1.0
# The effect of the decay compounds over the layers. Each of the gate's networks learns from only some of the steps.
RATE_SCALES = {"schedule.offsets.dual_decay": 0.3, "gate": 5}
_RECORDED = ("vectors", "vector_errors", "symbols", "symbol_errors", "bits", "bit_errors", "ber", "ser", "information")


class Diverged(ValueError):
    """The loss, a gradient or an estimate is no longer finite."""


class DetectorModule(LightningModule):
    """Fits a detector through its own forward pass. `settings` is the job's `Config` as plain values."""

    def __init__(self, settings: dict[str, Any], job: Job | None = None, first_step: int = 0) -> None:
        super().__init__()
        self.save_hyperparameters("settings", logger=False)
        self.job = job or Job(Config(**settings))
        self.config, self.detector, self.first_step = self.job.config, self.job.detector, first_step
        self.trained_on = self.config.trained_on()  # now, while a channel file is as it was read
        self.scores = Scores()  # of the latest validation

    def train_dataloader(self) -> DataLoader[Example]:
        return _loader(_Steps(self.job.examples, range(self.first_step, self.config.steps), self.global_rank))

    def val_dataloader(self) -> DataLoader[Example]:
        return _loader(self.job.examples.validation)

    def on_train_start(self) -> None:
        # The starting point has been validated by now, so the best checkpoint is never worse than it.
        if self.global_step == 0 and self.config.detector == "unfolded":
            assert isinstance(self.detector, Unfolded)
            if self.config.staircase and self.config.init is None:
                climb_staircase(self.detector)
            separate_branches(self.detector, self.config.seed)

    def training_step(self, example: Example, index: int) -> Tensor:
        own = generator_for(self.config.seed, "train", self.global_step, self.global_rank, "detector")
        loss = self._evaluate(example, own)[1]
        self.log("train/loss", loss, batch_size=1)
        if self.trainer.world_size > 1:  # DDP wants a gradient for each parameter, also one that this step skipped
            loss = loss + 0 * sum(each.sum().real for each in self.parameters())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Gradients are already shared here, so all ranks stop together.
        norm = torch.nn.utils.get_total_norm([each.grad for each in self.parameters() if each.grad is not None])
        if not norm.isfinite():
            raise Diverged(f"the gradient of step {self.global_step + 1} is not finite")
        self.log_dict({"train/gradient_norm": norm, "train/lr": optimizer.param_groups[0]["lr"]}, batch_size=1)

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        # Each stage apart, or a chaotic step of the layers would shrink theirs.
        parts = defaultdict(list)
        for name, value in self.detector.named_parameters():
            parts[next((stage for stage in STAGES if name.startswith(f"{stage}.")), None)].append(value)
        for part in parts.values():
            torch.nn.utils.clip_grad_norm_(part, GRADIENT_CLIP)

    def on_validation_start(self) -> None:
        self.scores = Scores(self.job.examples.snr_range)

    def validation_step(self, example: Example, index: int) -> None:
        own = generator_for(self.config.validation_seed, "validation", index, "detector")
        found, loss = self._evaluate(example, own)
        scalars = self.detector.schedule(loss) if isinstance(self.detector, Unfolded) else loss
        if not loss.isfinite() or not scalars.isfinite().all():
            raise Diverged(f"the estimates after step {self.global_step} are not finite")
        self.scores.add(found, example)
        self.scores.loss += example.weight * loss.item()

    def on_validation_epoch_end(self) -> None:
        # For callbacks that watch a metric. `Board` tells the loggers, which Lightning would not do at step 0.
        for name, value in self.metrics().items():
            self.log(name, value, logger=False, sync_dist=True)

    def metrics(self) -> dict[str, float]:
        """The latest validation, by tag."""
        return self.scores.metrics() | {"validation/loss": self.scores.loss}

    def configure_optimizers(self) -> OptimizerLRScheduler:
        groups = [
            {"params": [value], "lr": self.config.lr * RATE_SCALES.get(name, RATE_SCALES.get(name.split(".")[0], 1))}
            for name, value in self.detector.named_parameters()
            if value.requires_grad
        ]
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
        cycle = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: one_cycle((step + 0.5) / self.config.steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upgrade_run(checkpoint, self.detector)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.get("callbacks", {}).pop("Timer", None)  # so that max_time starts afresh on a resume
        counts = self.scores.counts
        validation = {name: getattr(counts, name) for name in _RECORDED} | {"loss": self.scores.loss}
        checkpoint[KEY] = description(
            kind=kind_of(self.detector),
            config=self.config.plain(),
            link=self.trained_on | ({} if self.config.varies else {"snr": self.job.examples.snr_range}),
            detector=self.detector.options,
            validation=validation if counts.bits else {},
        )

    def _evaluate(self, example: Example, generator: torch.Generator) -> tuple[Detection, Tensor]:
        try:
            with seeded(generator.initial_seed()):  # so that a detector with dropout resumes exactly too
                return self.job.evaluate(example, soft=not self.training)
        except ValueError as error:
            if self.global_step and "overflowed" in str(error):
                raise Diverged(f"the estimates after step {self.global_step} are not finite") from error
            raise


class _Steps(IterableDataset[Example]):
    def __init__(self, examples: Examples, steps: range, rank: int) -> None:
        self.examples, self.steps, self.rank = examples, steps, rank

    def __iter__(self) -> Iterator[Example]:
        return (self.examples.training(step, self.rank) for step in self.steps)


def _loader(examples: Any) -> DataLoader[Example]:
    # A loader draws a seed for its workers, from the global generator unless it has its own.
    return DataLoader(examples, batch_size=None, generator=generator_for(0, "train"))


def one_cycle(progress: float) -> float:
    """Rises from 0 to 1 during the warm-up, then falls to 0, both as half a cosine."""
    phase = progress / WARM_UP if progress < WARM_UP else (1 - progress) / (1 - WARM_UP)
    return (1 - math.cos(math.pi * phase)) / 2
