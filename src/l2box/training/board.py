"""What TensorBoard, and any other logger, is told at each validation."""

import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard.summary import hparams

from l2box.admm.schedule import NEUTRAL
from l2box.catalog import load
from l2box.checks.syntax import format_spec
from l2box.detector import Detector
from l2box.general.building import schedule_of
from l2box.link.seeds import seeded
from l2box.plots.schedules import schedule
from l2box.training.figures import layer_figure, parameter_figure, snr_figure
from l2box.training.module import DetectorModule
from l2box.training.saving import BestAndLast
from l2box.training.scores import BASELINES, Scores, score
from l2box.training.settings import CUSTOM

METRIC = "validation/best_ber"
FIGURE_SECONDS = 20  # the least time between figures, which cost more than many steps of a small run
# TensorBoard sorts its groups by name, so the curves that matter most stand once more in a group that comes first.
FIRST_SCREEN = {"validation/ber": "curves/ber", "validation/information": "curves/information_per_bit"}


class _Logger(TensorBoardLogger):
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        # An endless stream has no epochs.
        super().log_metrics({name: value for name, value in metrics.items() if name != "epoch"}, step)

    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        super().log_hyperparams(params)  # without metrics, this only keeps them for hparams.yaml
        # Left to describe the experiment itself, TensorBoard shows first the settings in which the runs differ.
        _experiment, start, _end = hparams(params, {})
        self.experiment.file_writer.add_summary(start)


class Board(Callback):
    """A run is one entry in TensorBoard, with one colour. So its baselines are further tags, and not further runs."""

    def __init__(self, folder: Path, run: Any, saver: BestAndLast) -> None:
        self.run, self.saver = run, saver
        # After a resume, TensorBoard drops what the killed run logged past its last checkpoint. Its Python loader
        # takes the first such mark for the start of the run, so a fresh run needs one too.
        purge = run.step + 1 if run.step else 0
        self.logger = _Logger(folder, name="", version="", default_hp_metric=False, purge_step=purge)
        self.baselines: dict[str, Scores] = {}
        self.drawn_at = time.monotonic()

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, DetectorModule)
        if not trainer.is_global_zero:
            return
        step = trainer.global_step
        best = {METRIC: module.scores.counts.ber if self.saver.improves(module.scores) else self.saver.best_ber}
        if not self.baselines:
            self._begin(trainer)
        for logger in trainer.loggers:
            logger.log_metrics(module.metrics() | best, step)
        self._write_scalars(module, step)
        if step == trainer.max_steps or trainer.should_stop or time.monotonic() > self.drawn_at + FIGURE_SECONDS:
            self._write_figures(module.detector, {"trained": module.scores} | self.baselines, step)
        self.logger.experiment.flush()

    def state_dict(self) -> dict[str, Any]:
        # A caller's detector may come with other weights when the run is resumed.
        return {"untrained": self.run.untrained.state_dict()} if self.run.config.detector == CUSTOM else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.run.untrained.load_state_dict(state_dict["untrained"])

    def close(self) -> None:
        if self.baselines:  # or else this process has opened no file
            with suppress(OSError):  # each validation flushes, so a full disk has been reported by now
                self.logger.experiment.close()

    def _begin(self, trainer: Trainer) -> None:
        config, examples = self.run.config, self.run.examples
        baselines = {"untrained": self.run.untrained} | {name: load(name, config.qam) for name in BASELINES}
        with seeded(config.validation_seed):
            self.baselines = {
                name: score(detector, examples.validation, examples.snr_range) for name, detector in baselines.items()
            }
        settings = config.plain()
        if config.detector == CUSTOM:
            settings["detector"] = format_spec(self.run.detector.title, self.run.detector.options)
        settings = {name: value if type(value) in (int, float) else str(value) for name, value in settings.items()}
        for logger in trainer.loggers:
            logger.log_hyperparams(settings)
        if charts := {group: ["Multiline", [f"{group}/.*"]] for group in _penalties(self.run.detector)}:
            self.logger.experiment.add_custom_scalars({"penalties by layer": charts})

    def _write_scalars(self, module: DetectorModule, step: int) -> None:
        scalars = {FIRST_SCREEN[tag]: value for tag, value in module.scores.metrics().items() if tag in FIRST_SCREEN}
        for name, baseline in self.baselines.items():
            scalars |= {
                f"validation_of_{name}{tag.removeprefix('validation')}": value
                for tag, value in baseline.metrics().items()
            }
            if baseline.counts.bit_errors:  # below 1, the trained detector is the better one
                scalars[f"curves/ber_over_{name}"] = module.scores.counts.ber / baseline.counts.ber
        for group, values in _penalties(module.detector).items():
            scalars |= {f"{group}/layer_{layer:02}": value for layer, value in enumerate(values, 1)}
        for tag, value in scalars.items():
            self.logger.experiment.add_scalar(tag, value, step)

    def _write_figures(self, detector: Detector, scores: dict[str, Scores], step: int) -> None:
        learned = schedule(detector) if _penalties(detector) else parameter_figure(detector)
        figures = {"schedule": learned, "ber_by_snr": snr_figure(scores)}
        if scores["trained"].counts.layer_bit_errors:
            figures["ber_by_layer"] = layer_figure(scores)
        for name, figure in figures.items():
            self.logger.experiment.add_figure(f"figures/{name}", figure, step, close=False)
        self.drawn_at = time.monotonic()


def _penalties(detector: Detector) -> dict[str, list[float]]:
    """The first branch's, by layer."""
    scalars = {} if (own := schedule_of(detector)) is None else own()
    return {
        f"{name}_q{q}": plane
        for name, values in scalars.items()
        if name not in NEUTRAL
        for q, plane in enumerate(values[..., 0].T.tolist(), 1)
    }
