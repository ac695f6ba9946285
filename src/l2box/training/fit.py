"""Hand a checked run to Lightning."""

import errno
import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from l2box.detector.tensors import NO_APPLE_GPU, full_precision
from l2box.files.checkpoints import BEST, LAST
from l2box.files.interrupts import restored
from l2box.training.board import Board
from l2box.training.cluster import environments
from l2box.training.config import Config
from l2box.training.module import DetectorModule, Diverged
from l2box.training.progress import Progress
from l2box.training.saving import AtomicIO, BestAndLast
from l2box.training.settings import CUSTOM, TrainerOptions

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# These suit finite datasets and large models: drawing is cheap here, and a resume is exact.
_NOISE = (
    ".*does not have many workers",
    ".*resuming from a checkpoint that ended before",
    ".*is smaller than the logging interval",
    ".*(LeafSpec|treespec)",
    "The `srun` command is available",
    "GPU available but not used",
)


class _Cadence(Callback):
    """Validates at every `validate_every`-th step and at the last, whatever step the run was resumed from."""

    def __init__(self, config: Config) -> None:
        self.config = config

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        step = trainer.global_step
        due = step % self.config.validate_every == 0 or step == self.config.steps
        trainer.val_check_batch = 1 if due else self.config.steps + 1


def fit(run: Any, bar: bool, callbacks: Any, logger: Any) -> int:
    """Train the run's detector, from its last checkpoint if it has taken steps, and return the step reached."""
    config, module = run.config, DetectorModule(run.config.plain(), run)
    folder = run.folder.absolute()  # Lightning would take a relative path with a colon for a URL
    if CUSTOM in (config.detector, config.loss):
        module.check_gradient()
    saver = BestAndLast(folder)
    board = Board(folder, run, saver)
    own = [_Cadence(config), board, *([Progress()] if bar else []), saver]
    loggers = [board.logger, *_listed("logger", logger, Logger)]
    with _contained(), full_precision():
        trainer = _trainer(config, folder, [*own, *_listed("callbacks", callbacks, Callback)], loggers)
        if trainer.strategy.root_device.type == "mps":
            raise ValueError(f"the accelerator is an Apple GPU: {NO_APPLE_GPU}")
        if config.is_first_process():
            # In a lone run with a stray RANK, the logger would otherwise stay silent.
            rank_zero_only.rank = 0  # type: ignore[attr-defined]
        run.claim()
        try:
            trainer.fit(module, ckpt_path=folder / LAST if run.step else None, weights_only=True)
        except Diverged as error:
            kept = (
                f"{folder / BEST} and {LAST} hold the last good state" if (folder / LAST).exists() else "none is saved"
            )
            raise Diverged(f"training diverged: {error}; {kept}. {_advice(config, trainer)}") from None
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            raise ValueError(f"cannot write {error.filename or folder / 'events.*'}: {error.strerror}") from error
        except SystemExit as error:
            # Lightning turns Ctrl-C into exit(1), and SIGTERM into an exit that reports success.
            raise KeyboardInterrupt from error
        finally:
            board.close()
    return trainer.global_step


def _advice(config: Config, trainer: Trainer) -> str:
    """What to change after a divergence. Until the first step is taken, the learning rate cannot be to blame."""
    remedies = ["a smaller lr"] if trainer.global_step else []
    if config.detector == "unfolded":
        remedies.append(f"fewer than {config.layers} layers, since the gradient can grow with each")
    return f"Try {', or '.join(remedies)}" if remedies else "No step was taken, so check the detector and the loss"


def _listed(name: str, given: Any, kind: type) -> list[Any]:
    items = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    for item in items:
        if not isinstance(item, kind):
            raise ValueError(f"{name} takes instances of lightning.pytorch's {kind.__name__}, got {item!r}")
    return items


def _trainer(config: Config, folder: Path, callbacks: list[Callback], loggers: list[Logger]) -> Trainer:
    options = TrainerOptions(log_every_n_steps=min(10, config.steps)).model_dump() | config.trainer
    try:
        return Trainer(
            max_steps=config.steps,
            val_check_interval=config.validate_every,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=-1,  # the whole validation set, at the starting point
            logger=loggers,
            callbacks=callbacks,
            plugins=[AtomicIO(), *environments(config)],
            default_root_dir=folder,
            use_distributed_sampler=False,
            enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
            enable_model_summary=False,
            **options,
        )
    except (MisconfigurationException, ValueError, TypeError, ImportError, RuntimeError) as error:
        raise ValueError(f"Lightning refuses the trainer options {config.trainer}: {error}") from error


@contextmanager
def _contained() -> Iterator[None]:
    """Silence Lightning's advice and TensorBoard's tracebacks, and undo Lightning's ignoring of a second Ctrl-C."""
    loggers = {log: log.level for log in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    hook = threading.excepthook

    def report(failure: threading.ExceptHookArgs) -> None:
        # TensorBoard writes in threads, whose failure is raised again in this one.
        if getattr(failure.exc_value, "errno", None) not in _NO_ROOM:
            hook(failure)

    threading.excepthook = report
    with warnings.catch_warnings(), restored(signal.SIGINT):
        for message in _NOISE:
            warnings.filterwarnings("ignore", message)
        for log in loggers:
            log.setLevel(logging.WARNING)
        try:
            yield
        finally:
            threading.excepthook = hook
            for log, level in loggers.items():
                log.setLevel(level)
