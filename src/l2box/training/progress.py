"""One progress bar for the whole run, on stderr."""

import sys
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from tqdm import tqdm

from l2box.training.module import DetectorModule


class Progress(Callback):
    bar: Any = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.bar = tqdm(
            desc="training",
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            file=sys.stderr,
            mininterval=0.2 if sys.stderr.isatty() else 20,
            maxinterval=60,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        self.on_validation_end(trainer, module)
        self.bar.update()

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, DetectorModule)
        if self.bar is not None and "train/loss" in trainer.callback_metrics:
            rate = f", validation BER {module.scores.counts.ber:.2e}" if module.scores.counts.bits else ""
            self.bar.set_postfix_str(f"loss {trainer.callback_metrics['train/loss']:.2f}{rate}", refresh=False)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
