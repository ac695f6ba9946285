"""What TensorBoard is told at each validation."""

from collections.abc import Mapping
from pathlib import Path

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter

from l2box.admm.model import Unfolded
from l2box.catalog import load
from l2box.training.data import LinkData
from l2box.training.figures import layer_figure, schedule_figure, snr_figure
from l2box.training.module import ScheduleModule
from l2box.training.saving import BestAndLast
from l2box.training.scores import Scores, run_layers

METRIC = "validation/best_ber"


class _Logger(TensorBoardLogger):
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        # An endless stream has no epochs.
        super().log_metrics({name: value for name, value in metrics.items() if name != "epoch"}, step)


class Board(Callback):
    """Each baseline is a run of its own with the same tags, so that TensorBoard draws it in the same chart."""

    def __init__(self, folder: Path, data: LinkData, saver: BestAndLast) -> None:
        self.folder, self.data, self.saver = folder, data, saver
        # After a resume, TensorBoard drops what the killed run logged past its last checkpoint.
        self.purge = data.first_step + 1 if data.first_step else None
        self.logger = _Logger(folder, name="", version="", default_hp_metric=False, purge_step=self.purge)
        self.baselines: dict[str, Scores] = {}
        self.writers: dict[str, SummaryWriter] = {}

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, ScheduleModule)
        if not trainer.is_global_zero:
            return
        step, writer = trainer.global_step, self.logger.experiment
        best = module.scores.counts.ber if self.saver.improves(module.scores) else self.saver.best_ber
        if not self.writers:
            self._begin(module.detector)
            settings = {name: _flat(value) for name, value in module.config.plain().items()}
            self.logger.log_hyperparams(settings, {METRIC: best}, step)
        else:
            writer.add_scalar(METRIC, best, step)
        writer.add_scalar("validation/loss", module.scores.loss, step)
        scores = {"trained": module.scores} | self.baselines
        for name, each in scores.items():
            self.writers[name].add_scalar("validation/ber", each.counts.ber, step)
            self.writers[name].add_scalar("validation/ser", each.counts.ser, step)
        for group, values in _penalties(module.detector).items():
            for layer, value in enumerate(values, 1):
                writer.add_scalar(f"{group}/layer_{layer:02}", value, step)
        writer.add_figure("figures/schedule", schedule_figure(module.detector), step, close=False)
        writer.add_figure("figures/ber_by_layer", layer_figure(scores), step, close=False)
        writer.add_figure("figures/ber_by_snr", snr_figure(scores), step, close=False)
        for each_writer in self.writers.values():
            each_writer.flush()

    def close(self) -> None:
        for writer in self.writers.values():
            writer.close()

    def _begin(self, detector: Unfolded) -> None:
        config = self.data.config
        untrained, mmse = config.detector(), load("mmse", config.qam)
        self.baselines = {"untrained": Scores(config.snr), "mmse": Scores(config.snr)}
        for batch in self.data.validation:
            self.baselines["untrained"].add_layers(*run_layers(untrained, batch), config.guard, batch)
            self.baselines["mmse"].add([mmse(batch.y, batch.h, batch.n0)], batch, detector.qam)
        self.writers = {name: SummaryWriter(str(self.folder / name), purge_step=self.purge) for name in self.baselines}
        self.writers["trained"] = self.logger.experiment
        charts = {group: ["Multiline", [f"{group}/.*"]] for group in _penalties(detector)}
        self.logger.experiment.add_custom_scalars({"penalties by layer": charts})


def _penalties(detector: Unfolded) -> dict[str, list[float]]:
    """The first branch's, by layer."""
    table = detector.schedule(torch.empty(0))
    return {
        f"{name}_q{plane + 1}": table[:, index, plane, 0].tolist()
        for index, name in enumerate(detector.schedule.constants)
        for plane in range(detector.qam.planes)
    }


def _flat(value: object) -> object:
    return value if isinstance(value, bool | int | float | str) else str(value)
