"""The best and the last checkpoint."""

import math
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from l2box.files.checkpoints import BEST, LAST, write_content
from l2box.files.interrupts import postponed
from l2box.receiver import Receiver
from l2box.training.module import DetectorModule
from l2box.training.scores import Scores

_STATE = ("start_ber", "best_ber", "best_loss")
SEARCH_SLACK = 1.05  # a search keeps the BER near ML's from the start, where it moves by chance


class BestAndLast(Checkpoint):
    """Saves at each validation, the one of the starting point included."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.start_ber = self.best_ber = self.best_loss = math.inf
        self.is_between_steps = False  # past a step that is not saved, and before the next changes anything

    def improves(self, scores: Scores) -> bool:
        """The loss decides, since the BER of a range is nearly all from its lowest SNR. But the BER has a veto."""
        return scores.loss < self.best_loss and scores.counts.ber <= self.start_ber

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, DetectorModule)
        self.is_between_steps = False
        if trainer.global_step == 0:
            searches = module.detector.options.get("search") or isinstance(module.detector, Receiver)
            slack = SEARCH_SLACK if searches else 1
            self.start_ber = slack * module.scores.counts.ber
        # The best goes first: a run killed between the two repeats the stretch, and finds the same best.
        with postponed():
            if trainer.strategy.broadcast(self.improves(module.scores)):
                self.best_ber, self.best_loss = module.scores.counts.ber, module.scores.loss
                trainer.save_checkpoint(self.folder / BEST)
            trainer.save_checkpoint(self.folder / LAST)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.is_between_steps = trainer.val_check_batch != 1  # a validation that is due must not be skipped

    def on_before_optimizer_step(self, *_: Any) -> None:
        self.is_between_steps = False

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        """Ctrl-C keeps the steps since the last validation. Several processes could not agree on the step."""
        if isinstance(exception, KeyboardInterrupt | SystemExit) and self.is_between_steps and trainer.world_size == 1:
            module.scores = Scores()  # type: ignore[assignment]
            with postponed():
                trainer.save_checkpoint(self.folder / LAST)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STATE}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update({name: state_dict[name] for name in _STATE})
        if not (self.folder / BEST).exists():  # only the last state was kept, so the next validation is the best
            self.best_loss = self.start_ber = math.inf


class AtomicIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_content(checkpoint, path, overwrite=True)  # the run has claimed its folder
