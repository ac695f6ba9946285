"""The LightningModule."""

import math
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from l2box import __version__
from l2box.admm.factor import System
from l2box.admm.iteration import combine
from l2box.admm.solver import best_candidate
from l2box.files.checkpoints import FORMAT_VERSION, KEY
from l2box.link.link import Batch
from l2box.training.config import Config
from l2box.training.losses import bit_loss, symbol_loss
from l2box.training.scores import Scores, run_layers
from l2box.training.start import climb_staircase, separate_branches

WARM_UP = 0.15
RATE_SCALES = {"dual_decay": 0.3}  # its effect compounds over the layers


class Diverged(ValueError):
    """The loss, a gradient or an estimate is no longer finite."""


class ScheduleModule(LightningModule):
    """Learns the scalars of an unfolded detector. `settings` is a `Config` as plain values."""

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.config = Config(**settings)
        self.detector = self.config.detector()
        self.trained_on = self.config.trained_on()  # now, while a channel file is as it was read
        for name in self.config.freeze:
            self.detector.schedule.offsets[name].requires_grad_(False)
        self.scores = Scores(self.config.snr)  # of the latest validation

    def on_train_start(self) -> None:
        # The starting point has been validated by now, so the best checkpoint is never worse than it.
        if self.global_step == 0:
            if self.config.staircase and self.config.init is None:
                climb_staircase(self.detector)
            separate_branches(self.detector, self.config.seed)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        system, planes = run_layers(self.detector, batch)
        loss = self._loss(system, planes[-1], batch)
        self.log("train/loss", loss)
        return loss

    def _loss(self, system: System, planes: Tensor, batch: Batch) -> Tensor:
        detector = self.detector
        loss = symbol_loss(detector.qam, combine(system, planes)[:, 0], batch.symbols, self.config.loss_floor)
        if detector.learn != "all":
            return loss
        x = best_candidate(system, planes, detector.guard)
        # The read-out gets the whole gradient of its loss, and the layers `llr_weight` times theirs.
        x = x.detach() + self.config.llr_weight * (x - x.detach())
        return loss + bit_loss(detector.readout(detector.qam, x, batch.y, batch.h[:, 0], batch.n0), batch.bits)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Gradients are already shared here, so all ranks stop together.
        norm = torch.nn.utils.get_total_norm([each.grad for each in self.parameters() if each.grad is not None])
        if not norm.isfinite():
            raise Diverged(f"the gradient of step {self.global_step + 1} is not finite")
        self.log_dict({"train/gradient_norm": norm, "train/lr": optimizer.param_groups[0]["lr"]})

    def on_validation_start(self) -> None:
        self.scores = Scores(self.config.snr)

    def validation_step(self, batch: Batch, index: int) -> None:
        system, planes = run_layers(self.detector, batch)
        loss = self._loss(system, planes[-1], batch)
        if not loss.isfinite() or not self.detector.schedule(batch.y).isfinite().all():
            raise Diverged(f"the estimates after step {self.global_step} are not finite")
        self.scores.add_layers(system, planes, self.detector.guard, batch)
        self.scores.loss += loss.item() * len(batch.y) / self.config.validation_channels

    def configure_optimizers(self) -> OptimizerLRScheduler:
        groups = [
            {"params": [value], "lr": self.config.lr * RATE_SCALES.get(name.rpartition(".")[2], 1)}
            for name, value in self.named_parameters()
            if value.requires_grad
        ]
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
        cycle = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: one_cycle((step + 0.5) / self.config.steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.get("callbacks", {}).pop("Timer", None)  # so that max_time starts afresh on a resume
        counts = self.scores.counts
        checkpoint[KEY] = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "kind": "unfolded",
            "config": self.config.plain(),
            "link": self.trained_on,
            "detector": self.detector.options,
            "validation": asdict(counts) | {"ber": counts.ber, "ser": counts.ser, "loss": self.scores.loss},
        }


def one_cycle(progress: float) -> float:
    """Rises from 0 to 1 during the warm-up, then falls to 0, both as half a cosine."""
    phase = progress / WARM_UP if progress < WARM_UP else (1 - progress) / (1 - WARM_UP)
    return (1 - math.cos(math.pi * phase)) / 2
