"""The best and the last checkpoint."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from l2box.files.atomic import atomic_path
from l2box.files.checkpoints import BEST, LAST
from l2box.training.module import ScheduleModule


class BestAndLast(Checkpoint):
    """Saves at each validation, the one of the starting point included. The later of equal scores is the best."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.best_ber = math.inf

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, ScheduleModule)
        ber = trainer.strategy.broadcast(module.scores.counts.ber)
        # The best goes first: a run killed between the two repeats the stretch, and finds the same best.
        if ber <= self.best_ber:
            self.best_ber = ber
            trainer.save_checkpoint(self.folder / BEST)
        trainer.save_checkpoint(self.folder / LAST)

    def state_dict(self) -> dict[str, Any]:
        return {"best_ber": self.best_ber}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best_ber = state_dict["best_ber"]


class AtomicIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # Given a path, torch would store the scratch file's random name in the archive.
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            torch.save(checkpoint, file)
