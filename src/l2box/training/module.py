"""The LightningModule: a training step, its loss, and the optimiser."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from l2box.admm.model import Unfolded
from l2box.catalog.kinds import kind_of
from l2box.files import migrations
from l2box.files.checkpoints import KEY, description
from l2box.general.building import layers_of, schedule_of
from l2box.general.model import STAGES, General
from l2box.link.seeds import generator_for, seeded
from l2box.problem import Detection, Problem
from l2box.training.config import FOR_OTHERS, Config
from l2box.training.data import Example, Examples
from l2box.training.losses import bit_loss, layer_loss
from l2box.training.scores import Scores
from l2box.training.slots import capacity_loss
from l2box.training.stage_losses import stage_loss
from l2box.training.start import leave_untrained_point

WARM_UP = 0.15
GRADIENT_CLIP = 1.0
FEW_ERRORS = 200  # with fewer, two runs that differ by a fifth cannot be ranked
RATE_SCALES = {"offsets.dual_decay": 0.3, "feedback.": 0.1}  # their effects compound over the layers
GATE_RATE = 5  # each of the gate's networks learns from only some of the steps
FEEDBACK_START = 0.3  # of the steps. Trained from the start, it leads the schedule into a poor basin.
_RECORDED = ("vectors", "vector_errors", "symbols", "symbol_errors", "bits", "bit_errors", "ber", "ser", "information")


class Diverged(ValueError):
    """The loss, a gradient or an estimate is no longer finite."""


class DetectorModule(LightningModule):
    """Fits a detector through its own forward pass.

    `settings` are a config as plain values. A `run` brings the caller's own detector, loss and channels, if any.
    """

    def __init__(self, settings: dict[str, Any], run: Any = None) -> None:
        super().__init__()
        self.save_hyperparameters("settings", logger=False)
        self.config = run.config if run else Config(**settings)
        self.detector = (run.detector if run else self.config.untrained()).train()
        self.examples = run.examples if run else Examples(self.config, self.detector)
        self.own_loss, self.first_step = getattr(run, "loss", None), getattr(run, "step", 0)
        self.trained_on = self.config.trained_on()  # now, while a channel file is as it was read
        self.scores = Scores()  # of the latest validation
        for name in self.config.freeze:
            layers_of(self.detector).schedule.offsets[name].requires_grad_(False)

    def training_step(self, example: Example, index: int) -> Tensor:
        loss, _ = self._seeded_loss(example, self.config.seed, "train", self.global_step, self.global_rank)
        if self.config.smoothing:
            roughness = sum(each.diff(dim=0).square().mean(-1).sum() for each in self._offsets())
            loss = loss + self.config.smoothing * roughness
        self.log("train/loss", loss, batch_size=1)
        if self.trainer.world_size > 1:  # DDP wants a gradient for each parameter, also one that this step skipped
            loss = loss + 0 * sum(each.sum().real for each in self.parameters())
        return loss

    def loss(self, example: Example) -> tuple[Tensor, Detection]:
        """The loss on one example, and the answer that it judged. For the penalties alone, it is just `layer_loss`."""
        if example.slot is not None:  # a receiver
            got = example.slot.receive(self.detector, example.prior)
            return _checked((self.own_loss or capacity_loss)(got, example.slot.slots)), example.slot.detection(got)
        if self.own_loss is not None:
            found = example.detect(self.detector, soft=True, by_layer=True)
            return _checked(self.own_loss(found, example.batch)), found

        # No gradient comes back through a search, so the layers learn alone, and then the stages after them do.
        layers, qam = layers_of(self.detector), example.qam
        found = example.detect(layers, soft=not (self.training and isinstance(layers, Unfolded)), by_layer=True)
        loss = layer_loss(found, example.batch.symbols, qam, self.config.loss_floor, self.config.middle_weight)
        if (llr := self._learned_llrs(layers, found, example)) is not None:
            loss = loss + bit_loss(qam, llr, example.batch.bits)
        if layers is self.detector:
            return loss, found
        if self.training:
            return loss + stage_loss(self.detector.varied(qam=qam), example), found
        final = example.detect(self.detector, soft=True)  # validation judges the whole detector
        if self.detector.is_learned:
            loss = loss + bit_loss(qam, final.llr, example.batch.bits)
        return loss, final._replace(layers=found.layers)

    def _learned_llrs(self, layers: Any, found: Detection, example: Example) -> Tensor | None:
        """The LLRs whose loss counts. Those of unfolded layers move the layers only by `llr_weight`."""
        if not isinstance(layers, Unfolded):
            return found.llr
        if layers.learn != "all" and not self.config.blend:
            return None
        estimate = found.estimate.detach().lerp(found.estimate, self.config.llr_weight)  # it scales the gradient alone
        return layers.readout(example.qam, estimate, Problem(example.batch.y, example.batch.h[:, 0], example.n0))

    def configure_optimizers(self) -> Any:
        groups = [{"params": [value], "lr": self._peak_rate(name)} for name, value in self._trained().items()]
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
        cycle = torch.optim.lr_scheduler.LambdaLR(optimizer, [partial(self._rate, name) for name in self._trained()])
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for each in self._offsets() if self.config.shared else ():  # equal layers with equal gradients stay equal
            if each.grad is not None:
                each.grad[:] = each.grad.sum(0)
        # Gradients are already shared here, so all ranks stop together.
        norm = torch.nn.utils.get_total_norm([each.grad for each in self.parameters() if each.grad is not None])
        if not norm.isfinite():
            raise Diverged(f"the gradient of step {self.global_step + 1} is not finite")
        self.log_dict({"train/gradient_norm": norm, "train/lr": optimizer.param_groups[0]["lr"]}, batch_size=1)

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        # Each stage apart, or a chaotic step of the layers would shrink theirs.
        parts = defaultdict(list)
        for name, value in self._trained().items():
            parts[stage if (stage := name.partition(".")[0]) in STAGES else None].append(value)
        for part in parts.values():
            torch.nn.utils.clip_grad_norm_(part, GRADIENT_CLIP)

    def on_train_start(self) -> None:
        # The starting point has been validated by now, so the best checkpoint is never worse than it.
        if self.global_step == 0 and isinstance(layers := layers_of(self.detector), Unfolded):
            leave_untrained_point(layers, self.config)
        if self.global_step == 0 and self.config.shared and (schedule := schedule_of(self.detector)):
            schedule.tie_layers()

    def train_dataloader(self) -> DataLoader[Example]:
        return _loader(_Steps(self.examples, range(self.first_step, self.config.steps), self.global_rank))

    def val_dataloader(self) -> DataLoader[Example]:
        return _loader(self.examples.validation)

    def transfer_batch_to_device(self, example: Example, device: torch.device, index: int) -> Example:
        return example.to(device)

    def on_validation_start(self) -> None:
        self.scores = Scores(self.examples.snr_range)

    def validation_step(self, example: Example, index: int) -> None:
        loss, found = self._seeded_loss(example, self.config.validation_seed, "validation", index)
        scalars = () if (schedule := schedule_of(self.detector)) is None else schedule().values()
        if not all(each.float().isfinite().all() for each in (loss, *scalars)):
            raise Diverged(f"the estimates after step {self.global_step} are not finite")
        self.scores.add(example, found, example.count(found))
        self.scores.loss += example.weight * loss.item()

    def on_validation_epoch_end(self) -> None:
        if self.global_step == 0 and self.trainer.is_global_zero:
            self._comment_on_the_start()
        # For callbacks that watch a metric. `Board` tells the loggers, which Lightning would not do at step 0.
        self.log_dict(self.metrics(), logger=False, sync_dist=True)

    def metrics(self) -> dict[str, float]:
        """The latest validation, by tag."""
        return self.scores.metrics() | {"validation/loss": self.scores.loss}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrations.training_state(checkpoint, self.state_dict(), self._trained())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.get("callbacks", {}).pop("Timer", None)  # so that max_time starts afresh on a resume
        counts = self.scores.counts
        validation = {name: getattr(counts, name) for name in _RECORDED} | {"loss": self.scores.loss}
        checkpoint[KEY] = description(
            kind=kind_of(self.detector),
            config=self.hparams["settings"],
            link=self.trained_on | ({} if self.config.varies else {"snr": self.examples.snr_range}),
            detector=self.detector.options,
            validation=validation if counts.bits else {},
        )

    def check_gradient(self) -> None:
        """Refuse a detector or a loss through which nothing can be learned. The detector is left as it was."""
        state = {name: value.clone() for name, value in self.detector.named_buffers()}
        with seeded(self.config.seed), torch.enable_grad():
            loss = self.loss(self.examples.validation[0])[0]
            trained = list(self._trained().values())
            gradients = torch.autograd.grad(loss, trained, allow_unused=True) if loss.requires_grad else ()
        self.detector.load_state_dict(state, strict=False)
        if not any(each is not None and each.any() for each in gradients):
            where = "its solve" if self.own_loss is None else "its solve or the loss"
            raise ValueError(
                f"no gradient reaches the parameters of {self.detector.title}: "
                f"{where} must not slice, round, detach or leave torch"
            )

    def _comment_on_the_start(self) -> None:
        counts, log = self.scores.counts, logging.getLogger(__name__)
        found = f"{counts.bit_errors:,} errors in {counts.bits:,} bits"
        log.info("training at %g to %g dB; the validation starts with %s", *self.examples.snr_range, found)
        if counts.bit_errors < FEW_ERRORS:
            log.warning(
                "with %s the validation curves will be noise: lower --snr, or raise --validation-channels", found
            )

    def _peak_rate(self, name: str) -> float:
        lr = float(self.config.lr or 0)
        if getattr(layers_of(self.detector), "learn", None) == "penalties" and "schedule." not in name:
            lr = min(lr, FOR_OTHERS["lr"])  # the penalties' rate is far too high for a stage, or a variant's own
        if name.startswith("gate.") and isinstance(self.detector, General):
            return GATE_RATE * lr
        return lr * next((scale for part, scale in RATE_SCALES.items() if part in name), 1)

    def _rate(self, name: str, step: int) -> float:
        """A parameter's share of its peak rate."""
        start = FEEDBACK_START if "feedback." in name else 0
        return one_cycle(max(0, (step + 0.5) / self.config.steps - start) / (1 - start))

    def _offsets(self) -> list[Tensor]:
        """Those of the schedule, if there is one. Each has the layers on its first axis."""
        schedule = schedule_of(self.detector)
        return [] if schedule is None else [schedule.offsets[name] for name in schedule.learned]

    def _trained(self) -> dict[str, Tensor]:
        return {name: value for name, value in self.detector.named_parameters() if value.requires_grad}

    def _seeded_loss(self, example: Example, *stream: Any) -> tuple[Tensor, Detection]:
        """`loss`, with torch's generator seeded for this step."""
        try:
            with seeded(generator_for(*stream, "detector").initial_seed()):  # so that dropout resumes exactly too
                return self.loss(example)
        except ValueError as error:
            if self.global_step and "overflowed" in str(error):
                raise Diverged(f"the estimates after step {self.global_step} are not finite") from error
            raise


def one_cycle(progress: float) -> float:
    """Rises from 0 to 1 during the warm-up, then falls to 0, both as half a cosine."""
    phase = progress / WARM_UP if progress < WARM_UP else (1 - progress) / (1 - WARM_UP)
    return (1 - math.cos(math.pi * phase)) / 2


def _checked(loss: Any) -> Tensor:
    if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.is_floating_point():
        got = f"{loss.dtype} of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise ValueError(f"the loss must return one real number as a tensor, got {got}")
    return loss.reshape(())


class _Steps(IterableDataset[Example]):
    def __init__(self, examples: Examples, steps: range, rank: int) -> None:
        self.examples, self.steps, self.rank = examples, steps, rank

    def __iter__(self) -> Iterator[Example]:
        return (self.examples.training(step, self.rank) for step in self.steps)


def _loader(examples: Any) -> DataLoader[Example]:
    # A loader draws a seed for its workers, from the global generator unless it has its own.
    return DataLoader(examples, batch_size=None, generator=generator_for(0, "train"))
